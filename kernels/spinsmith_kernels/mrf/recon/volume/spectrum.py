"""The padded spectrum of a volume's coefficient images, with the coefficients of each point in one cell.

A cell is one line of the cache, and all eight coefficients share each step of the transform and of the gridding.
"""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, IntArray, aligned_zeros
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.base.narrow import WIDTH, load
from spinsmith_kernels.base.simd import aligned, store
from spinsmith_kernels.mrf.recon.line_transform import (
    CELL,
    START,
    LineTransform,
    backward,
    forward,
    store_turned,
    transform_length,
)

_PADDING = 1.25
"""With the gridding's four points, less would alias the image's rim by over 1%."""
SPARE = 4
"""Cells beyond the end of each axis. They repeat its first ones, so that no sample wraps round. With four, the 64
cells round a sample also fall into as many sets of the cache."""
_LINES_AT_ONCE = cast(int, np.int64(8))
"""Neighbours in memory. One line alone would take one cell from each page."""
_FORWARD, _ADJOINT = cast(bool, np.False_), cast(bool, np.True_)
"""Literals would have Numba compile a kernel for each."""

Line = tuple[Complex64Array, Complex64Array, IntArray, Complex64Array]
"""A `LineTransform`, and the phase of each of its outputs that puts the image's centre at the origin."""


