"""The figures of a reconstruction's report."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_workers.framework.figures import BASELINE, LIMIT, RESULT, WIDTH_INCHES, new_figure
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.mrf.assessment.colours import colour_map
from spinsmith_workers.kinds.mrf.recon.scoring import Comparison, Volumes
from spinsmith_workers.kinds.mrf.recon.state import History

_MOST_SLICES = 4
"""More rows would not fit on a screen."""
_COLUMNS = 3
"""Maps in a row; more would be too small to read."""
_BELOW_INCHES, _ABOVE_INCHES = 0.61, 0.3
"""Room for a column's colour bar, and for its title."""
_LOOKS = {
    "t1_ms": ("T1, ms", "lipari"),
    "t2_ms": ("T2, ms", "navia"),
    "proton_density": ("Proton density", "gray"),
    "b1": ("B1 factor", "cividis"),
    "off_resonance_hz": ("Off-resonance, Hz", "coolwarm"),
    "misfit": ("Misfit, %", "inferno"),
}


class _Panels:
    """A column for each map and a row for each of a few slices, over one colour bar for each column."""

    def __init__(self, columns: int, shape: tuple[int, ...]) -> None:
        self.slices = np.unique(np.linspace(0, shape[0] - 1, _MOST_SLICES).round().astype(int))
        self._width, self._column = 0.96 / columns, 0
        panel = WIDTH_INCHES * 0.92 * self._width * min(max(shape[1] / shape[2], 0.4), 1.5)
        height = _BELOW_INCHES + len(self.slices) * panel + _ABOVE_INCHES
        self._inch, self._tall = 1 / height, len(self.slices) * panel / height
        self.figure: Figure = new_figure(height, layout=None)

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
                    f"Slice {index}",
                    rotation=90,
                    ha="right",
                    va="center",
                )
        self._column += 1
        bar = self.figure.add_axes((left + 0.04 * width, 0.36 * self._inch, 0.92 * width, 0.12 * self._inch))
        return self.figure.colorbar(image, bar, orientation="horizontal", extend=extend)


def maps_picture(volumes: Volumes) -> Picture:
    """T1, T2 and the density."""
    panels = _drawn(volumes, list(_LOOKS)[:_COLUMNS])
    caption = (
        "The first image axis runs down. T1 and T2 have the consensus colours, Lipari and Navia, over the 1st to "
        "99th percentile of the object; a wide range is shown logarithmically. Air is black here, but keeps its "
        "values in the files."
    )
    return Picture("maps", "Maps", caption, panels.figure)


def trust_picture(volumes: Volumes, ends: dict[str, BoolArray]) -> Picture:
    """Each voxel's misfit, any fields, and the voxels at the dictionary's edge."""
    panels = _drawn(
        volumes | {"misfit": 100 * volumes["misfit"]}, [n for n in _LOOKS if n in volumes][_COLUMNS:], 1
    )
    states = volumes["foreground"].astype(np.int8)
    for end, mask in ends.items():
        states[mask] = 2 if end.startswith("least") else 3
    colours_of_states = ListedColormap(["black", "#55585e", "#4db3ff", "#ff7a45"])
    bar = panels.add("Dictionary's edge", states, colours_of_states, Normalize(-0.5, 3.5))
    bar.set_ticks(range(4), labels=["air", "no", "low", "high"])
    caption = (
        "The misfit is the share of a voxel's series that its fingerprint does not explain. Noise makes it even; "
        "where it stands out, tissues mix or the model fails. At the dictionary's edge a value is only a bound."
    )
    return Picture("misfit", "Where to trust the maps", caption, panels.figure)


