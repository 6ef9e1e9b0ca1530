"""The colours of maps, among them the consensus ones for T1 and T2: Lipari and Navia."""

from importlib import metadata
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import ListedColormap


def colour_map(name: str) -> Any:
    """With black for air. Importing cmcrameri would load pyplot and all its tables, so only the one is read."""
    if name in mpl.colormaps:
        return mpl.colormaps[name].with_extremes(bad="black")
    table = metadata.distribution("cmcrameri").locate_file(f"cmcrameri/cmaps/{name}.txt")
    return ListedColormap(np.loadtxt(str(table))).with_extremes(bad="black")
