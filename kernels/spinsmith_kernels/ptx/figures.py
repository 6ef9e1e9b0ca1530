"""A shim as a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.figures import BASELINE, new_figure


def shim_figure(field: FloatArray, weights: ComplexArray) -> Figure:
    """The weights, and the field's magnitude: as an image, or for a list of voxels as a histogram."""
    figure = new_figure(3.6)
    left, right = figure.subplots(1, 2)
    polar_plot(left, weights[None])
    left.set(title="Weights", aspect="equal")
    if field.ndim == 1:
        right.hist(field[np.isfinite(field)], 50)
        right.set(xlabel="|B1|", ylabel="Voxels")
    else:
        image = right.imshow(np.atleast_3d(field)[..., np.atleast_3d(field).shape[2] // 2], vmin=0)
        right.set(title="|B1|", xticks=[], yticks=[])
        figure.colorbar(image)
    return figure


def polar_plot(axes: Axes, weights: ComplexArray) -> None:
    """Drawn by hand, as Matplotlib's polar axes take as long as the rest of the figure."""
    sizes, circle = np.abs(weights), np.exp(1j * np.linspace(0, 2 * np.pi, 129))
    rings = np.asarray(few_ticks(3).tick_values(0, sizes.max() or 1))[1:]
    rim, compass = rings[-1], 1j ** np.arange(4)
    parts = [*np.outer(rings, circle), [-rim, rim], [-1j * rim, 1j * rim]]
    grid = np.concatenate([np.append(part, np.nan) for part in parts])
    axes.plot(grid.real, grid.imag, color=BASELINE, linewidth=0.7, zorder=0)
    style: dict[str, Any] = {"fontsize": 8, "color": BASELINE, "va": "center"}
    for quarter, place in enumerate(rim * compass * [1.11, 1.09, 1.16, 1.09]):
        axes.text(place.real, place.imag, f"{90 * quarter}°", ha="center", **style)
    axes.text(0.5 * rim, -1.09 * rim, f"rings of {rings[0]:g}", ha="left", **style)
    colours = np.arange(weights.size) % weights.shape[1] % 10  # Flat, as rows of 3 or 4 would pass for RGB.
    size = 28 if len(weights) < 6 else 10
    axes.scatter(
        weights.real.ravel(), weights.imag.ravel(), s=size, c=colours, cmap="tab10", vmin=-0.5, vmax=9.5
    )
    for channel, row in enumerate(sizes.argmax(axis=0)[:32]):
        place = weights[row, channel] + rim * (0.05 + 0.04j)
        axes.text(place.real, place.imag, str(channel + 1), fontsize=8)
    axes.set(xlim=(-1.2 * rim, 1.2 * rim), ylim=(-1.2 * rim, 1.2 * rim))
    axes.set_axis_off()


def few_ticks(most: int = 5) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10])
