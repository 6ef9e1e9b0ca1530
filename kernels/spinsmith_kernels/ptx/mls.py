"""Magnitude least squares: `mean((|A x| - b)^2) + power_weight * |x|^2` (Martin et al. 2024, equation 1)."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, aligned_zeros
from spinsmith_kernels.ptx.mls_kernels import TILE, exact_updates, interleaved_updates, sweep
from spinsmith_kernels.ptx.selection import Selection, row_blocks

_ROWS_AT_ONCE = 256 * TILE
"""Whitening by blocks keeps the double-precision copy small."""
# Relative to the strongest mode. It keeps a dead or repeated channel from making the system singular.
_RIDGE_FLOOR = 1e-13


class MagnitudeProblem:
    """The cost `mean((|A x| - b)^2) + power_weight * sum(|x|^2)`, prepared for many fast updates.

    `matrix` is A, (rows, columns): for a shim, the B1 maps as (voxels, channels), in any unit. `target` is b,
    one magnitude or (rows,), in the unit of `A x`. The updates work in single precision on a whitened copy
    of A, so their accuracy depends on neither its scale nor its condition.
    """

    def __init__(
        self, matrix: ComplexArray | Selection, target: FloatArray | float, power_weight: float = 0.0
    ) -> None:
        self.matrix = matrix if isinstance(matrix, Selection) else np.ascontiguousarray(matrix, complex)
        rows, columns = self.matrix.shape
        self.target = np.broadcast_to(np.asarray(target, float), rows)
        self.power_weight = power_weight
        self.idle_cost = float(np.mean(self.target**2))
        if not self.idle_cost > 0 or self.target.min() < 0 or power_weight < 0:
            raise ValueError("target and power_weight must not be negative, nor the target all zero")
        sums = np.zeros((2 * columns, 2 * columns))
        with np.errstate(all="ignore"):
            for some in row_blocks(self.matrix.shape):
                parts = self.matrix[some].view(float)  # Its product with itself needs no conjugated copy.
                sums += parts.T @ parts / rows
            gram = sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[::2, 1::2] - sums[1::2, ::2])
        if not 0 < gram.trace().real < np.inf:
            raise ValueError("the matrix must be finite and not all zero")
        gains, self._modes = np.linalg.eigh(gram, UPLO="U")
        self.gains = np.maximum(gains, 0)
        ridge = power_weight + _RIDGE_FLOOR * gains[-1]
        self._ridge = ridge / (self.gains + ridge)
        scales = np.sqrt((self.gains + ridge) / self.idle_cost)
        self._to_weights: ComplexArray = self._modes / scales
        self._from_weights = np.ascontiguousarray((self._modes * scales).conj().T)

        unit = 1 / np.sqrt(rows * self.idle_cost)
        self._tiles = aligned_zeros(-(-rows // TILE), columns, 2, TILE)
        self._target = np.zeros(len(self._tiles) * TILE, np.float32)
        self._target[:rows] = self.target * unit
        for first in range(0, rows, _ROWS_AT_ONCE):
            block = self.matrix[first : first + _ROWS_AT_ONCE] @ (self._to_weights * unit)
            block = np.pad(block, ((0, -len(block) % TILE), (0, 0)))
            tiles = block.view(float).reshape(-1, TILE, columns, 2).transpose(0, 2, 3, 1)
            self._tiles[first // TILE :][: len(tiles)] = tiles

    def cost(self, weights: ComplexArray) -> float:
        """The cost of weights (columns,), in double precision."""
        error = np.abs(self.matrix @ weights) - self.target
        return float(np.mean(error**2) + self.power_weight * np.vdot(weights, weights).real)

    def exact(self, start: ComplexArray, updates: int = 350) -> ComplexArray:
        """Gerchberg-Saxton (algorithm 1): `x <- (A^H A + beta I)^-1 A^H (b exp(i angle(A x)))`, repeated."""
        u = self._whitened(start)
        exact_updates(self._tiles, self._target, self._ridge, u, updates)
        return self._to_weights @ u

    def minibatch(
        self,
        start: ComplexArray,
        rng: np.random.Generator,
        cycles: int = 299,
        batch: int | None = None,
        refinements: int = 15,
    ) -> ComplexArray:
        """The interleaved method (algorithm 2), which escapes the local minima that hold `exact`.

        A cycle is one update on `batch` random rows (by default 1.5 for each column) and two on all rows.
        The best cycle is refined by further exact updates.
        """
        rows, columns = self.matrix.shape
        draws = rng.random((cycles, min(rows, batch or -(-3 * columns // 2))))
        u = self._whitened(start)
        interleaved_updates(self._tiles, self._target, self._ridge, rows, draws, 2, u)
        exact_updates(self._tiles, self._target, self._ridge, u, refinements)
        return self._to_weights @ u

    def relative_cost(self, weights: ComplexArray) -> tuple[float, ComplexArray]:
        """The cost over that of no drive, and its gradient `d/d real + i d/d imag`, in single precision."""
        u = self._from_weights @ weights
        slope = np.empty_like(u)
        cost = sweep(self._tiles, self._target, self._ridge, u, slope)
        return cost, 2 * (slope.conj() @ self._from_weights).conj()

    def inverse_curvature(self, damping: float) -> FloatArray:
        """A first guess at the inverse Hessian of `relative_cost`, over interleaved real and imaginary parts.

        `damping`, relative to the mean gain, shortens steps along modes that make little field.
        """
        gains = self.gains + self.power_weight + damping * self.gains.mean()
        inverse = (self._modes * (self.idle_cost / 2 / gains)) @ self._modes.conj().T
        return np.asarray(np.kron(inverse.real, np.eye(2)) + np.kron(inverse.imag, [[0, -1], [1, 0]]))

    def rescaled(self, weights: ComplexArray) -> ComplexArray:
        """The multiple of `weights` with the lowest cost."""
        power_cost = self.power_weight * np.vdot(weights, weights).real
        return weights * best_scale(np.abs(self.matrix @ weights), self.target, power_cost)

    def _whitened(self, weights: ComplexArray) -> ComplexArray:
        # An update sees only the phases of the field, and a unit length keeps its step accurate.
        u: ComplexArray = self._from_weights @ weights
        return u / (np.linalg.norm(u) or 1.0)


def best_scale(field: FloatArray, target: FloatArray | float, power_cost: float) -> float:
    """The s that minimises `mean((s field - target)^2) + s^2 power_cost`."""
    curvature = np.mean(field**2) + power_cost
    return float(np.mean(field * target) / curvature) if curvature else 1.0


def circular_mode(centre: ComplexArray) -> ComplexArray:
    """Weights of unit amplitude that bring all channels into phase at one voxel.

    `centre` is that voxel's B1, (channels,), or (subjects, channels) for the mode that suits them best.
    """
    phasors = np.exp(1j * np.angle(np.atleast_2d(centre)))
    common = np.linalg.svd(phasors, full_matrices=False)[2][0]
    return np.asarray(np.exp(-1j * np.angle(common * common[0].conj())))


def random_weights(rng: np.random.Generator, columns: int) -> ComplexArray:
    """A start whose real and imaginary parts are standard normal."""
    return rng.standard_normal(2 * columns).view(complex)
