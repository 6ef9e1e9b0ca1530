"""The figures that the transmit reports share.

A campaign draws thousands of them, so they use few axes, few ticks and no layout engine.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.figures import BASELINE, LIMIT, RESULT, WIDTH_INCHES, literal, new_figure
from spinsmith_kernels.ptx.figures import few_ticks, polar_plot
from spinsmith_kernels.pulse.analysis.check import Check
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.ptx.sections.b1_region import Region

_MAX_PLANES = 6
_SCALE_INCHES = 1.0
_WORST_SHOWN = 5


def plot_axes(figure: Figure, box: tuple[float, float, float, float], x_label: str, y_label: str) -> Axes:
    """Axes at a fixed place, with few ticks."""
    axes = figure.add_axes(box, xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(few_ticks())
    axes.yaxis.set_major_locator(few_ticks())
    return axes


def map_pictures(
    regions: list[Region],
    rows: dict[str, list[FloatArray]],
    label: str,
    span: tuple[float, float],
    caption: str,
    axis: int = 2,
    whole: bool = False,
) -> list[Picture]:
    """Each row's images, one for each region, in up to six planes across `axis`; none for voxel lists.

    A `span` of values that does not start at zero has the target in its middle, where the colours diverge.
    If `whole`, all planes of a region are alike, so one is shown.
    """
    planes = _planes(regions, axis, whole)
    if not planes:
        return []
    panels = [[images[subject][cut] for subject, cut, _ in planes] for images in rows.values()]
    titles, sides = [title for *_, title in planes], list(rows)
    if len(planes) == 1:
        panels, titles, sides = [[row[0] for row in panels]], sides, []
    height, width = np.max([panel.shape for panel in panels[0]], axis=0) * 21 // 20 + 1
    mosaic = np.full((len(panels) * height, len(titles) * width), np.nan)
    for row, column in np.ndindex(len(panels), len(titles)):
        panel = panels[row][column]
        upper = row * height + (height - panel.shape[0]) // 2
        left = column * width + (width - panel.shape[1]) // 2
        mosaic[upper : upper + panel.shape[0], left : left + panel.shape[1]] = panel
    room = WIDTH_INCHES - _SCALE_INCHES - 0.5
    inches = float(np.clip(room * mosaic.shape[0] / mosaic.shape[1], 1.8, 1.2 + 2 * len(panels))) + 0.5
    figure = new_figure(inches, layout=None)
    filled = min(room, (inches - 0.5) * mosaic.shape[1] / mosaic.shape[0]) / WIDTH_INCHES
    margin = 0.04 + (room / WIDTH_INCHES - filled) / 2
    axes = figure.add_axes((margin, 0.1 / inches, filled, 1 - 0.5 / inches))
    axes.set_axis_off()
    image = axes.imshow(mosaic, vmin=span[0], vmax=span[1], cmap="coolwarm" if span[0] else "viridis")
    for column, title in enumerate(titles):
        axes.text((column + 0.5) * width, -0.5, literal(title), ha="center", va="bottom")
    for row, side in enumerate(sides):
        axes.text(-0.5, (row + 0.5) * height, side, ha="right", va="center", rotation=90)
    scale = figure.add_axes((margin + filled + 0.02, 0.12, 0.015, 0.72))
    figure.colorbar(image, cax=scale, label=label, ticks=few_ticks())
    return [Picture("maps", "Maps", caption, figure)]


def summary_picture(
    before: FloatArray, after: FloatArray, label: str, weights: ComplexArray, costs: FloatArray, caption: str
) -> Picture:
    """The histogram, the weights (sets, channels) on a polar plot, and the cost at which each start ended."""
    figure = new_figure(3.2, layout=None)
    axes = plot_axes(figure, (0.065, 0.16, 0.26, 0.74), label, "Voxels (%)")
    edges = np.linspace(0, 1.1 * max(np.percentile(before, 99.5), np.percentile(after, 99.5), 1e-9), 61)
    for field, name, colour in (before, "Before", BASELINE), (after, "After", RESULT):
        counts = np.histogram(np.minimum(field, edges[-1]), edges)[0]
        axes.stairs(100 * counts / len(field), edges, fill=True, alpha=0.7, color=colour, label=name)
    axes.legend(loc="upper left", handlelength=1)

    polar_plot(figure.add_axes((0.37, 0.04, 0.272, 0.85)), weights)
    figure.text(0.5, 0.95, "Weights", ha="center")

    if costs.size:
        axes = plot_axes(figure, (0.73, 0.16, 0.255, 0.74), "Starts, best first (%)", "Cost over the best")
        ratios = np.sort(np.ravel(costs / np.maximum(costs.min(axis=-1, keepdims=True), 1e-300)))
        if ratios[-1] > _WORST_SHOWN:
            ratios = np.minimum(ratios, _WORST_SHOWN)
            axes.set_ylabel(f"Cost over the best, cut off at {_WORST_SHOWN}")
        axes.plot(100 * (np.arange(ratios.size) + 0.5) / ratios.size, ratios, ".", color=RESULT)
        span = max(ratios[-1] - 1, 0.05)
        axes.set(xlim=(0, 100), ylim=(1 - 0.05 * span, 1 + 1.05 * span))
    return Picture("summary", "Histogram, weights and starts", caption, figure)


def limit_pictures(used: list[Check]) -> list[Picture]:
    """A bar for each limit, if there are any."""
    if not used:
        return []
    inches = 0.65 + 0.32 * len(used)
    figure = new_figure(inches, layout=None)
    axes = plot_axes(figure, (0.19, 0.5 / inches, 0.78, 1 - 0.6 / inches), "Share of the limit (%)", "")
    shares = [100 * use.ratio for use in used]
    axes.barh(range(len(used)), shares, 0.65, color=RESULT)
    axes.set_yticks(range(len(used)), [use.name for use in used])
    axes.axvline(100, color=LIMIT)
    axes.set(xlim=(0, max(105, *shares)), xticks=[0, 25, 50, 75, 100], ylim=(len(used) - 0.5, -0.5))
    caption = "A bar that reaches the red line is a limit that holds the design back."
    return [Picture("limits", "Use of the limits", caption, figure)]


def _planes(regions: list[Region], axis: int, whole: bool) -> list[tuple[int, tuple[Any, ...], str]]:
    """Which region, which part of its grid, and what title."""
    shown = [(index, region) for index, region in enumerate(regions) if region.mask.ndim > 1][:_MAX_PLANES]
    planes = []
    for index, region in shown:
        places = np.argwhere(region.mask)
        box: list[Any] = [
            slice(low, high + 1) for low, high in zip(places.min(0), places.max(0), strict=True)
        ]
        name = region.name[:18]
        if region.mask.ndim == 2:
            planes.append((index, tuple(box), name))
            continue
        across = region.mask.shape.index(1) if 1 in region.mask.shape else axis
        filled = np.unique(places[:, across])
        count = 1 if whole else min(len(filled), _MAX_PLANES // len(shown))
        for level in filled[(2 * np.arange(count) + 1) * len(filled) // (2 * count)]:
            box[across] = level
            planes.append(
                (index, tuple(box), name if whole else f"{name}\nslice {level}" if name else f"Slice {level}")
            )
    return planes
