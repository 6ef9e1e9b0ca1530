"""The figures of a reconstruction's report."""

import itertools
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import matplotlib as mpl
import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, Float32Array
from spinsmith_kernels.base.figures import BASELINE, LIMIT, RESULT, literal, new_figure
from spinsmith_kernels.base.lazy import Lazy
from spinsmith_kernels.mrf.recon.figures import LOOKS, MOST_SLICES, MapPanels, Ranges, drawn_maps, main_maps
from spinsmith_kernels.mrf.recon.recording import Recording
from spinsmith_kernels.mrf.recon.state import Convergence, Volumes
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.recon.volume.three_planes import ThreePlanes
from spinsmith_kernels.mrf.tissues import TIMES
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.mrf.recon.comparison import Comparison

_OUTLINES = (
    *("#00e5ff", "#ff4fd8", "#ffe600", "#ffffff", "#ff3b30", "#5dff5d"),
    *("#ff9f1c", "#b18cff", "#4d8dff", "#ffc2c2", "#00b894", "#a0a0a0"),
)
"""They are brighter than the maps, and so many can be told apart."""


@dataclass(frozen=True)
class View:
    """What is drawn: some slices, or three `planes` through a volume."""

    planes: ThreePlanes | None

    @classmethod
    def of(cls, inside: BoolArray, data: Recording) -> Self:
        return cls(ThreePlanes.of(inside, tuple(data.voxel)) if isinstance(data, Volume) else None)

    @property
    def labels(self) -> list[str]:
        return self.planes.labels if self.planes else []

    def cut(self, volume: NDArray[Any]) -> NDArray[Any]:
        return self.planes(volume) if self.planes else volume


def label_of(text: str, width: int, lines: int = 1) -> str:
    """A user's text as a label. What is too long loses its middle, since names often differ at their ends."""
    text, room = "".join(letter if letter.isprintable() else " " for letter in text), width * lines
    if len(text) > room:
        text = f"{text[: (room - 1) // 2]}…{text[-(room // 2) :]}"
    parts = textwrap.wrap(text, width)
    return literal(
        "\n".join(parts if len(parts) <= lines else (text[at : at + width] for at in range(0, room, width)))
    )


def maps_picture(volumes: Volumes, view: View, ranges: Ranges) -> Picture:
    """T1, T2, the density, and the other maps of the object."""
    panels = drawn_maps(volumes, main_maps(volumes), labels=view.labels, ranges=ranges)
    axes = (
        "In the first row, x runs down and y across. In the others, z runs up."
        if view.planes
        else "The first image axis runs down."
    )
    caption = (
        f"{axes} T1 and T2 have the consensus colours, Lipari and Navia. Where colour_ranges sets no scale, it spans "
        "the 1st to 99th percentile of the object, and a wide one is logarithmic. Air is black here, but keeps its "
        "values in the files."
    )
    return Picture("maps", "Maps", caption, panels.figure)


def regions_picture(volumes: Volumes, regions: Mapping[str, BoolArray], ranges: Ranges) -> Picture:
    """T1 and T2 with the outlines of regions that have voxels in the object, in the slices that show most of them."""
    inside = volumes["foreground"]
    areas = np.array([(mask & inside).sum(axis=(1, 2)) for mask in regions.values()])
    slices: list[int] = []
    while len(slices) < MOST_SLICES and (unseen := areas[~areas[:, slices].any(axis=1)]).size:
        slices = sorted([*slices, int(np.sum(unseen / unseen.max(axis=1, keepdims=True), axis=0).argmax())])
    shown = {name: volumes[name][slices] for name in (*TIMES, "foreground")}
    panels = drawn_maps(shown, TIMES, 1, [f"Slice {index}" for index in slices], ranges)
    keys = {}
    for (name, mask), colour, area in zip(regions.items(), itertools.cycle(_OUTLINES), areas, strict=False):
        if area[slices].any():
            panels.outline(mask[slices] & shown["foreground"], colour)
            keys[name] = Patch(facecolor=colour, edgecolor="black", linewidth=0.6)
    named = list(keys)[: len(_OUTLINES)]
    handles, labels = [keys[name] for name in named], [label_of(name, 34) for name in named]
    panels.figure.legend(handles, labels, loc="upper left", bbox_to_anchor=(0.67, 0.97), labelspacing=0.3)
    caption = "Each outline holds the voxels that were counted: those of the object, after any erosion."
    caption += f" This is slice {slices[0]}." * (len(slices) == 1 < len(inside))
    caption += f" The key has the first {len(named)} of {len(regions)} regions." * (len(named) < len(regions))
    return Picture("regions", "Your regions", caption, panels.figure)


