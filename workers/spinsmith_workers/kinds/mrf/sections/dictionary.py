"""The T1 and T2 values of a dictionary."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.tissues import Grid
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds

_MAX_GRID_VALUES = 5_000
_MAX_VALUE = 1e12


def expand(entries: list[str | float]) -> FloatArray:
    """The distinct values, ascending, of numbers and inclusive `start:step:stop` ranges."""
    parts = []
    for entry in entries:
        try:
            numbers = [float(number) for number in str(entry).split(":")]
            start, step, stop = numbers if len(numbers) > 1 else (numbers[0], 1.0, numbers[0])
        except ValueError:
            raise ValueError(f'{entry!r:.40} should be a number or "start:step:stop"') from None
        if not (all(map(math.isfinite, numbers)) and step > 0 and start <= stop):
            raise ValueError(f'{entry!r:.40} should be "start:step:stop", ascending by a positive step')
        if (stop - start) / step > _MAX_GRID_VALUES:
            raise ValueError(f"{entry!r:.40} has over {_MAX_GRID_VALUES} values; take a larger step")
        if max(-start, stop) > _MAX_VALUE:
            raise ValueError(f"{entry!r:.40} is beyond {_MAX_VALUE:g}; check its unit")
        parts.append(np.arange(start, stop + step / 2, step) if start < stop else np.array([start]))
    values = np.unique(np.round(np.concatenate(parts), 9))
    if len(values) > _MAX_GRID_VALUES:
        raise ValueError(f"has {len(values)} values; give at most {_MAX_GRID_VALUES}")
    return values


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int | float) else given


def _expandable(entries: list[str | float]) -> list[str | float]:
    expand(entries)
    return entries


ValueRanges = Annotated[
    list[str | float],
    Field(min_length=1, max_length=_MAX_GRID_VALUES),
    BeforeValidator(_as_list),
    AfterValidator(_expandable),
]


class DictionarySpec(Section):
    """Numbers and inclusive "start:step:stop" ranges. Every pair with T2 <= T1 is an atom."""

    t1_ms: ValueRanges = Field(default=["20:20:3000"])
    """The values of T1, as a list of numbers and of ranges "start:step:stop" that include their end."""
    t2_ms: ValueRanges = Field(default=["2:1:70", "72:2:100", "110:10:200", "250:50:500", "600:100:2000"])
    """The values of T2, written like those of T1. Each pair whose T2 is no longer than its T1 is an atom of the
    dictionary."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, least_ms in ("t1_ms", 20.0), ("t2_ms", 5.0):
            values = expand(getattr(self, name))
            refuse_seconds(name, values, least_ms, "multiply them by 1000")
            if values[0] < 0.1 or values[-1] > 1e5:
                raise FieldError(name, f"values are {values[0]:g} to {values[-1]:g}; give 0.1 to 100000 ms")
        if self.grid().size < 2:
            raise FieldError("t2_ms", "leaves fewer than two atoms with T2 <= T1; add shorter T2 values")
        return self

    def grid(self) -> Grid:
        """The values in seconds."""
        return Grid(expand(self.t1_ms) / 1000, expand(self.t2_ms) / 1000)