def _drawn(volumes: Volumes, names: list[str], spare: int = 0) -> _Panels:
    inside = volumes["foreground"]
    panels = _Panels(max(len(names) + spare, _COLUMNS), inside.shape)
    for name in names:
        title, colours = _LOOKS[name]
        shown = np.ma.masked_array(volumes[name], ~inside | np.isnan(volumes[name]))
        norm = _scale(name, shown.compressed())
        bar = panels.add(title, shown, colour_map(colours), norm, "max" if norm.vmin == 0 else "both")
        if isinstance(norm, LogNorm):
            assert norm.vmin
            assert norm.vmax
            bar.set_ticks(LogLocator(subs=(1, 2, 5) if norm.vmax < 30 * norm.vmin else (1, 3)))
            bar.formatter = StrMethodFormatter("{x:g}")
            bar.ax.xaxis.set_minor_formatter(NullFormatter())
        else:
            bar.set_ticks(MaxNLocator(4))
    return panels


def _scale(name: str, values: NDArray[Any]) -> Normalize:
    low, high = np.percentile(values.astype(float), [1, 99]) if values.size else (1.0, 1.0)
    if name in ("proton_density", "misfit"):
        return Normalize(0, high or 1.0)
    if name == "off_resonance_hz":
        return Normalize(-(reach := max(-low, high, 1.0)), reach)
    if name in ("t1_ms", "t2_ms") and high > 5 * low:
        return LogNorm(low / 1.2, high)
    # The least values would vanish into the black of the air.
    return Normalize(max(low - 0.15 * max(high - low, 0.1 * high), 0), high)


def errors_picture(comparison: Comparison) -> Picture:
    """The found maps less the true ones."""
    inside = comparison.truth["proton_density"] > 0
    panels = _Panels(len(comparison.truth), inside.shape)
    for name, truth in comparison.truth.items():
        errors = np.ma.masked_array(100 * (comparison.found[name] / np.where(inside, truth, 1) - 1), ~inside)
        reach = max(float(np.percentile(np.abs(errors.compressed()), 95)), 1.0)
        title = f"{_LOOKS[name][0].removesuffix(', ms')} error, %"
        colours = mpl.colormaps["RdBu_r"].with_extremes(bad="#d5d7db")
        panels.add(title, errors, colours, Normalize(-reach, reach), "both")
    caption = (
        "Found less true, as a share of the truth; each scale holds 95% of the voxels. The proton density is "
        "first fitted to the truth by one factor. Ripples at borders come from unsampled k-space. "
        "The NMSE is relative to the truth's variance, so it is large for a map that hardly varies."
    )
    return Picture("errors", "Errors", caption, panels.figure)


def convergence_picture(histories: list[History], tolerances: list[float]) -> Picture:
    """The misfit and the change of each iteration, with a line for each slice, and the range of their tolerances."""
    figure = new_figure(2.9, layout=None)
    misfit, change = figure.subplots(
        1, 2, gridspec_kw={"left": 0.07, "right": 0.98, "bottom": 0.17, "top": 0.9}
    )
    style = {"color": RESULT, "alpha": 1 if len(histories) == 1 else 0.5, "marker": ".", "markersize": 3}
    for history in histories:
        steps = np.arange(1, len(history.misfits) + 1)
        misfit.semilogy(steps, np.maximum(history.misfits, 1e-3), **style)
        change.semilogy(steps, np.maximum(history.changes, 1e-7), **style)
    if any(tolerances):
        ends = min(tolerances), max(tolerances)
        lines = [change.axhline(end, color=LIMIT, linestyle="--", linewidth=1) for end in ends]
        change.legend(lines[:1], ["tolerance" if ends[0] == ends[1] else "least and greatest tolerance"])
    for axes, title in (misfit, "Misfit to the data"), (change, "Change of the series"):
        axes.set(title=title, xlabel="Iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylim(bottom=10 ** np.floor(np.log10(axes.get_ylim()[0])))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(color=BASELINE, alpha=0.2)
    caption = (
        "The misfit is that of the series before it is matched, density-weighted and relative to the data. "
        "It should level off at the noise. The iteration stops when the change falls to the tolerance."
    )
    return Picture("convergence", "Convergence", caption, figure)
