"""The default iteration and those of Mazor et al., as steppers, on coefficient images (rank, rows, columns).

The basis is orthonormal, so the coefficients have the singular values of the series, and the projection onto
the dictionary's subspace is already made.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray
from spinsmith_kernels.mrf.recon.encoding import Operator
from spinsmith_kernels.mrf.recon.total_variation import denoise, no_dual, phase_links

_TV_CONDITION, _TV_LEAST_NORM = 8.0, 5.0
"""The momentum is the best for a condition number of 8 times the operator's norm. That norm is about 5 for the
standard schedule, and 30 for one of short lobes. Nesterov's rising momentum makes T2 ring by several per cent,
and takes twice the iterations."""
_TV_FIRST_NOISE, _TV_DECAY = 0.007, 0.9
"""Only the prior fills the corners of k-space, at a rate that goes with its weight. So a scan with little noise
starts as if it had this share of a strong voxel, and the weight then falls by this factor a step."""
_TV_STRAIGHT, _TV_FIRST_TURNS = 0.98, 20
"""After so many steps, a sound iteration keeps its direction to this cosine. One that turns more is hunting:
the momentum amplifies the error of a rough denoising, as under a strong prior on a flat object."""
_TV_DENOISED, _TV_MOST_DENOISINGS = 0.03, 16
"""Denoising then goes on until it changes the images by this share of their step. At 0.1 they still hunt."""
_BLIP_LONGEST_STEP = 8.0
"""BLIP's first step, times the operator's norm. It is halved as needed, so too long a start costs only a few
projections."""
_MBIR_PENALTY = 0.005
"""ADMM's two penalties, over the operator's norm: small, so that each update mostly fits the data."""
_MBIR_POWER = 0.5
"""The p of the Schatten norm."""
_MBIR_INNER_ITERATIONS = 4
"""Conjugate gradients go on from the last update, so a few suffice."""


@dataclass(frozen=True)
class LeastSquares:
    """The misfit of images x to data y: `normal` is A^H W A, `target` A^H W y, and `energy` y^H W y."""

    normal: Operator
    norm: float
    target: Complex64Array
    energy: float
    explained: float = 0.0
    """Of the energy, by known images that x does not include."""

    def misfit(self, images: Complex64Array, normal_images: Complex64Array) -> float:
        """`|A x - y| / |y|` in the weighted norm. Single precision hides whatever is under 0.001."""
        excess = inner(images, normal_images) - 2 * inner(images, self.target) - self.explained
        return float(np.sqrt(max(1 + excess / self.energy, 0.0)))


@dataclass(frozen=True)
class SolverState:
    """Where a method stands: its images, whatever else it carries, and the misfit that it last measured."""

    images: Complex64Array
    carried: tuple[Complex64Array, ...] = ()
    scalar: float = 0.0
    misfit: float = 1.0


@dataclass(frozen=True)
class Prior:
    """Total variation with its phase `links`. Its weight falls from `first` to `weight` over the iterations."""

    weight: float
    first: float
    links: Complex64Array
    decay: float = _TV_DECAY

    @classmethod
    def of(cls, gridded: Complex64Array, noise: float, smoothing: float) -> "Prior":
        """The prior of `gridded` images with so much `noise` in a value."""
        strong = float(np.percentile(np.linalg.norm(gridded, axis=0), 99))
        return cls(smoothing * noise, smoothing * _TV_FIRST_NOISE * strong, phase_links(gridded))


def tv_step(problem: LeastSquares, last: SolverState, step: float, prior: Prior) -> SolverState:
    """An accelerated proximal gradient step on `|A x - y|^2 / 2 + weight * TV(x)`. The scalar counts the steps."""
    ahead = last.carried[0] if last.carried else last.images
    normal_ahead = problem.normal(ahead)
    moved = tv_update(last, normal_ahead - problem.target, problem.norm, step, prior)
    return replace(moved, misfit=problem.misfit(ahead, normal_ahead))


def tv_update(
    last: SolverState, gradient: Complex64Array, norm: float, step: float, prior: Prior
) -> SolverState:
    """The rest of that step, from the misfit's `gradient`. It needs only nearby voxels, so a slab can take it."""
    weight, rate = max(prior.weight, prior.first * prior.decay**last.scalar), step / norm
    ahead, dual = last.carried or (last.images, no_dual(last.images))
    descended = gradient * -rate
    descended += ahead
    images, dual = denoise(descended, rate * weight, prior.links, dual)
    move = images - last.images
    if last.scalar >= _TV_FIRST_TURNS and _cosine(move, ahead - last.images) < _TV_STRAIGHT:
        for _ in range(_TV_MOST_DENOISINGS):
            images, dual = denoise(descended, rate * weight, prior.links, dual)
            rough, move = move, images - last.images
            if relative_change(move, rough) < _TV_DENOISED:
                break
    root = (_TV_CONDITION * max(norm, _TV_LEAST_NORM)) ** 0.5
    move *= (root - 1) / (root + 1)
    extrapolated = np.add(move, images, out=move)
    return SolverState(images, (extrapolated, dual), last.scalar + 1)


