"""A gradient system's coefficients of nerve stimulation, and the check of a Pulseq file against them."""

import itertools
from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.hardware.nerve_stimulation import SafeAxis, peak_stimulation
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.framework.spec import FieldError, Section

_FORGOTTEN = 10
"""In time constants: a longer rest leaves under 5e-5 of the stimulation, so it is cut short."""

TimeConstant = Annotated[float, Field(ge=0.005, le=100)]
Weight = Annotated[float, Field(ge=0, le=1)]


class StimulationAxis(Section):
    """The SAFE model's coefficients for one axis, as the gradient system's file lists them."""

    tau_ms: tuple[TimeConstant, TimeConstant, TimeConstant]
    """The time constants of the model's three filters. PyPulseq calls them `tau1`, `tau2` and `tau3`."""
    a: tuple[Weight, Weight, Weight]
    """The weights of the three filters, which sum to 1. PyPulseq calls them `a1`, `a2` and `a3`."""
    stimulation_limit_t_per_m_per_s: float = Field(ge=0.1, le=10_000)
    """The filtered and scaled slew rate at which nerves are stimulated. PyPulseq calls it `stim_limit`."""
    g_scale: float = Field(ge=0.001, le=100)
    """The factor that scales this axis's slew rate, as in PyPulseq."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(sum(self.a) - 1) > 0.01:
            raise FieldError("a", f"sums to {sum(self.a):.4g}, but should sum to 1; check the three weights")
        return self

    def build(self) -> SafeAxis:
        """In SI units."""
        times = tuple(tau / 1e3 for tau in self.tau_ms)
        return SafeAxis(times, self.a, self.stimulation_limit_t_per_m_per_s / self.g_scale)


class NerveStimulation(Section):
    """For a transverse slice, in which the file's axes are the scanner's."""

    x: StimulationAxis
    """The coefficients of the x coil. The check assumes a transverse slice, in which the file's axes are the
    scanner's."""
    y: StimulationAxis
    """The coefficients of the y coil."""
    z: StimulationAxis
    """The coefficients of the z coil."""
    max_percent: float = Field(default=100, gt=0, le=1000)
    """The highest stimulation that is allowed, as a percentage of the limit. An export that exceeds it fails, but keeps
    its files."""

    def peak(self, blocks: list[FileBlock], raster: float, gamma: float) -> tuple[float, FileBlock]:
        """The largest stimulation in per cent of the limit, and its block."""
        axes = [axis.build() for axis in (self.x, self.y, self.z)]
        rest = _FORGOTTEN * max(itertools.chain(*(axis.time_constants for axis in axes)))
        played = [block for block in blocks if block.duration > raster / 2]

        def pieces() -> Iterator[FloatArray]:
            for block in played:
                busy = max((float(each.times[-1]) for each in block.gradients if each), default=0.0)
                edges = raster * np.arange(max(round(min(block.duration, busy + rest) / raster), 1) + 1)
                yield np.diff(block.moments(edges.astype(np.float64)), axis=0) / (raster * gamma)

        level, number = peak_stimulation(pieces(), raster, axes)
        return 100 * level, played[number]

    def __str__(self) -> str:
        return f"the SAFE model, up to {self.max_percent:g}%"
