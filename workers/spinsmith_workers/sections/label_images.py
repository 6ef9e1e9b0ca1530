"""An image of regions in a spec: a mask, or whole numbers that label several, with any names of those."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import GetJsonSchemaHandler
from pydantic_core import CoreSchema, core_schema

from spinsmith_workers.formats.label_table import checked_names, read_label_table
from spinsmith_workers.formats.limits import FileError
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, FileSource
from spinsmith_workers.sections.field_map import MAP_AXES

MAX_REGIONS = 200
_BACKGROUND = "background", "clear label", "unknown"
_ROUNDING = 0.01
"""A NIfTI file's slope leaves whole numbers off by less than this."""
_FORMS = 'a list of names for the labels from 1 on, a mapping such as {1: liver}, or {"file": "dseg.tsv"}'


@dataclass(frozen=True)
class LabelNames:
    """The names of labels, and the `form` in which the spec has them."""

    names: dict[int, str]
    form: Literal["list", "mapping", "table"]


@dataclass(frozen=True, eq=False)
class LabelImage(Array):
    """`doubt` says why a table that was found beside it is not used."""

    labels: LabelNames | None = field(default=None, kw_only=True)
    doubt: str | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class HoldsLabels(Holds):
    """A file's reference may have `labels`. Without those it may have a `sidecar`, the table that a client found."""

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        found = super().__get_pydantic_json_schema__(schema, handler)
        reference = next(form for form in found["anyOf"] if "properties" in form)
        reference["properties"]["labels"] = {"type": ["array", "object"]}
        return found

    def _validate(self, source: Any, info: core_schema.ValidationInfo) -> LabelImage:
        stated = source if isinstance(source, dict) else {}
        plain = {key: value for key, value in stated.items() if key not in ("labels", "sidecar")}
        image, files = super()._validate(plain or source, info), cast(FileSource, info.context)
        labels, doubt = None, None
        if stated.get("labels") is not None:
            labels = _names(stated["labels"], files)
        elif stated.get("sidecar"):
            try:
                labels = _names(stated["sidecar"], files)
            except FieldError as error:
                doubt = str(error)
        return LabelImage(image.values, source, image.grid, image.axes, labels=labels, doubt=doubt)


RegionImage = Annotated[LabelImage, HoldsLabels(np.float64, axes=(2, 3), finite=False, names=MAP_AXES)]


def _names(stated: object, files: FileSource) -> LabelNames:
    start = ""
    try:
        if isinstance(stated, list):
            first = 0 if stated and str(stated[0]).casefold() in _BACKGROUND else 1
            return LabelNames(checked_names(enumerate(stated, first)), "list")
        if not isinstance(stated, dict):
            raise FileError(f"should be {_FORMS}")
        if not isinstance(path := stated.get("file"), str):
            return LabelNames(checked_names(stated.items()), "mapping")
        start = f"{path.rpartition('/')[2]:.200} "
        return LabelNames(read_label_table(files(path)), "table")
    except FileError as error:
        raise FieldError("labels", f"{start}{error}") from None


@dataclass(frozen=True)
class ImageRegions:
    """The regions of one image, whether it has voxels of each or not."""

    values: NDArray[Any]
    labels: dict[str, list[int]]
    """Those of each region. A mask of shares, or one that is empty, has none."""
    named: bool
    """Whether the names are the user's own, rather than made of the image's."""
    warnings: list[str]
    remarks: list[str]

    def shares(self, region: str) -> NDArray[Any]:
        """How much of each voxel it covers."""
        labels = self.labels[region]
        return np.isin(self.values, labels) if labels else self.values / max(self.values.max(), 1e-300)


def regions_in(name: str, image: LabelImage, stack: NDArray[Any]) -> ImageRegions:
    """Those of the image at `regions.<name>`, whose values are `stack`. No name depends on which others it has."""
    values, key = np.nan_to_num(stack), f"regions.{name}"
    present = np.unique(values[values > 0])
    is_whole = bool(np.all(np.abs(present - present.round()) < _ROUNDING) and np.all(present > 0.5))
    found = sorted({int(label) for label in present.round()}) if is_whole else []
    warnings = [f"The table beside {key} was not used, since {image.doubt}."] * bool(image.doubt)
    if len(found) > MAX_REGIONS and not (image.labels and image.labels.form == "mapping"):
        raise FieldError(
            key, f"has {len(found)} labels; give at most {MAX_REGIONS}, or name some in its labels"
        )
    values = values.round(out=values) if is_whole else values
    # A table that happens to lie beside a mask of fractions is not meant for it.
    if image.labels is None or not (is_whole or image.source.get("labels")):
        is_mask = len(found) <= 1
        labels = {name: found} if is_mask else {f"{name} {label}": [label] for label in found}
        remark = f"The regions of {key} go by their numbers. To name them, give it labels, or a dseg.tsv."
        return ImageRegions(values, labels, False, warnings, [remark] * (not is_mask))
    if not is_whole:
        mend = "give labels as whole numbers, and resample them by the nearest voxel"
        raise FieldError(key, f"has names for its labels, but holds fractions; {mend}")
    names, form = image.labels.names, image.labels.form
    unnamed = [label for label in found if label not in names]
    listed = ", ".join(map(str, unnamed))
    if unnamed and form == "list":
        fault = f"names the labels 1 to {max(names)}, but the image also has {listed:.80}"
        raise FieldError(f"{key}.labels", f"{fault}; name them all, or give a mapping such as {{1: liver}}")
    if max(names) + 1 in unnamed and names.get(0, _BACKGROUND[0]).casefold() not in _BACKGROUND:
        warnings.append(
            f"The names of {key} start with {names[0]!r} at 0, which is the background, and label {max(names) + 1} "
            "has none. Check that they are not all shifted by one."
        )
    labels = {}
    for label, own in names.items():
        # A table of a whole atlas would bury the image's own regions among absent ones.
        if label and (len(names) <= MAX_REGIONS + 1 or label in found):
            labels.setdefault(own, []).append(label)
    for label in unnamed if form == "table" else ():
        if labels.setdefault(f"{name} {label}", [label]) != [label]:
            raise FieldError(f"{key}.labels", f"has no name for the label {label}; give it one")
    fate = "go by their numbers" if form == "table" else "were left out"
    remarks = [f"These labels of {key} have no name, and {fate}: {listed}."] * bool(unnamed)
    return ImageRegions(values, labels, True, warnings, remarks)