def image_picture(images: Float32Array) -> Picture:
    """The plain image of a scan that cannot measure T1 and T2."""
    panels = MapPanels(2, images.shape)
    shown = images / (np.percentile(images, 99.5) or 1.0)
    panels.add("Magnitude, over that of its bright parts", shown, "gray", Normalize(0, 1), "max")
    caption = (
        "All readouts together, with no signal model; the first image axis runs down. If the object is sharp here "
        "and has its true shape, the data and the trajectory were read rightly."
    )
    return Picture("image", "Plain image", caption, panels.figure)


def deviations_picture(volumes: Lazy[NDArray[Any]], view: View) -> Picture:
    """The standard deviations of the fit."""

    def share(name: str) -> NDArray[Any]:
        return np.asarray(volumes[f"{name}_sd"] / np.maximum(volumes[name], 1e-9))

    shares = Lazy({f"{name}_sd": partial(share, name) for name in TIMES})
    panels = drawn_maps(
        volumes | shares,
        [name for name in LOOKS if name.endswith("_sd") and name in volumes],
        labels=view.labels,
    )
    caption = (
        "How far noise and aliasing scatter each voxel's value. Voxels that mix tissues are further off than this, "
        "and so is every voxel if the scan differs from what the fit assumed."
    )
    return Picture("uncertainty", "Standard deviations", caption, panels.figure)


def trust_picture(volumes: Volumes, ends: dict[tuple[str, str], BoolArray], view: View) -> Picture:
    """Each voxel's misfit, any fields, and the voxels at the dictionary's edge."""
    panels = drawn_maps(
        volumes,
        [name for name in ("b1", "b0_hz", "off_resonance", "misfit") if name in volumes],
        1,
        view.labels,
    )
    states = volumes["foreground"].astype(np.int8)
    for (side, _), mask in ends.items():
        states[mask] = 2 if side == "least" else 3
    colours_of_states = ListedColormap(["black", "#55585e", "#4db3ff", "#ff7a45"])
    bar = panels.add("Dictionary's edge", states, colours_of_states, Normalize(-0.5, 3.5))
    bar.set_ticks(range(4), labels=["air", "no", "low", "high"])
    caption = (
        "The misfit is the share of a voxel's series that its fingerprint does not explain. Noise makes it even; "
        "where it stands out, tissues mix or the model fails. At the dictionary's edge a value is only a bound."
    )
    return Picture("misfit", "Where to trust the maps", caption, panels.figure)


def errors_picture(comparison: Comparison, view: View) -> Picture:
    """The found maps less the true ones."""
    inside = view.cut(comparison.truth["proton_density"] > 0)
    panels = MapPanels(len(comparison.truth), inside.shape, view.labels)
    for name, truth in comparison.truth.items():
        errors = np.ma.masked_array(
            100 * (view.cut(comparison.found[name]) / np.where(inside, view.cut(truth), 1) - 1), ~inside
        )
        reach = max(float(np.percentile(np.abs(errors.compressed()), 95)), 1.0)
        title = LOOKS[name.removesuffix("_ms")][0].removesuffix(", ms") + " error, %"
        colours = mpl.colormaps["RdBu_r"].with_extremes(bad="#d5d7db")
        panels.add(title, errors, colours, Normalize(-reach, reach), "both")
    caption = (
        "Found less true, as a share of the truth; each scale holds 95% of the voxels. The proton density is "
        "first fitted to the truth by one factor. Ripples at borders come from unsampled k-space. "
        "The NMSE is relative to the truth's variance, so it is large for a map that hardly varies."
    )
    return Picture("errors", "Errors", caption, panels.figure)


def convergence_picture(histories: list[Convergence], tolerances: list[float]) -> Picture:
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
        low, high = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(color=BASELINE, alpha=0.2)
    caption = (
        "The misfit is that of the series before it is matched, density-weighted and relative to the data. "
        "It should level off at the noise. The iteration stops when the change falls to the tolerance."
    )
    return Picture("convergence", "Convergence", caption, figure)
