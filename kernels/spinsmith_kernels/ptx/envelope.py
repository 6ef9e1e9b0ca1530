"""Waveforms with smooth magnitudes: `|d - A x|_W^2 + lambda |R |x||^2` (Björk and Stoica 2014, equation 1).

With a Gram matrix each method is the paper's. Without one, MACO's steps act on a diagonal quadratic that
lies above the fit and touches it at the present waveform, so that they still never raise the criterion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.ptx.small_tip import Fit, Matrix

Method = Literal["maco", "maco-lcqp", "iqml"]

TOLERANCE = 1e-6
"""It reproduces the optimum of the paper's second example to six digits."""
MAX_ITERATIONS: dict[Method, int] = {"maco": 10_000, "maco-lcqp": 2000, "iqml": 200}
"""Caps, which are lower for the methods that solve a whole system in each iteration."""
CG_STEPS = 100
"""A cap on one IQML step without a matrix. The next step goes on from where it ended."""

_RIDGE = 1e-10
"""Relative to the mean diagonal: above round-off, so that a singular system has a Cholesky factor."""
_WINDOW = 10
"""Iterations over which convergence is judged, since one that drops its momentum makes no progress."""
_SURROGATE_SWEEPS = 8
"""Sweeps cost a few operations a sample, against two transforms for a new surrogate."""
_MAX_PIVOTS = 100
"""A cap. A step that it cuts short is dropped if it raises the criterion."""


@dataclass(frozen=True)
class Iterate:
    """Where a method is: its last two waveforms, the steps since momentum was reset, and each criterion."""

    waveform: ComplexArray
    previous: ComplexArray
    streak: int
    history: FloatArray