def flor_step(problem: LeastSquares, last: SolverState, step: float, threshold: float) -> SolverState:
    """Algorithm 4: a gradient step, soft thresholding of singular values, and Nesterov's extrapolation."""
    (ahead,), momentum = last.carried or (last.images,), last.scalar or 1.0
    normal_ahead, rate = problem.normal(ahead), step / problem.norm
    images = shrink_singular_values(ahead - rate * (normal_ahead - problem.target), rate * threshold)
    following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
    extrapolated = images + (momentum - 1) / following * (images - last.images)
    return SolverState(images, (extrapolated,), following, problem.misfit(ahead, normal_ahead))


def blip_step(problem: LeastSquares, last: SolverState, step: float, project: Operator) -> SolverState:
    """Algorithm 2: a gradient step, and a projection of each voxel onto the dictionary.

    A short step cannot reach the next atom. So it starts long, and is halved only when the curvature
    along the move forbids it.
    """
    (normal_images,) = last.carried or (np.zeros_like(last.images),)
    boost = last.scalar or _BLIP_LONGEST_STEP
    while True:
        rate = boost * step / problem.norm
        images = project(last.images - rate * (normal_images - problem.target))
        move, normal_moved = images - last.images, problem.normal(images)
        if boost <= 1 or rate * inner(move, normal_moved - normal_images) <= inner(move, move):
            return SolverState(images, (normal_moved,), boost, problem.misfit(images, normal_moved))
        boost /= 2


def mbir_step(problem: LeastSquares, last: SolverState, threshold: float, project: Operator) -> SolverState:
    """Algorithm 3: ADMM between the data, the dictionary, and a Schatten norm of p = 1/2."""
    zeros, penalty = np.zeros_like(last.images), _MBIR_PENALTY * problem.norm
    # The multipliers Q and W are kept divided by their penalties. The first step only fits the data.
    normal_images, off_atoms, off_rank = last.carried or (zeros, zeros, zeros)
    on_atoms = project(last.images + off_atoms) if last.carried else zeros
    low_rank = shrink_singular_values(last.images + off_rank, threshold / penalty, _MBIR_POWER)
    off_atoms, off_rank = off_atoms + last.images - on_atoms, off_rank + last.images - low_rank
    target = problem.target + penalty * (on_atoms - off_atoms + low_rank - off_rank)
    images, normal_images = conjugate_gradients(
        problem.normal, 2 * penalty, target, last.images, normal_images, _MBIR_INNER_ITERATIONS
    )
    return SolverState(
        images, (normal_images, off_atoms, off_rank), 0.0, problem.misfit(images, normal_images)
    )


def shrink_singular_values(images: Complex64Array, threshold: float, power: float = 1.0) -> Complex64Array:
    """Take `threshold * (sigma / threshold)^(power - 1)` from each singular value sigma, down to zero."""
    if not threshold:
        return images
    singular, vectors = _singular_system(images)
    kept = 1 - (threshold / np.maximum(singular, threshold)) ** (2 - power)
    mixing = ((vectors * kept) @ vectors.conj().T).astype(np.complex64)
    return np.asarray(mixing @ images.reshape(len(images), -1)).reshape(images.shape)


def largest_singular_value(images: Complex64Array) -> float:
    """The scale of a series, to which thresholds are relative."""
    return float(_singular_system(images)[0][-1])


def relative_change(images: Complex64Array, before: Complex64Array) -> float:
    """How far an iteration has moved the images, as a share of their length."""
    move = images - before
    return float(np.sqrt(inner(move, move) / (inner(images, images) or 1.0)))


def _singular_system(images: Complex64Array) -> tuple[FloatArray, NDArray[Any]]:
    rows = images.reshape(len(images), -1).astype(complex)
    energy, vectors = np.linalg.eigh(rows @ rows.conj().T)
    return np.sqrt(np.maximum(energy, 0)), vectors


def conjugate_gradients(
    normal: Operator,
    shift: float,
    target: Complex64Array,
    images: Complex64Array,
    normal_images: Complex64Array,
    count: int,
) -> tuple[Complex64Array, Complex64Array]:
    """So many steps towards `normal(x) + shift * x = target`; x is given and returned with `normal(x)`."""
    direction = residual = target - normal_images - shift * images
    for _ in range(count):
        pushed, size = normal(direction), inner(residual, residual)
        curvature = inner(direction, pushed + shift * direction)
        if not (size > 0 and curvature > 0):
            break
        rate = size / curvature
        images, normal_images = images + rate * direction, normal_images + rate * pushed
        residual = residual - rate * (pushed + shift * direction)
        direction = residual + inner(residual, residual) / size * direction
    return images, normal_images


def _cosine(first: Complex64Array, second: Complex64Array) -> float:
    return float(inner(first, second) / ((inner(first, first) * inner(second, second)) ** 0.5 or 1.0))


def inner(first: Complex64Array, second: Complex64Array) -> float:
    """The real part of the inner product. BLAS would lose precision in one long sum, so it takes a row at a time."""
    rows = (np.ascontiguousarray(each).view(np.float32) for each in (first, second))
    return float(np.sum(np.vecdot(*rows), dtype=float))
