"""The pictures of a fingerprinting report."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import BASELINE, RESULT, colour_map, new_figure
from spinsmith_kernels.mrf import Model, Schedule, Score
from spinsmith_kernels.mrf.scan.figures import schedule_figure
from spinsmith_workers.framework.report import Picture

_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")
_MAP_MARGINS: dict[str, Any] = {
    "left": 0.015,
    "right": 0.985,
    "bottom": 0.13,
    "top": 0.92,
    "wspace": 0.05,
    "hspace": 0.08,
}
"""A report has up to four such figures, and an automatic layout would double their time."""


def schedule_picture(label: str, schedule: Schedule, standard: Schedule) -> Picture:
    """Flip angles, TRs and any RF phases against the pulse number."""
    figure = schedule_figure({"Standard": standard, label: schedule})
    caption = f"The TRs add up to {schedule.duration:.2f} s, and the standard schedule's to {standard.duration:.2f} s."
    return Picture("schedule", "Schedule", caption, figure)


def convergence_picture(history: FloatArray, exact_cost: float, standard_cost: float, unit: str) -> Picture:
    """The search's best cost against the evaluations spent."""
    figure = new_figure(3.0)
    panel = figure.subplots()
    panel.step(*history.T, where="post", color=RESULT, label="Best so far, by the fast model")
    panel.plot(
        history[-1, 0], exact_cost, "o", color=RESULT, label="Result, by the exact model", clip_on=False
    )
    panel.axhline(standard_cost, color=BASELINE, linestyle="--", label="Standard schedule")
    panel.set(xlabel="Evaluations", ylabel=f"Cost ({unit})", yscale="log", xlim=(0, None))
    panel.yaxis.set(major_locator=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), major_formatter=_PLAIN)
    panel.yaxis.set_minor_formatter(NullFormatter())
    panel.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    caption = "The dot should sit on the end of the line: then the search was not misled by its fast model."
    return Picture("convergence", "Convergence", caption, figure)


def maps_picture(axis: int, label: str, model: Model, score: Score, standard: Score) -> Picture:
    """Simulated maps of T1 (`axis` 0) or T2 (1) and their errors, beside the standard schedule's."""
    name = ("T1", "T2")[axis]
    caption = (
        "The scan is simulated with one arm after each pulse, gridded and matched. "
        "It has no noise, so these errors come from aliasing alone."
    )
    figure = maps_figure(axis, label, model, score.maps, standard.maps)
    return Picture(f"{name.lower()}_maps", f"{name} maps by the matched filter", caption, figure)


def maps_figure(axis: int, label: str, model: Model, own: NDArray[Any], standard: NDArray[Any]) -> Figure:
    """The truth, two schedules' maps (2, rows, columns) in seconds, and their errors."""
    name, phantom = ("T1", "T2")[axis], model.phantom
    truth = np.full(phantom.labels.shape, np.nan)
    for tissue, times in zip(phantom.tissues, model.truth, strict=True):
        truth[phantom.labels == tissue.label] = 1000 * times[axis]
    rows, across = (slice(max(found.min() - 2, 0), found.max() + 3) for found in np.nonzero(truth > 0))
    truth = truth[rows, across]
    maps = [np.where(truth > 0, 1000 * each[axis][rows, across], np.nan) for each in (own, standard)]
    figure = new_figure(3.6, layout=None)
    grid = figure.add_gridspec(2, 5, height_ratios=(20, 1), **_MAP_MARGINS)
    panels = [figure.add_subplot(grid[0, column], xticks=[], yticks=[]) for column in range(5)]
    norm = LogNorm(np.nanmin(truth) / 2, np.nanmax(truth) * 1.1)
    colours = colour_map(("lipari", "navia")[axis])
    for panel, title, values in zip(panels, ("Truth", label, "Standard"), (truth, *maps), strict=False):
        image = panel.imshow(values, cmap=colours, norm=norm)
        panel.set_title(title)
    bar = figure.colorbar(
        image, figure.add_subplot(grid[1, :3]), orientation="horizontal", label=f"{name} (ms)", format=_PLAIN
    )
    bar.ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    colours = colormaps["RdBu_r"].with_extremes(bad="0.85")
    for panel, title, values in zip(panels[3:], (label, "Standard"), maps, strict=True):
        image = panel.imshow(100 * (values / truth - 1), cmap=colours, vmin=-40, vmax=40)
        panel.set_title(f"{title}: error")
    figure.colorbar(
        image, figure.add_subplot(grid[1, 3:]), orientation="horizontal", label="Error (%)", extend="both"
    )
    for panel in panels:
        panel.set_axis_off()
    return figure


def directions_picture(
    label: str, directions: list[float], costs: list[float], standard: list[float]
) -> Picture:
    """The cost at each phase direction."""
    figure = new_figure(2.8)
    panel = figure.subplots()
    places = np.arange(len(directions))
    for offset, title, values, colour in (-0.2, label, costs, RESULT), (0.2, "Standard", standard, BASELINE):
        heights = np.where(np.isfinite(values), values, np.nan)
        panel.bar_label(panel.bar(places + offset, heights, 0.38, color=colour, label=title), fmt="%.0f")
    panel.set_xticks(places, [f"{direction:g}°" for direction in directions])
    panel.set(xlabel="Direction of the object's phase", ylabel="Cost (ms √s)")
    panel.margins(y=0.1)
    panel.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    caption = (
        "The phase of a real scan runs in any direction. Trust a schedule whose cost is low in all four."
    )
    return Picture("directions", "Cost at four phase directions", caption, figure)
