"""Arrays in specs: inline lists, references to files, or two such parts of a complex array."""

import contextlib
import math
from dataclasses import dataclass
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import CoreSchema, core_schema

from spinsmith_workers.formats import read_array, read_placement
from spinsmith_workers.framework.grids import Grid
from spinsmith_workers.framework.spec import FileSource

_FORMS = 'a list of numbers, or {"file": PATH, "key": NAME, "scale": FACTOR} with the last two optional'
_COMPLEX_PARTS = ("real", "imag"), ("magnitude", "phase_rad"), ("magnitude", "phase_deg")


@dataclass(frozen=True, eq=False)
class Array:
    """The values of an array, and the JSON that named them, which is what a stored spec keeps."""

    values: NDArray[Any]
    source: Any
    grid: Grid | None = None
    """Where the voxels lie, if the file says so. Its shape is the file's first three axes, even those of length one."""


@dataclass(frozen=True)
class Holds:
    """What a field's array must be: `Annotated[Array, Holds(np.complex128, axes=(3, 4))]`.

    Values are converted to `dtype` and are C-contiguous. Axes of length one are dropped if there are
    too many, so a row or a column serves as a vector; one number serves as a vector of length one.
    """

    dtype: type[np.generic]
    axes: tuple[int, ...]
    finite: bool = True

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.with_info_plain_validator_function(
            self._validate, serialization=core_schema.plain_serializer_function_ser_schema(_source_of)
        )

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        text, number = {"type": "string"}, {"type": "number"}
        reference = {"file": text, "key": {"type": ["string", "integer"]}, "scale": number}
        forms = [
            number,
            {"type": "array", "items": {"anyOf": [number, {"type": "array"}]}},
            {"type": "object", "properties": reference, "required": ["file"], "additionalProperties": False},
        ]
        if np.issubdtype(self.dtype, np.complexfloating):
            forms += [{"type": "object", "required": list(parts)} for parts in _COMPLEX_PARTS]
        return {"anyOf": forms}

    def _validate(self, source: Any, info: core_schema.ValidationInfo) -> Array:
        with np.errstate(all="ignore"):
            read = _load(source, cast(FileSource, info.context), info.field_name, max(self.axes) > 1)
            return Array(self._convert(self._shape(read.values)), source, read.grid)

    def _shape(self, values: NDArray[Any]) -> NDArray[Any]:
        shape = values.shape
        if values.size == 0:
            raise ValueError("is empty; give at least one number")
        while values.ndim > max(self.axes) and 1 in values.shape:
            values = values.squeeze(values.shape.index(1))
        if values.ndim == 0 and 1 in self.axes:
            values = values.reshape(1)
        if values.ndim not in self.axes:
            wanted = " or ".join(map(str, self.axes))
            mend = (
                '; if it is a table, add "key" to pick a column' if (len(shape), wanted) == (2, "1") else ""
            )
            raise ValueError(f"has shape {shape}, but its number of axes should be {wanted}{mend}")
        return values

    def _convert(self, values: NDArray[Any]) -> NDArray[Any]:
        if np.iscomplexobj(values) and not np.issubdtype(self.dtype, np.complexfloating):
            if np.any(values.imag):
                raise ValueError("holds complex numbers; give real ones")
            values = values.real
        inexact = np.issubdtype(self.dtype, np.inexact)
        converted = np.ascontiguousarray(values, self.dtype)
        bad = ~np.isfinite(converted if inexact else values)
        if self.finite and bad.any():
            first = ", ".join(map(str, np.argwhere(bad)[0]))
            raise ValueError(
                f"holds {bad.sum()} NaN or infinite values, the first at [{first}]; replace them"
            )
        if self.dtype is np.bool_:
            return converted & ~bad
        if not inexact and not np.array_equal(converted, values):
            raise ValueError("holds fractions or values out of range; give whole numbers")
        return converted


RealVector = Annotated[Array, Holds(np.float64, axes=(1,))]


def _source_of(array: Array) -> Any:
    return array.source


def _load(source: Any, files: FileSource, field: str | None, whole_table: bool) -> Array:
    if not isinstance(source, dict):
        return Array(_inline(source), source)
    if "file" in source:
        return _from_file(source, files, field, whole_table)
    for names in _COMPLEX_PARTS:
        if set(source) == set(names):
            first, second = (_load(source[name], files, name, whole_table) for name in names)
            values = _from_parts(names, first.values, second.values)
            if first.grid and second.grid and not first.grid.matches(second.grid):
                raise ValueError(
                    f"the headers of {names[0]} and {names[1]} put them in different places; "
                    "give the two parts of one image"
                )
            return Array(values, source, first.grid or second.grid)
    raise ValueError(f"should be {_FORMS}; a complex array may be two of those, as real and imag")


def _inline(source: Any) -> NDArray[Any]:
    if isinstance(source, str):
        raise ValueError(f'is text; to read a file, write {{"file": "{source:.60}"}}')
    try:
        values = np.asarray(source)
    except ValueError:
        raise ValueError("has rows of unequal length; make them equal") from None
    if values.dtype.kind not in "biuf":
        raise ValueError(f"should be {_FORMS}")
    if not np.isfinite(values).all():
        raise ValueError("holds NaN or infinity, which an inline list cannot; put the array in a file")
    return values


def _from_file(source: dict[str, Any], files: FileSource, field: str | None, whole_table: bool) -> Array:
    name, key, scale = source["file"], source.get("key"), source.get("scale", 1)
    if unknown := set(source) - {"file", "key", "scale"}:
        raise ValueError(f"has the unknown key {unknown.pop()!r}; the keys here are file, key, scale")
    if type(key) is int:
        key = str(key)  # the number of a column
    if not isinstance(name, str) or not isinstance(key, str | None):
        raise ValueError('"file" and "key" should be text; put them in quotes')
    if isinstance(scale, str):
        with contextlib.suppress(ValueError):
            scale = float(scale)
    if isinstance(scale, bool) or not isinstance(scale, int | float) or not abs(scale) < 1e300:
        raise ValueError(f'"scale" should be a finite number, not {scale!r:.60}')
    data, name = files(name), name.rpartition("/")[2]
    values = read_array(name, data, key, hint=field, whole_table=whole_table)
    affine = read_placement(name, data)
    grid = None if affine is None else Grid((*values.shape, 1, 1, 1)[:3], affine)
    return Array(values if scale == 1 else values * float(scale), source, grid)


def _from_parts(names: tuple[str, str], first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    if first.shape != second.shape:
        raise ValueError(f"{names[0]} has shape {first.shape} but {names[1]} {second.shape}; make them equal")
    if names[1] == "imag":
        return np.asarray(first + 1j * second)
    if names[1] == "phase_deg":
        second = second * (math.pi / 180)
    elif np.any(np.abs(second) > 8 * math.pi):
        raise ValueError("phase_rad holds values beyond 25, which looks like degrees; call it phase_deg")
    return np.asarray(first * np.exp(1j * second))
