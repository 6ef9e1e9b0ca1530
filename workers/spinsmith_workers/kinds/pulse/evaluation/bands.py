"""Every band of somebody's own pulse: in metrics, in a table and in a picture."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.analysis.body import full_width
from spinsmith_kernels.pulse.analysis.identification import (
    LARGEST_REFOCUSING_RAD,
    Band,
    Identity,
    against_frequency,
    flips_at,
)
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.framework.figures import RESULT, SERIES, new_figure
from spinsmith_workers.framework.report import Picture, Table

_POINTS = 801
_RIM = 0.75
"""In widths from its middle: between the edge of a band and the first side lobe of a hard pulse."""
_LABELLED = 8
"""The labels of more bands would cover each other."""


@dataclass(frozen=True, eq=False)
class Bands:
    """Positions are in metres or, without a gradient, in hertz from `frame_hz`."""

    pulse: Pulse
    identity: Identity
    purpose: Purpose
    gamma: float
    frame_hz: float

    def _flips(self, places: FloatArray) -> FloatArray:
        along = self.pulse if self.identity.selective else against_frequency(self.pulse, self.gamma)
        return flips_at(along, places, self.gamma)

    def rough_width(self, band: Band) -> float:
        """Four cycles over the pulse, for a band that does not end."""
        return float(np.nan_to_num(band.flip_width, nan=4 / self.pulse.duration_s))

    def around(self, band: Band) -> FloatArray:
        """Places on both sides of a band. Far past 180 degrees, it widens to the frequency of its B1."""
        reach = self.rough_width(band)
        if not self.identity.selective:
            reach = max(reach, band.flip_rad / math.tau / self.pulse.duration_s)
        return np.asarray(band.centre + np.linspace(-2, 2, _POINTS) * reach)

    @cached_property
    def grid(self) -> FloatArray:
        """Places around each band, and between them."""
        places = np.concatenate([self.around(band) for band in self.identity.bands])
        between = np.linspace(places.min(), places.max(), _POINTS)
        return np.union1d(places, between) if len(self.identity.bands) > 1 else places

    @cached_property
    def widths(self) -> list[float]:
        """Of each band, at half of its own signal."""
        return [self._width(band) for band in self.identity.bands]

    def _width(self, band: Band) -> float:
        places = self.around(band)
        flips, tips = self._flips(places), self.purpose == "excitation" and band.flip_rad < math.pi
        signal = np.sin(flips) if tips else np.sin(flips / 2) ** 2
        middle = signal[_POINTS // 2]
        if band.flip_rad <= LARGEST_REFOCUSING_RAD:
            return full_width(places, signal / max(middle, 1e-300))
        # The band breaks up into rings. Until its middle is nearly back at rest, its side lobes stay apart from it.
        if band.flip_rad < math.tau and middle >= signal.max() / 4:
            signal = signal * (np.abs(places - band.centre) <= _RIM * self.rough_width(band))
        return float(np.ptp(places[signal >= signal.max() / 2]))

    @property
    def _unit(self) -> tuple[str, float]:
        return ("mm", 1e3) if self.identity.selective else ("Hz", 1.0)

    @cached_property
    def _rows(self) -> list[tuple[float, float, float]]:
        """The centre, flip angle and width of each band, from the lowest on."""
        size, pairs = self._unit[1], zip(self.identity.bands, self.widths, strict=True)
        return sorted(
            (size * band.centre + self.frame_hz, math.degrees(band.flip_rad), size * width)
            for band, width in pairs
        )

    def metrics(self) -> dict[str, Any]:
        """How many there are, and a list for each column of the table."""
        unit, (centres, flips, widths) = self._unit[0].lower(), np.transpose(self._rows)
        lists = {f"band_centres_{unit}": centres, "band_flips_deg": flips, f"band_widths_{unit}": widths}
        return {"bands": len(centres)} | lists

    def table(self) -> Table:
        """A row for each band."""
        unit = self._unit[0]
        return Table("Bands", [f"Middle ({unit})", "Flip angle (°)", f"Width ({unit})"], self._rows)

    def pictures(self) -> list[Picture]:
        """The flip angle across all bands, if there are several."""
        if len(self._rows) == 1:
            return []
        (unit, size), figure = self._unit, new_figure(3.0)
        axes = figure.subplots()
        axes.plot(size * self.grid + self.frame_hz, np.degrees(self._flips(self.grid)), color=RESULT, lw=1)
        for centre, flip, _ in self._rows:
            axes.axvline(centre, color=SERIES[1], lw=0.7, linestyle=":")
            if len(self._rows) <= _LABELLED:
                axes.text(centre, 1.02, f"{flip:.0f}°", transform=axes.get_xaxis_transform(), ha="center")
        along = "position" if self.identity.selective else "off-resonance"
        axes.set(xlabel=f"{along} ({unit})", ylabel="angle from the z axis (°)", ylim=(0, None))
        return [Picture("bands", "All bands", "Dotted lines mark the middle of each band.", figure)]
