"""The fields of a spec that take a scanner's own files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Self, TypeVar, cast

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, WrapValidator, model_validator

from spinsmith_workers.formats import siemens_ptx
from spinsmith_workers.formats.catalog import folded
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, FileSource, Section
from spinsmith_workers.sections.scanner import Scanner

FoundT = TypeVar("FoundT")

# The file states no units, so a value is believed only in the range that scanners have in the likely one.
_SYSTEM_FIELDS = {
    "gmax": ("max_gradient_mt_per_m", 10, 500),
    "smax": ("max_slew_t_per_m_per_s", 20, 1000),
    "bmain": ("field_strength_t", 0.5, 21),
}
_COIL_VOLTS = 10, 2000
_SAME_FIELD = 0.06
"""A scanner sold as 3 T has 2.89."""


@dataclass(frozen=True, eq=False)
class AdjustedMaps(Array):
    """The maps of `AdjDataUser.mat` as they are stored, with what the file says about them."""

    about: siemens_ptx.Adjustment = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class TypedMatrices(Array):
    """The matrices of `SarDataUser.mat`, with their types."""

    about: siemens_ptx.MatrixTypes = field(kw_only=True)


def read_whole(file: str, info: ValidationInfo, reader: Callable[[str, bytes], FoundT]) -> FoundT:
    """What a reader makes of a file that a spec names."""
    return reader(file.rpartition("/")[2], cast(FileSource, info.context)(file))


def _described_by(reader: Callable[[str, bytes], Any], kind: Any) -> WrapValidator:
    """Makes an array a `kind`, if it is the main array of a file that `reader` knows. It then needs no key."""

    def validate(source: Any, plain: Callable[[Any], Array], info: ValidationInfo) -> Array:
        file = source.get("file") if isinstance(source, dict) else None
        about = read_whole(file, info, reader) if isinstance(file, str) else None
        if about is None:
            return plain(source)
        key = source.get("key")
        if key and folded(str(key)) not in map(folded, [about.key, *about.key.split(".")]):
            return plain(source)
        return cast(Array, kind(plain(source | {"key": about.key}).values, source, about=about))

    return WrapValidator(validate)


B1Maps = Annotated[
    Array,
    Holds(np.complex128, axes=(2, 3, 4), finite=False),
    _described_by(siemens_ptx.read_adjustment, AdjustedMaps),
]
SarMatrices = Annotated[
    Array, Holds(np.complex128, axes=(2, 3)), _described_by(siemens_ptx.read_matrix_types, TypedMatrices)
]


class SystemFile(Section):
    """A Siemens `SysDataUser.mat`."""

    file: str = Field(max_length=4096)
    """The path of `SysDataUser.mat`."""
    _content: siemens_ptx.System = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        self._content = read_whole(self.file, info, siemens_ptx.read_system)
        return self

    @property
    def default_mode(self) -> Any:
        return self._content.default_mode

    def coil_limit_v(self) -> float | None:
        """The greatest amplitude of a channel, if the file has one that is plausible in volts."""
        volts = self._content.numbers.get("UCoilLimit")
        return volts if volts is not None and _COIL_VOLTS[0] <= volts <= _COIL_VOLTS[1] else None

    def completed(self, scanner: Scanner) -> Scanner:
        """The scanner, with the file's limits and field strength where it states none."""
        update = {}
        for variable, (name, low, high) in _SYSTEM_FIELDS.items():
            if (value := self._content.numbers.get(variable)) is None:
                continue
            plausible, stated = low <= value <= high, getattr(scanner, name)
            if name not in scanner.model_fields_set:
                if not plausible:
                    fault = f"is missing, and the unit of the file's {variable} of {value:g} is unclear"
                    raise FieldError(f"scanner.{name}", f"{fault}; state it")
                update[name] = value
            elif variable == "bmain" and plausible and abs(stated / value - 1) > _SAME_FIELD:
                fault = f"is {stated:g}, but system_file is from {value:g} T"
                raise FieldError(f"scanner.{name}", f"{fault}; remove it, or give this scanner's file")
        return scanner.model_copy(update=update)
