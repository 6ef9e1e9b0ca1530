"""The slice-selective pulse on which a shim is played."""

import math

import numpy as np
from pydantic import Field

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.ptx.subpulse_train import Train, windowed_sinc
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.ptx.sections.conventions import check_protons
from spinsmith_workers.sections.scanner import Scanner

LEAST_FLIP_DEG = 0.01
FEWEST_SINC_SAMPLES = 8
"""Fewer cannot draw a sinc's lobes."""


class WindowedSinc(Section):
    """A sinc under a Hamming window, with its slice gradient and rewinder."""

    flip_deg: float = Field(default=10.0, ge=LEAST_FLIP_DEG, le=180)
    """The flip angle where the shim's field is on target."""
    duration_ms: float = Field(default=2.0, gt=0, le=20)
    """The duration of the RF, without the gradient's ramps and rewinder. Raise it to lower the peak drive and the
    SAR."""
    time_bandwidth: float = Field(default=4.0, ge=1, le=20)
    """The time-bandwidth product of the sinc. A higher one gives a sharper slice and a higher peak."""
    slice_thickness_mm: float = Field(default=5.0, ge=0.1, le=500)
    """The slice's full width at half of its height."""
    tr_ms: float | None = Field(default=None, gt=0, le=1e6)
    """The time from one pulse to the next, of any slice, over which power and SAR are averaged. By default they are
    averaged over the pulse alone, which overstates them."""

    def train(self, scanner: Scanner) -> Train:
        """The pulse on a scanner's gradient raster, or a `FieldError` for the section `excitation`."""
        check_protons(scanner)
        system = scanner.gradients
        samples = round(self.duration_ms / 1e3 / system.raster)
        if samples < FEWEST_SINC_SAMPLES:
            shortest = 1e3 * FEWEST_SINC_SAMPLES * system.raster
            raise FieldError(
                "excitation.duration_ms", f"is too short for the raster; give {shortest:.3g} or more"
            )
        select = self.time_bandwidth / (
            GAMMA_HZ_PER_T * samples * system.raster * self.slice_thickness_mm / 1e3
        )
        if select > system.max_gradient:
            raise FieldError(
                "excitation.slice_thickness_mm",
                f"needs {1e3 * select:.4g} mT/m, more than the scanner has; use a thicker slice, or a duration_ms "
                f"above {self.duration_ms * select / system.max_gradient:.3g}",
            )
        train = Train.shortest(system, 1, windowed_sinc(samples, self.time_bandwidth), select, False, 0.0)
        if self.tr_ms is not None and self.tr_ms < 1e3 * train.duration * (1 - 1e-9):
            raise FieldError(
                "excitation.tr_ms", f"is less than the pulse's {1e3 * train.duration:.4g} ms; raise it"
            )
        return train

    def peak_ut(self, scanner: Scanner) -> float:
        """The field at the pulse's peak."""
        return 1e6 * float(self.train(scanner).subpulse(math.radians(self.flip_deg)).max())

    def duty_cycle(self, scanner: Scanner) -> float:
        """The mean square of the RF over the square of its peak."""
        train = self.train(scanner)
        period = self.tr_ms / 1e3 if self.tr_ms else train.duration
        return float(np.sum((train.shape / train.shape.max()) ** 2) * train.system.raster / period)