def grid_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The points of the spectrum of images of this shape."""
    return tuple(transform_length(int(np.ceil(_PADDING * side))) for side in shape)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """`cells` (planes, rows, columns, CELL), each axis with its `SPARE` ones."""

    cells: Float32Array
    lines: tuple[Line, Line, Line]

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Self:
        """An empty one, for images of this shape."""
        (planes, rows, columns), lines = grid_shape(shape), []
        for side, points in zip(shape, (planes, rows, columns), strict=True):
            line = LineTransform.of(side, points)
            turns = np.exp(2j * np.pi * line.frequencies * (side // 2) / points).astype(np.complex64)
            lines.append((line.first, line.twiddles, line.frequencies, turns))
        return cls(
            aligned_zeros(planes + SPARE, rows + SPARE, columns + SPARE, CELL), (lines[0], lines[1], lines[2])
        )

    def fill(self, images: Complex64Array, first: int, factor: Complex64Array, start: int) -> None:
        """Take up to eight coefficients from the `first` on, times `factor`, as the planes from `start` on."""
        _fill(images, first, factor, self.cells[start : start + len(images)], *self.lines[1:])

    def transform(self) -> None:
        """Finish the transform, once all planes have been filled."""
        _across_planes(self.cells, self.lines[0], False)
        repeat_ends(self.cells)

    def read(self, out: Complex64Array, first: int, factor: Complex64Array) -> None:
        """The adjoint of `fill` and `transform`, for all planes. It spoils the cells."""
        fold_ends(self.cells)
        _across_planes(self.cells, self.lines[0], True)
        _drain(self.cells, *self.lines[1:], factor, out, first)


def repeat_ends(cells: Float32Array) -> None:
    """Fill the spare cells."""
    for line in (np.moveaxis(cells, axis, 0) for axis in (2, 1, 0)):
        line[-SPARE:] = line[:SPARE]


def fold_ends(cells: Float32Array) -> None:
    """The adjoint of `repeat_ends`."""
    for line in (np.moveaxis(cells, axis, 0) for axis in (0, 1, 2)):
        line[:SPARE] += line[-SPARE:]


@kernel
def _along(
    cells: Float32Array, start: int, step: int, count: int, line: Line, is_adjoint: bool, spare: Float32Array
) -> None:
    """Transform `count` lines in place, which lie side by side from `start` on, with their cells `step` apart."""
    first, twiddles, frequencies, turns = line
    length, points = first.shape[1], len(frequencies)
    pitch = (points + 1) * CELL
    held, done = spare[: count * pitch], spare[count * pitch :]
    if is_adjoint:
        for j in range(points):
            at, turn = start + frequencies[j] * step, turns[j].conjugate()
            for n in range(count):
                real, imag = load(cells, at + n * CELL), load(cells, at + n * CELL + WIDTH)
                store_turned(held, n * pitch + j * CELL, real, imag, turn)
        for n in range(count):
            backward(held, n * pitch, first, twiddles, done, n * pitch)
        for j in range(length):
            for n in range(count):
                for part in 0, WIDTH:
                    store(cells, start + j * step + n * CELL + part, load(done, n * pitch + j * CELL + part))
    else:
        for j in range(length):
            for n in range(count):
                for part in 0, WIDTH:
                    store(held, n * pitch + j * CELL + part, load(cells, start + j * step + n * CELL + part))
        for n in range(count):
            forward(held, n * pitch, first, twiddles, done, n * pitch)
        for j in range(points):
            at, turn = start + frequencies[j] * step, turns[j]
            for n in range(count):
                real, imag = load(done, n * pitch + j * CELL), load(done, n * pitch + j * CELL + WIDTH)
                store_turned(cells, at + n * CELL, real, imag, turn)


@kernel
def _spare(cells: Float32Array) -> Float32Array:
    return aligned(2 * _LINES_AT_ONCE * (max(cells.shape[:3]) + 1) * CELL)


@kernel
def _across_planes(cells: Float32Array, line: Line, is_adjoint: bool) -> None:
    rows, columns = cells.shape[1:3]
    flat, spare, count = cells.ravel(), _spare(cells), _LINES_AT_ONCE
    for row in range(rows - SPARE):
        for column in range(0, columns - SPARE, count):
            _along(
                flat, (row * columns + column) * CELL, rows * columns * CELL, count, line, is_adjoint, spare
            )


@kernel
def _down_rows(plane: Float32Array, line: Line, is_adjoint: bool, spare: Float32Array) -> None:
    columns, count = plane.shape[1], _LINES_AT_ONCE
    for column in range(0, columns - SPARE, count):
        _along(plane.ravel(), column * CELL, columns * CELL, count, line, is_adjoint, spare)


@kernel
def _fill(
    images: Complex64Array, first: int, factor: Complex64Array, cells: Float32Array, rows: Line, columns: Line
) -> None:
    spare, lanes, width = _spare(cells), min(images.shape[1] - first, WIDTH), images.shape[3]
    seen, done = np.zeros(width * CELL, np.float32), aligned(cells.shape[2] * CELL)
    for plane in range(len(images)):
        for row in range(images.shape[2]):
            for lane in range(lanes):
                line = images[plane, first + lane, row]
                for j in range(width):
                    seen[np.uint64(j * CELL + lane)], seen[np.uint64(j * CELL + lane + WIDTH)] = (
                        line[j].real,
                        line[j].imag,
                    )
            for j in range(width):
                store_turned(
                    seen, j * CELL, load(seen, j * CELL), load(seen, j * CELL + WIDTH), factor[plane, row, j]
                )
            forward(seen, START, columns[0], columns[1], done, START)
            to = cells[plane, row].ravel()
            for j in range(len(columns[2])):
                store_turned(
                    to,
                    columns[2][j] * CELL,
                    load(done, j * CELL),
                    load(done, j * CELL + WIDTH),
                    columns[3][j],
                )
        _down_rows(cells[plane], rows, _FORWARD, spare)


@kernel
def _drain(
    cells: Float32Array, rows: Line, columns: Line, factor: Complex64Array, out: Complex64Array, first: int
) -> None:
    spare, lanes, width = _spare(cells), min(out.shape[1] - first, WIDTH), out.shape[3]
    seen, held = aligned(width * CELL), aligned(cells.shape[2] * CELL)
    for plane in range(len(out)):
        _down_rows(cells[plane], rows, _ADJOINT, spare)
        for row in range(out.shape[2]):
            given = cells[plane, row].ravel()
            for j in range(len(columns[2])):
                at = columns[2][j] * CELL
                store_turned(
                    held, j * CELL, load(given, at), load(given, at + WIDTH), columns[3][j].conjugate()
                )
            backward(held, START, columns[0], columns[1], seen, START)
            for j in range(width):
                turn = factor[plane, row, j].conjugate()
                store_turned(seen, j * CELL, load(seen, j * CELL), load(seen, j * CELL + WIDTH), turn)
            for lane in range(lanes):
                line = out[plane, first + lane, row].view(np.float32)
                for j in range(width):
                    line[2 * j], line[2 * j + 1] = (
                        seen[np.uint64(j * CELL + lane)],
                        seen[np.uint64(j * CELL + lane + WIDTH)],
                    )
