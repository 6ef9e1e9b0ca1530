"""Every band of somebody's own pulse: in metrics, in a table and in a picture."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.base.figures import RESULT, SERIES, new_figure
from spinsmith_kernels.pulse.analysis.bands import BandProfiles
from spinsmith_workers.framework.report import Picture, Table

_LABELLED = 8
"""The labels of more bands would cover each other."""


@dataclass(frozen=True, eq=False)
class Bands(BandProfiles):
    """Frequencies count from `frame_hz`."""

    frame_hz: float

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
        axes.plot(size * self.grid + self.frame_hz, np.degrees(self.flips(self.grid)), color=RESULT, lw=1)
        for centre, flip, _ in self._rows:
            axes.axvline(centre, color=SERIES[1], lw=0.7, linestyle=":")
            if len(self._rows) <= _LABELLED:
                axes.text(centre, 1.02, f"{flip:.0f}°", transform=axes.get_xaxis_transform(), ha="center")
        along = "position" if self.identity.selective else "off-resonance"
        axes.set(xlabel=f"{along} ({unit})", ylabel="angle from the z axis (°)", ylim=(0, None))
        return [Picture("bands", "All bands", "Dotted lines mark the middle of each band.", figure)]
