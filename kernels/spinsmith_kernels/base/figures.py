"""The look that all figures share. They are made without pyplot, so they hold no global state."""

import io
from collections.abc import Callable
from importlib import metadata
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

RESULT, BASELINE, LIMIT = "#1f6fb2", "#8a8f98", "#c8412d"
SERIES = [RESULT, "#e08a1e", "#2f9e6e", "#8e5bb5", LIMIT, "#17a5b8", "#b5892b", BASELINE]
WIDTH_INCHES = 10.0

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={SERIES})",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "image.interpolation": "nearest",
}


def new_figure(height_inches: float, layout: str | None = "constrained") -> Figure:
    """An empty figure of the report's width. With no `layout` it draws in half the time."""
    mpl.rcParams.update(_STYLE)
    figure = _ShownFigure(figsize=(WIDTH_INCHES, height_inches), dpi=100)
    figure.set_layout_engine(layout)  # type: ignore[arg-type]
    return figure


def literal(text: str) -> str:
    """A user's text as a label, with no part of it read as a formula."""
    return text.replace("$", r"\$")


def colour_map(name: str) -> Any:
    """Matplotlib's, or the consensus ones for T1 and T2, with black for air. Importing cmcrameri would load pyplot."""
    if name in mpl.colormaps:
        return mpl.colormaps[name].with_extremes(bad="black")
    table = metadata.distribution("cmcrameri").locate_file(f"cmcrameri/cmaps/{name}.txt")
    return ListedColormap(np.loadtxt(str(table))).with_extremes(bad="black")


def shown(draw: Callable[[], Figure]) -> Figure:
    """A figure for a caller of the library, whose own style it leaves as it was."""
    with mpl.rc_context():
        return draw()


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows only pyplot's figures by itself."""
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()
