"""Adds Pulseq's extension `RF_SHIMS`, which PyPulseq 1.5.0 cannot write, to a file that it wrote."""

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.pulseq.text import MAX_LINE, signed, unsigned_lines

_OPENING = len("1024 20")
"""A row begins with its number and its count of channels."""
_FEWEST_DECIMALS, _MOST_DECIMALS = 3, 9
"""The first is as many as a console takes."""
_BESIDE_DECIMALS = len(" 0.")
MAX_SHIM_CHANNELS = (MAX_LINE - _OPENING) // (2 * (_BESIDE_DECIMALS + _FEWEST_DECIMALS))
"""A shim is one line, so more channels leave fewer digits for each."""


def _row(shim: NDArray[np.complex128]) -> str:
    decimals = min((MAX_LINE - _OPENING) // (2 * len(shim)) - _BESIDE_DECIMALS, _MOST_DECIMALS)
    pairs = np.column_stack([np.abs(shim), np.angle(shim) % (2 * np.pi)])
    return " ".join(f"{value:.{decimals}f}" for value in pairs.ravel())


def from_row(values: tuple[float, ...]) -> NDArray[np.complex128]:
    """The shim of each channel's magnitude and phase in turn."""
    return np.asarray(np.array(values[::2]) * np.exp(1j * np.array(values[1::2])))


def as_written(shim: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """A shim of unit norm, with the digits that its line has room for."""
    return from_row(tuple(map(float, _row(shim).split())))


def with_rf_shims(content: bytes, shims: dict[int, NDArray[np.complex128]]) -> bytes:
    """A file of version 1.5 that has no extensions, with a shim of unit norm on each of these blocks."""
    lines = unsigned_lines(content, revision=1)  # The extension came with 1.5.1.
    links, rows = [], []
    for number, (block, shim) in enumerate(shims.items(), start=1):
        at = lines.index("[BLOCKS]") + block
        lines[at] = f"{lines[at].rsplit(maxsplit=1)[0]} {number:2d}"
        links.append(f"{number} 1 {number} 0")
        rows.append(f"{number} {len(shim)} {_row(shim)}")
    at = lines.index("[SHAPES]") - 1
    lines[at:at] = [
        *("# id type ref next_id", "[EXTENSIONS]", *links, ""),
        *("# id channels magnitude_1 phase_1 magnitude_2 phase_2 ...", "extension RF_SHIMS 1", *rows, ""),
    ]
    return signed(lines)
