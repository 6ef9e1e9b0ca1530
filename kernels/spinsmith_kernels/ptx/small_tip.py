"""The fit `|d - A x|_W^2 + power_weight |x|^2` of an excitation, with A as a matrix or as a transform."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import finufft
import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray

_GRAM_COLUMNS = 4096
"""A Gram matrix of this size takes 270 MB."""
_DENSE_COLUMNS, _DENSE_ENTRIES = 1024, 2**22
"""Up to these sizes, 67 MB, maps become a matrix, on which MACO's steps are exact."""
_PROBES, _POWER_ITERATIONS, _SAFETY = 24, 30, 1.1
"""The probes give each row's length to about 10%. A power iteration approaches its gain from below."""


class Operator(Protocol):
    """A linear map from a waveform to a pattern."""

    def forward(self, waveform: ComplexArray) -> ComplexArray:
        """`A x`."""

    def adjoint(self, pattern: ComplexArray) -> ComplexArray:
        """`A^H y`."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """A held in memory."""

    entries: ComplexArray

    def forward(self, waveform: ComplexArray) -> ComplexArray:
        return self.entries @ waveform

    def adjoint(self, pattern: ComplexArray) -> ComplexArray:
        return np.asarray((pattern.conj() @ self.entries).conj())


class Transform:
    """`pattern(r) = sum_c b1[r, c] sum_t x[c, t] exp(2 pi i k[t] . r) / sqrt(grid size)`, by FINUFFT.

    `b1` is (voxels of `mask`, channels), and `k` (samples, axes) in cycles per pixel. r counts pixels from
    index `size // 2`. With this scale one uniform channel on a full Cartesian trajectory is unitary.
    """

    def __init__(self, b1: ComplexArray, mask: BoolArray, k: FloatArray) -> None:
        self._b1 = np.ascontiguousarray(b1.T) / np.sqrt(mask.size)
        self._mask, self._k = mask, k
        self._voxels = np.flatnonzero(mask)

    def forward(self, waveform: ComplexArray) -> ComplexArray:
        channels = len(self._b1)
        images = self._plans[0].execute(np.ascontiguousarray(waveform).reshape(channels, -1))
        return np.asarray(np.einsum("cv,cv->v", images.reshape(channels, -1)[:, self._voxels], self._b1))

    def adjoint(self, pattern: ComplexArray) -> ComplexArray:
        images = np.zeros((len(self._b1), self._mask.size), complex)
        images[:, self._voxels] = self._b1.conj() * pattern
        return np.ravel(self._plans[1].execute(images.reshape(-1, *self._mask.shape)))

    def dense(self) -> Matrix:
        """The same map, entry by entry."""
        pixels = np.argwhere(self._mask) - np.array(self._mask.shape) // 2
        waves = np.exp(2j * np.pi * (pixels @ self._k.T))
        return Matrix((self._b1.T[:, :, None] * waves[:, None, :]).reshape(len(pixels), -1))

    @cached_property
    def _plans(self) -> list[Any]:
        plans = []
        for kind, sign in (1, 1), (2, -1):
            plan = finufft.Plan(kind, self._mask.shape, len(self._b1), 1e-8, sign, nthreads=1, upsampfac=1.25)
            plan.setpts(*np.ascontiguousarray(2 * np.pi * self._k.T))
            plans.append(plan)
        return plans


def excitation_operator(b1: ComplexArray, mask: BoolArray, k: FloatArray) -> Operator:
    """A `Transform`, made dense if it is small."""
    columns, transform = b1.shape[1] * len(k), Transform(b1, mask, k)
    return (
        transform.dense() if columns <= _DENSE_COLUMNS and columns * len(b1) <= _DENSE_ENTRIES else transform
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """The quadratic part of the criterion. `weights` is W: its diagonal, or the whole Hermitian matrix."""

    operator: Operator
    target: ComplexArray
    weights: NDArray[Any]
    power_weight: float = 0.0

    def error(self, waveform: ComplexArray) -> float:
        """`|d - A x|_W^2`."""
        residual = self.target - self.operator.forward(waveform)
        return float(np.vdot(residual, self._weighted(residual)).real)

    def normal(self, waveform: ComplexArray) -> ComplexArray:
        """`(A^H W A + power_weight) x`."""
        if self.gram is not None:
            return self.gram @ waveform
        pattern = self._weighted(self.operator.forward(waveform))
        return self.operator.adjoint(pattern) + self.power_weight * waveform

    @cached_property
    def pull(self) -> ComplexArray:
        """`A^H W d`."""
        return self.operator.adjoint(self._weighted(self.target))

    @cached_property
    def idle_error(self) -> float:
        """The error of no waveform."""
        return float(np.vdot(self.target, self._weighted(self.target)).real)

    @cached_property
    def gram(self) -> ComplexArray | None:
        """The matrix of `normal`, if it is small enough to hold."""
        if not isinstance(self.operator, Matrix) or self.operator.entries.shape[1] > _GRAM_COLUMNS:
            return None
        entries = self.operator.entries
        gram: ComplexArray = entries.conj().T @ self._weighted(entries)
        gram[np.diag_indices_from(gram)] += self.power_weight
        return gram

    @cached_property
    def bound(self) -> FloatArray:
        """A diagonal that is no less than the matrix of `normal`, and greater where samples crowd."""
        # For random phasors p, |(G p)_n|^2 is about the squared length of row n of G. That gives the shape,
        # and a power iteration the scale.
        rng = np.random.default_rng(0)
        probes = np.exp(2j * np.pi * rng.random((_PROBES, len(self.pull))))
        shape: FloatArray = np.sqrt(np.mean([np.abs(self.normal(probe)) ** 2 for probe in probes], axis=0))
        shape += 1e-6 * shape.max()
        vector, gain = probes[0], 1.0
        for _ in range(_POWER_ITERATIONS):
            vector = self.normal(vector / np.sqrt(shape)) / np.sqrt(shape)
            gain = float(np.linalg.norm(vector))
            vector /= gain
        return _SAFETY * gain * shape

    def _weighted(self, rows: ComplexArray) -> ComplexArray:
        return np.asarray(self.weights @ rows if self.weights.ndim == 2 else (rows.T * self.weights).T)