@dataclass(frozen=True, eq=False)
class EnvelopeProblem:
    """The criterion. `roughness` is R, and `smoothness_weight` is lambda."""

    fit: Fit
    roughness: Any
    smoothness_weight: float

    def smoothness(self, waveform: ComplexArray) -> float:
        """`|R |x||^2`."""
        return float(np.sum(np.abs(self.roughness @ np.abs(waveform)) ** 2))

    def begin(self, waveform: ComplexArray | None = None) -> Iterate:
        """The iterate at a waveform, by default the least-squares solution of equation 4."""
        if waveform is None:
            waveform = self._iqml(np.zeros_like(self.fit.pull))
        criterion = self._criterion(waveform, self._residual(waveform))
        return Iterate(waveform, waveform, 0, np.array([criterion]))

    def iterate(self, at: Iterate, method: Method, count: int, tolerance: float | None = None) -> Iterate:
        """`count` plain iterations; or with a `tolerance`, up to that many with momentum, until converged.

        Momentum starts a step beyond the last waveform, and is dropped whenever that does not pay.
        """
        x, before, streak, history = at.waveform, at.previous, at.streak, list(at.history)
        residual, residual_before = self._residual(x), self._residual(before)
        for _ in range(count):
            if tolerance is not None and converged(history, tolerance, self.fit.idle_error):
                break
            push = streak / (streak + 3) if tolerance is not None and method != "iqml" else 0.0
            found = self._step(
                method, x + push * (x - before), residual + push * (residual - residual_before)
            )
            criterion = self._criterion(*found)
            if criterion > history[-1] and method != "iqml":
                found, criterion, streak = (x, residual), history[-1], -1
            before, residual_before, (x, residual), streak = x, residual, found, streak + 1
            history.append(criterion)
        return Iterate(x, before, streak, np.array(history))

    def _step(
        self, method: Method, x: ComplexArray, residual: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """The next waveform and its residual. The arguments are overwritten."""
        gram = self.fit.gram
        if method == "iqml":
            x = self._iqml(x)
        elif gram is None:
            x = self._surrogate_step(method, np.abs(x), x + residual / self.fit.bound)
        else:
            phasors, sizes = _phasors(x), np.abs(x)
            _sweep_phases(gram, phasors, sizes, residual)
            if method == "maco":
                _sweep_magnitudes(gram, phasors, sizes, residual, *self._penalty_rows)
                return phasors * sizes, residual
            hessian = (phasors.conj()[:, None] * gram * phasors).real + self._penalty
            x = phasors * nonnegative_minimum(hessian, (phasors.conj() * self.fit.pull).real, sizes)
        return x, self._residual(x)

    def _surrogate_step(self, method: Method, sizes: FloatArray, centre: ComplexArray) -> ComplexArray:
        bound = self.fit.bound
        if method == "maco":
            _relax(bound, bound * np.abs(centre), sizes, *self._penalty_rows)
        else:
            sizes = nonnegative_minimum(
                self._penalty + sparse.diags_array(bound), bound * np.abs(centre), sizes
            )
        return _phasors(centre) * sizes

    def _iqml(self, x: ComplexArray) -> ComplexArray:
        """The minimum of equation 3 at the phases of `x`."""
        fit, phasors = self.fit, sparse.diags_array(_phasors(x))
        penalty = phasors @ self._complex_penalty @ phasors.conj()
        if fit.gram is not None:
            system = fit.gram + penalty
            system[np.diag_indices_from(system)] += _RIDGE * system.diagonal().real.mean()
            return np.asarray(
                scipy.linalg.cho_solve(scipy.linalg.cho_factor(system, overwrite_a=True), fit.pull)
            )
        operator = sparse.linalg.LinearOperator(
            (len(x), len(x)), lambda v: fit.normal(v) + penalty @ v, dtype=complex
        )
        scaling = sparse.diags_array(1 / (fit.bound + self._penalty.diagonal()))
        return np.asarray(
            sparse.linalg.cg(operator, fit.pull, x, rtol=1e-7, maxiter=CG_STEPS, M=scaling)[0], complex
        )

    def _residual(self, x: ComplexArray) -> ComplexArray:
        return self.fit.pull - self.fit.normal(x)

    def _criterion(self, x: ComplexArray, residual: ComplexArray) -> float:
        fit = self.fit.idle_error - np.vdot(x, self.fit.pull + residual).real
        return float(fit + self.smoothness_weight * self.smoothness(x))

    @cached_property
    def _complex_penalty(self) -> Any:
        return sparse.csr_array(self.smoothness_weight * (self.roughness.conj().T @ self.roughness))

    @cached_property
    def _penalty(self) -> Any:
        return self._complex_penalty.real

    @cached_property
    def _penalty_rows(self) -> tuple[IntArray, IntArray, FloatArray]:
        penalty = self._penalty
        return penalty.indptr.astype(np.int64), penalty.indices.astype(np.int64), penalty.data.astype(float)


def converged(history: list[float] | FloatArray, tolerance: float, idle_error: float) -> bool:
    """Whether ten iterations have changed the criterion by less than a relative `tolerance`.

    A criterion that heads for zero is measured against a hundredth of the error of no waveform.
    """
    scale = max(history[-1], 1e-2 * idle_error)
    return len(history) > _WINDOW and bool(np.ptp(history[-_WINDOW - 1 :]) <= tolerance * scale)


def first_differences(samples: int, channels: int = 1) -> Any:
    """R of equation 17 in each channel, for a waveform that lists one channel after another."""
    one = sparse.eye_array(samples - 1, samples) - sparse.eye_array(samples - 1, samples, k=1)
    return sparse.block_diag([one] * channels, format="csr")


def nonnegative_minimum(hessian: Any, pull: FloatArray, start: FloatArray) -> FloatArray:
    """The `z >= 0` that minimises `z H z / 2 - pull z`, for a dense or sparse H, by block pivoting.

    All wrong guesses at which entries are zero change together while their number falls, and else one at a
    time, which cannot cycle. A trace of attraction to `start` makes a singular H definite.
    """
    ridge = _RIDGE * hessian.diagonal().mean()
    hessian, pull = hessian + ridge * sparse.eye_array(len(pull), format="csr"), pull + ridge * start
    solve: Callable[[Any, FloatArray], Any] = (
        sparse.linalg.spsolve if sparse.issparse(hessian) else _solve_definite
    )
    free, fewest, patience = start > 0, len(pull) + 1, 0
    for _ in range(_MAX_PIVOTS):
        z = np.zeros(len(pull))
        if free.any():
            z[free] = solve(hessian[free][:, free], pull[free])
        wrong = np.flatnonzero(np.where(free, z < 0, hessian @ z - pull < -1e-10 * np.abs(pull).max()))
        if not len(wrong):
            break
        fewest, patience = (len(wrong), 3) if len(wrong) < fewest else (fewest, patience - 1)
        free[wrong if patience >= 0 else wrong[-1]] ^= True
    return np.maximum(z, 0)


def design_envelope(
    matrix: ComplexArray,
    target: ComplexArray,
    smoothness_weight: float,
    *,
    weights: NDArray[Any] | None = None,
    roughness: NDArray[Any] | None = None,
    method: Method = "maco",
    iterations: int | None = None,
) -> ComplexArray:
    """The x, (N,), that minimises `|target - matrix @ x|_W^2 + smoothness_weight * |R |x||^2` locally.

    `matrix` is (M, N) and `target` (M,). `weights` is W, as (M,) or (M, M). `roughness` is R, (P, N), by
    default the first difference. `iterations` runs that many of the paper's; else it runs to convergence.
    """
    rows, columns = matrix.shape
    operator = Matrix(np.asarray(matrix, complex))
    fit = Fit(operator, np.asarray(target, complex), np.ones(rows) if weights is None else weights)
    differences = first_differences(columns) if roughness is None else roughness
    problem = EnvelopeProblem(fit, differences, smoothness_weight)
    count, tolerance = (MAX_ITERATIONS[method], TOLERANCE) if iterations is None else (iterations, None)
    return problem.iterate(problem.begin(), method, count, tolerance).waveform


def _solve_definite(matrix: FloatArray, right: FloatArray) -> Any:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix, overwrite_a=True), right)


