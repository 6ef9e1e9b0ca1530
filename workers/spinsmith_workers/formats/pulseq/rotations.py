"""Adds Pulseq's extension `ROTATIONS`, which PyPulseq 1.5.0 cannot write, to a file that it wrote."""

import itertools

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.formats.pulseq.text import signed, unsigned_lines

_ADC, _EXTENSION = 6, 7
"""The columns of a block."""


def with_rotations(content: bytes, quaternions: FloatArray, skipped: int) -> bytes:
    """A file of version 1.5 in which each readout, after the first so many, has the next rotation."""
    lines = unsigned_lines(content, revision=1)  # The extension came with 1.5.1.
    if "[EXTENSIONS]" not in lines:
        at = lines.index("[SHAPES]") - 1
        lines[at:at] = ["# id type ref next_id", "[EXTENSIONS]", ""]
    kind = 1 + max((int(line.split()[2]) for line in lines if line.startswith("extension ")), default=0)
    links = _rows(lines, "[EXTENSIONS]")
    first = 1 + max((int(lines[at].split()[0]) for at in links), default=0)
    readouts = [at for at in _rows(lines, "[BLOCKS]") if lines[at].split()[_ADC] != "0"][skipped:]
    added, turns = [], []
    for number, (at, quaternion) in enumerate(zip(readouts, quaternions.tolist(), strict=True)):
        row = lines[at].split()
        added.append(f"{first + number} {kind} {number + 1} {row[_EXTENSION]}")
        turns.append(" ".join([str(number + 1), *(f"{value:.9f}" for value in quaternion)]))
        lines[at] = " ".join([*row[:_EXTENSION], str(first + number)])
    lines[links.stop : links.stop] = added
    at = lines.index("[SHAPES]") - 1
    lines[at:at] = ["# id scalar x y z", f"extension ROTATIONS {kind}", *turns, ""]
    return signed(lines)


def _rows(lines: list[str], section: str) -> range:
    start = lines.index(section) + 1
    return range(start, next(at for at in itertools.count(start) if not lines[at].strip()))
