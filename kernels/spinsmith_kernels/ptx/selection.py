"""The rows of B1 maps that a mask selects, for maps too large to copy."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, IntArray

VALUES_AT_ONCE = 2**20
"""A copy of so many takes 16 MB."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The matrix `concatenate([matrices[0][indices[0]], ...])`, whose rows are gathered only as they are used."""

    matrices: list[ComplexArray]
    indices: list[IntArray]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.indices)), self.matrices[0].shape[1]

    def __getitem__(self, rows: slice) -> ComplexArray:
        start, stop, _ = rows.indices(self.shape[0])
        parts = []
        for matrix, at in zip(self.matrices, self.indices, strict=True):
            parts.append(matrix[at[max(start, 0) : max(stop, 0)]])
            start, stop = start - len(at), stop - len(at)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def __matmul__(self, weights: ComplexArray) -> ComplexArray:
        field = np.empty(self.shape[0], complex)
        for rows in row_blocks(self.shape):
            field[rows] = self[rows] @ weights
        return field


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """The rows of a matrix, in runs that are small enough to copy."""
    step = max(VALUES_AT_ONCE // max(shape[1], 1), 1)
    return [slice(first, first + step) for first in range(0, shape[0], step)]