def _phasors(x: ComplexArray) -> ComplexArray:
    return np.asarray(np.exp(1j * np.angle(x)))


@kernel
def _sweep_phases(
    gram: ComplexArray, phasors: ComplexArray, sizes: FloatArray, residual: ComplexArray
) -> None:
    """Equation 8 for each sample in turn. `residual` is kept at `A^H W (d - A x)`."""
    for p in range(len(sizes)):
        pull = residual[p] + gram[p, p].real * sizes[p] * phasors[p]
        if pull != 0:
            best = pull * (1 / abs(pull))
            _subtract_column(gram, p, sizes[p] * (best - phasors[p]), residual)
            phasors[p] = best


@kernel
def _sweep_magnitudes(
    gram: ComplexArray,
    phasors: ComplexArray,
    sizes: FloatArray,
    residual: ComplexArray,
    firsts: IntArray,
    columns: IntArray,
    penalty: FloatArray,
) -> None:
    """Equation 13 for each sample in turn. The last three are the sparse rows of `lambda R^H R`."""
    for p in range(len(sizes)):
        pull, curvature = (phasors[p].conjugate() * residual[p]).real, gram[p, p].real
        for entry in range(firsts[p], firsts[p + 1]):
            pull -= penalty[entry] * sizes[columns[entry]]
            curvature += penalty[entry] * (columns[entry] == p)
        if curvature > 0:
            best = max(0.0, sizes[p] + pull / curvature)
            _subtract_column(gram, p, (best - sizes[p]) * phasors[p], residual)
            sizes[p] = best


@inlined
def _subtract_column(gram: ComplexArray, p: int, times: complex, residual: ComplexArray) -> None:
    # A column of a Hermitian matrix is the conjugate of a row, which is contiguous.
    for q in range(len(residual)):
        residual[q] -= gram[p, q].conjugate() * times


@kernel
def _relax(
    diagonal: FloatArray,
    pull: FloatArray,
    sizes: FloatArray,
    firsts: IntArray,
    columns: IntArray,
    penalty: FloatArray,
) -> None:
    """Equation 13 for a diagonal fit, where sweeps are so cheap that several are made."""
    for _ in range(_SURROGATE_SWEEPS):
        for p in range(len(sizes)):
            left, curvature = pull[p] - diagonal[p] * sizes[p], diagonal[p]
            for entry in range(firsts[p], firsts[p + 1]):
                left -= penalty[entry] * sizes[columns[entry]]
                curvature += penalty[entry] * (columns[entry] == p)
            sizes[p] = max(0.0, sizes[p] + left / curvature)
