"""The exported images, as a viewer first shows them."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from spinsmith_kernels.mrf.recon.figures import MapPanels
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.mrf.map_export.dicom import screen_order
from spinsmith_workers.kinds.mrf.map_export.images import ExportedImage, ExportedImages

_COLUMNS, _ROWS = 3, 3
"""More would be too small to read."""
_MARGIN = 4
"""Voxels of air that are shown round the object."""
_MOST_STRETCH = 8
"""Of a pixel that is not square. It bounds the size of the picture."""
_SIDES = ("right", "left"), ("front", "back"), ("feet", "head")
"""At the low and the high end of each of DICOM's axes."""


def pictures(images: ExportedImages) -> list[Picture]:
    """The three main maps, and any synthetic images."""
    view = "The first image axis runs down."
    if images.source.is_placed:
        _, down, across = screen_order(images.source).steps
        top, right = (_SIDES[axis := np.abs(way).argmax()][int(way[axis] > 0)] for way in (-down, across))
        view = f"The subject's {top} is at the top, and the subject's {right} on the right."
    caption = f"As a DICOM viewer first shows them, in their stored windows, and cut to the object. {view}"
    drawn = [Picture("maps", "Maps", caption, _panels(images, images.maps[:_COLUMNS]).figure)]
    if images.synthetic:
        caption = (
            "These were computed from the maps, and not acquired. A voxel that mixes fluid with tissue has times "
            "between theirs, so FLAIR shows a bright rim there that a real scan would not."
        )
        drawn.append(
            Picture("synthetic", "Synthetic images", caption, _panels(images, images.synthetic).figure)
        )
    return drawn


def _panels(images: ExportedImages, shown: list[ExportedImage]) -> MapPanels:
    order = screen_order(images.source)
    inside = order(images.inside if images.inside.any() else ~images.inside)
    filled, rows, columns = (np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    slices = np.unique(filled[((np.arange(_ROWS) + 0.5) / _ROWS * len(filled)).astype(int)])
    cut: Any = slices, *(slice(max(each[0] - _MARGIN, 0), each[-1] + 1 + _MARGIN) for each in (rows, columns))
    # The panels have square pixels.
    _, height, width = inside[cut].shape
    sides = np.linalg.norm(order.steps[1:], axis=1)
    down, across = (
        (np.arange(round(count * step)) / step).astype(int)
        for count, step in zip((height, width), np.minimum(sides / sides.min(), _MOST_STRETCH), strict=True)
    )
    panels = MapPanels(_COLUMNS, (len(slices), len(down), len(across)), [f"Image {n + 1}" for n in slices])
    for image in shown:
        values, window = image.for_dicom()
        title = image.kind.title + ("" if image.kind.unit == "arbitrary" else f", {image.kind.unit}")
        bar = panels.add(title, order(values)[cut][:, down][:, :, across], "gray", Normalize(*window), "max")
        bar.set_ticks(MaxNLocator(4))
        bar.formatter = StrMethodFormatter("{x:g}")
    return panels
