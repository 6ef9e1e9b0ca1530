"""Maps as pictures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.base.figures import WIDTH_INCHES, colour_map, new_figure
from spinsmith_kernels.mrf.recon.region_shapes import outline
from spinsmith_kernels.mrf.recon.state import Volumes
from spinsmith_kernels.mrf.tissues import TIMES

Ranges = Mapping[str, tuple[float, float]]
"""The ends of some maps' colour scales, in the units of their titles."""

MOST_SLICES = 4
"""More rows would not fit on a screen."""
_COLUMNS = 3
"""Maps in a row; more would be too small to read."""
_BELOW_INCHES, _ABOVE_INCHES = 0.61, 0.3
"""Room for a column's colour bar, and for its title."""
LOOKS = {
    "t1": ("T1, ms", 1000, "lipari"),
    "t2": ("T2, ms", 1000, "navia"),
    "proton_density": ("Proton density", 1, "gray"),
    "bound_fraction": ("Bound fraction", 1, "magma"),
    "fat_fraction": ("Fat fraction", 1, "afmhot"),
    "t1_sd": ("SD of T1, %", 100, "viridis"),
    "t2_sd": ("SD of T2, %", 100, "viridis"),
    "bound_fraction_sd": ("SD of the bound fraction", 1, "viridis"),
    "b1": ("B1 factor", 1, "cividis"),
    "off_resonance": ("Off-resonance, Hz", 1, "coolwarm"),
    "b0_hz": ("Estimated B0, Hz", 1, "coolwarm"),
    "image": ("Image", 1, "gray"),
    "misfit": ("Misfit, %", 100, "inferno"),
}
"""Each map's title, the factor from SI to its unit, and its colours."""
_MAIN_MAPS = "image", "t1", "t2", "proton_density", "bound_fraction", "fat_fraction"
_SD_REACH = 3.0
"""A scale of standard deviations ends at so many times their median, or those of fluid would take it up."""


def main_maps(volumes: Volumes) -> list[str]:
    """The names of those that describe the object."""
    return [name for name in _MAIN_MAPS if name in volumes]


class MapPanels:
    """A column for each map and a row for each of a few slices, over one colour bar for each column."""

    def __init__(self, columns: int, shape: tuple[int, ...], labels: Sequence[str] = ()) -> None:
        """The slices have their numbers beside them, unless they have `labels`."""
        self._labels = labels or [f"Slice {index}" for index in range(shape[0])]
        self.slices = np.unique(np.linspace(0, shape[0] - 1, MOST_SLICES).round().astype(int))
        self._width, self._column = 0.96 / columns, 0
        panel = WIDTH_INCHES * 0.92 * self._width * min(max(shape[1] / shape[2], 0.4), 1.5)
        height = _BELOW_INCHES + len(self.slices) * panel + _ABOVE_INCHES
        self._inch, self._tall = 1 / height, len(self.slices) * panel / height
        self.figure: Figure = new_figure(height, layout=None)
        self._maps: list[Any] = []

    def add(
        self, title: str, volume: NDArray[Any], colours: Any, norm: Normalize, extend: Any = "neither"
    ) -> Any:
        """Draw a column as one image, since each axes takes 30 ms, and return its colour bar."""
        left, width = 0.03 + self._column * self._width, 0.92 * self._width
        place = left, _BELOW_INCHES * self._inch, width, self._tall
        axes = self.figure.add_axes(place, xticks=[], yticks=[], frame_on=False, title=title)
        image = axes.imshow(volume[self.slices].reshape(-1, volume.shape[2]), cmap=colours, norm=norm)
        for row, index in enumerate(self.slices):
            top = row * volume.shape[1] - 0.5
            if row:
                axes.axhline(top, color="white", linewidth=3)
            if self._column == 0 and len(volume) > 1:
                middle = top + volume.shape[1] / 2
                axes.text(
                    -0.02 * volume.shape[2] - 0.5,
                    middle,
                    self._labels[index],
                    rotation=90,
                    ha="right",
                    va="center",
                )
        self._column += 1
        self._maps.append(axes)
        bar = self.figure.add_axes((left + 0.04 * width, 0.36 * self._inch, 0.92 * width, 0.12 * self._inch))
        return self.figure.colorbar(image, bar, orientation="horizontal", extend=extend)

    def outline(self, mask: BoolArray, colour: str) -> None:
        """Draw the edge of a mask on each map so far. A dark seam sets it off from any colour."""
        shifts = [(0, row * mask.shape[1]) for row in range(len(self.slices))]
        edges = np.concatenate([outline(mask[at]) + by for at, by in zip(self.slices, shifts, strict=True)])
        # As one broken line it is one object in a vector file, and not thousands.
        line = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
        for axes in self._maps:
            for order, (shade, width) in enumerate([("black", 2.0), (colour, 1.1)], 2):
                axes.plot(*line, color=shade, linewidth=width, zorder=order, scalex=False, scaley=False)


def drawn_maps(
    volumes: Volumes,
    names: Sequence[str],
    spare: int = 0,
    labels: Sequence[str] = (),
    ranges: Ranges | None = None,
) -> MapPanels:
    """The named maps within the foreground, with `spare` columns after them."""
    inside = volumes["foreground"]
    panels = MapPanels(max(len(names) + spare, _COLUMNS), inside.shape, labels)
    for name in names:
        title, factor, colours = LOOKS[name]
        values = volumes[name]
        hidden = ~inside & (name not in ("fat_fraction", "image")) | np.isnan(values)
        shown = np.ma.masked_array(factor * values, hidden)
        norm = colour_scale(name, shown.compressed(), ranges)
        add_ticks(panels.add(title, shown, colour_map(colours), norm, open_ends(norm)), name)
    return panels


def open_ends(norm: Normalize) -> Any:
    """The ends of a colour bar beyond which there may be values."""
    return "max" if norm.vmin == 0 else "both"


def add_ticks(bar: Any, name: str) -> None:
    """Give the horizontal colour bar of a map a few plain numbers."""
    if isinstance(norm := bar.norm, LogNorm):
        assert norm.vmin
        assert norm.vmax
        bar.set_ticks(LogLocator(subs=(1, 2, 5) if norm.vmax < 30 * norm.vmin else (1, 3)))
        bar.formatter = StrMethodFormatter("{x:g}")
        bar.ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        bar.set_ticks(MaxNLocator(4))
        # It has the data's own unit, whose exponent would not fit below the bar.
        if name == "proton_density":
            bar.set_ticks(MaxNLocator(3))
            bar.formatter = StrMethodFormatter("{x:.3g}")


def colour_scale(name: str, values: NDArray[Any], ranges: Ranges | None = None) -> Normalize:
    """That of a map: linear over its fixed range, or else suited to its `values`."""
    if ranges and name in ranges:
        return Normalize(*ranges[name])
    low, high = np.percentile(values.astype(float), [1, 99]) if values.size else (1.0, 1.0)
    if name == "fat_fraction":
        return Normalize(0, 1)
    if name.endswith("_sd") and values.size:
        high = min(high, _SD_REACH * np.median(values))
    if name in ("proton_density", "image", "misfit", "bound_fraction") or name.endswith("_sd"):
        return Normalize(0, high or 1.0)
    if name in ("off_resonance", "b0_hz"):
        return Normalize(-(reach := max(-low, high, 1.0)), reach)
    if name in TIMES and high > 5 * low:
        return LogNorm(low / 1.2, high)
    # The least values would vanish into the black of the air.
    return Normalize(max(low - 0.15 * max(high - low, 0.1 * high), 0), high)
