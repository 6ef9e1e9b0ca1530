"""The `schedule` of a spec: the flip angles, phases, TRs and TEs of a train."""

import math
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES, Schedule, standard_schedule
from spinsmith_workers.framework.arrays import Array, RealVector
from spinsmith_workers.framework.spec import FieldError, Section

_USUAL_TR_MAX_MS = 2000
"""No gradient echo repeats within 2000 microseconds, and a train with such waits in ms would barely encode."""
_LONGEST_RAMP = 91
"""Flip angles may well rise in steps of one degree, up to 90."""

Pulses = Annotated[int, Field(ge=MIN_PULSES, le=MAX_PULSES)]


def refuse_seconds(field: str, values_ms: NDArray[Any], least_ms: float, mend: str) -> None:
    """Point out times so short that they must be in seconds."""
    if 0 < values_ms.max() < least_ms:
        span = f"{values_ms.min():.3g} to {values_ms.max():.3g}"
        raise FieldError(field, f"values are {span}, which looks like seconds; {mend}")


class ScheduleSpec(Section):
    """Your schedule, or with no arrays the standard one. A single value serves every pulse."""

    flip_deg: RealVector | None = None
    """The flip angle of each pulse, or one value for all. Leave out all the arrays to get the standard schedule."""
    tr_ms: RealVector | None = None
    """The time from each pulse to the next, or one value for all. It must be given together with `flip_deg`."""
    phase_deg: RealVector | None = None
    """The RF phase of each pulse, or one value for all. It is zero if left out."""
    te_ms: RealVector | None = None
    """The echo time of each pulse, or one value for all. If left out, every pulse has the spec's usual echo time."""
    pulses: Pulses | None = None
    """Uses only this many pulses from the start of the arrays. By default all are used, and the standard schedule has
    480."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        columns = {name: array.values for name, array in self if isinstance(array, Array)}
        for name in "flip_deg", "tr_ms":
            if columns and name not in columns:
                raise FieldError(name, "is missing; a schedule needs both flip_deg and tr_ms")
        if columns:
            self._check_lengths(columns)
            self._check_values({name: values[: self.length] for name, values in columns.items()})
            self._query_files(columns)
        return self

    def _query_files(self, columns: dict[str, FloatArray]) -> None:
        """Ask about what no scan would have. A stated scale says that it is meant."""
        for name, values in columns.items():
            source = getattr(self, name).source
            if not isinstance(source, dict) or "scale" in source:
                continue
            doubt = None
            if name == "tr_ms" and np.median(values) >= _USUAL_TR_MAX_MS:
                doubt = f'is mostly about {np.median(values):.5g}, which looks like microseconds; add "scale": 0.001'
            elif len(values) > _LONGEST_RAMP and values[0] in (0, 1) and (np.diff(values) == 1).all():
                doubt = 'counts up by one, like the numbers of the rows; check "key"'
            elif name != "flip_deg" and np.ptp(values) and np.array_equal(values, columns["flip_deg"]):
                doubt = 'has the values of flip_deg; check "file" and "key"'
            if doubt:
                raise FieldError(name, f'{doubt}, or if it is meant, add "scale": 1')

    def _check_lengths(self, columns: dict[str, FloatArray]) -> None:
        for name, values in columns.items():
            if 1 < len(values) < self.length:
                mend = "lower pulses" if self.pulses else "make the lengths equal, or set pulses"
                raise FieldError(name, f"has {len(values)} values for {self.length} pulses; {mend}")
        if not MIN_PULSES <= self.length <= MAX_PULSES:
            raise FieldError("flip_deg", f"has {self.length} values; give {MIN_PULSES} to {MAX_PULSES}")

    @staticmethod
    def _check_values(columns: dict[str, FloatArray]) -> None:
        flip, tr = np.abs(columns["flip_deg"]), columns["tr_ms"]
        if not flip.any():
            raise FieldError("flip_deg", "is zero throughout, which gives no signal; check the column")
        if flip.max() <= 1 + 1e-6:
            raise FieldError(
                "flip_deg",
                f"values are at most {flip.max():.3g}, which looks like fractions of a peak angle; add that angle "
                'in degrees as "scale", or 57.29578 if they are radians',
            )
        if flip.max() <= math.pi + 1e-3:
            message = f'values are at most {flip.max():.3g}, which looks like radians; add "scale": 57.29578'
            raise FieldError("flip_deg", message)
        if flip.max() > 360:
            raise FieldError("flip_deg", f"holds {flip.max():.4g}; give degrees, at most 360")
        if tr.min() == 0:
            mend = 'if they are added to a base TR, give that as "offset" beside the file'
            raise FieldError("tr_ms", f"values are 0 to {tr.max():.4g}; {mend}")
        refuse_seconds("tr_ms", tr, 1.0, 'add "scale": 1000')
        if tr.min() < 0.5 or tr.max() > 60_000:
            raise FieldError("tr_ms", f"values are {tr.min():.4g} to {tr.max():.4g}; give 0.5 to 60000 ms")
        if "te_ms" in columns:
            refuse_seconds("te_ms", columns["te_ms"], 0.02, 'add "scale": 1000')
            if (columns["te_ms"] < 0).any() or (columns["te_ms"] >= tr).any():
                raise FieldError("te_ms", "each echo time should be at least 0 and less than its TR")

    @property
    def length(self) -> int:
        """The number of pulses in use."""
        lengths = [len(array.values) for _, array in self if isinstance(array, Array)]
        return self.pulses or max(lengths, default=480)

    def build(self, te_ms: float) -> Schedule:
        """The schedule in SI units, with `te_ms` where it has no echo times of its own."""
        if self.flip_deg is None:
            return standard_schedule(self.length, te_ms / 1000)

        def column(array: Array | None, default: float = 0.0) -> FloatArray:
            return np.resize(default if array is None else array.values, self.length).astype(float)

        flip, phase = np.deg2rad(column(self.flip_deg)), np.deg2rad(column(self.phase_deg))
        return Schedule(flip, phase, column(self.tr_ms) / 1000, column(self.te_ms, te_ms) / 1000)

    def check_echo_time(self, field: str, te_ms: float) -> None:
        """Refuse a default echo time, named by `field`, that does not fit into the shortest TR."""
        schedule = self.build(te_ms)
        if (schedule.te >= schedule.tr).any():
            raise FieldError(field, f"should be less than the shortest TR, {1000 * schedule.tr.min():.4g} ms")
