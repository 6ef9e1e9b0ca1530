"""What a file holds, so that its user can tell which array is which."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats import array_keys, array_layout, read_array
from spinsmith_workers.formats.large_file import LARGE_BYTES, LargeFile

_MOST_ARRAYS = 100
_READING_S = 5
"""The arrays that are not reached in this time are listed by their names alone."""
_IMAGE_SIDE, _LINE_POINTS = 64, 200
_MOST_COLUMNS = 3
"""An array that is no wider is drawn as a curve."""


@dataclass(frozen=True)
class Content:
    """An array, with a small picture of it: one row of values from 0 to 255 for a curve, or an image's rows."""

    key: str | None
    shape: list[int] | None = None
    is_complex: bool = False
    extremes: list[float] = field(default_factory=list)
    """Of the finite values, or of their magnitudes if they are complex."""
    picture: list[list[int]] = field(default_factory=list)
    fault: str | None = None


def contents(name: str, data: bytes | LargeFile, header: bytes | None) -> list[Content]:
    """The arrays of a file, or a `ValueError`. Only BART's `.cfl` has a `header`."""
    deadline = time.monotonic() + _READING_S
    found: list[Content] = []
    for key in array_keys(name, data)[:_MOST_ARRAYS]:
        try:
            if isinstance(data, LargeFile) and (unread := _by_header(name, data, key, header)):
                found.append(unread)
                continue
            in_time = not found or time.monotonic() < deadline
            found.append(
                _described(key, read_array(name, data, key, header=header)) if in_time else Content(key)
            )
        except ValueError as error:
            found.append(Content(key, fault=str(error)))
    return found


def _by_header(name: str, data: LargeFile, key: str | None, header: bytes | None) -> Content | None:
    """None for an array that is small enough to read."""
    if (layout := array_layout(name, data, key, header=header)) is None:
        return Content(key)
    is_large = math.prod(layout.shape) * layout.dtype.itemsize >= LARGE_BYTES
    return Content(key, list(layout.shape), layout.dtype.kind == "c") if is_large else None


def _described(key: str | None, values: NDArray[Any]) -> Content:
    content = Content(key, list(values.shape), bool(np.iscomplexobj(values)))
    with np.errstate(all="ignore"):
        real = np.abs(values) if content.is_complex else values
        finite = np.isfinite(real)
        if not finite.any():
            return content
        some = real.flat[finite.argmax()]
        extremes = [float(extreme(real, where=finite, initial=some)) for extreme in (np.min, np.max)]
        return replace(content, extremes=extremes, picture=_picture(real.squeeze()) if real.size > 1 else [])


def _picture(values: NDArray[Any]) -> list[list[int]]:
    """The middle slice along the two longest axes."""
    longest = sorted(range(values.ndim), key=lambda axis: -values.shape[axis])
    kept = longest[:2] if values.ndim > 1 and values.shape[longest[1]] > _MOST_COLUMNS else longest[:1]
    points = _IMAGE_SIDE if kept[1:] else _LINE_POINTS
    index = (
        slice(None, None, -(-n // points)) if axis in kept else n // 2 for axis, n in enumerate(values.shape)
    )
    shown = np.nan_to_num(np.atleast_2d(values[tuple(index)]).astype(float), posinf=0, neginf=0)
    scaled = np.nan_to_num((shown - shown.min()) / np.ptp(shown), nan=0.5)
    rows: list[list[int]] = np.rint(255 * scaled).astype(int).tolist()
    return rows
