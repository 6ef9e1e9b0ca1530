"""The errors of a fit, to first order in noise and aliasing (Stolk and Sbrizzi 2019), on the signal model.

Near the truth, matching is linear: a voxel's relative error in T1 or T2 is `Re(w^H e)`, where `e` is what noise and
aliasing add to its signal, and `w` is a row of the Jacobian's pseudo-inverse. Noise alone gives the Cramer-Rao bound.
Aliasing is linear in the tissues' signals, so its mean square over all voxels, anatomies and phases is one small
quadratic form. So only the tissues are simulated: no dictionary, and no image.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.phantom import fold, quadratic_phase
from spinsmith_kernels.mrf.signal.fisher import linear_fit
from spinsmith_kernels.mrf.tissues import TIMES, Tissues

_STEP = 0.004
"""In the bound fraction, and in the logarithm of each other unknown. Single precision then leaves the slopes good to
3e-4. A longer step's curvature would pass for information on the bound fraction."""
_SAME_ARM = 1e-3
"""In cycles per pixel: a quarter of a step of k-space at 256 pixels."""

Pullback = Callable[[FloatArray], NDArray[Any]]


@dataclass(frozen=True)
class TissueVariation:
    """Factors on all tissues' T1 and T2, and on the RF; and the weight of the errors under them."""

    t1: float = 1.0
    t2: float = 1.0
    b1: float = 1.0
    weight: float = 1.0


def aliasing_moments(models: Sequence[Model]) -> FloatArray:
    """For each tissue, the mean outer product of its voxels' responses, less their own phase and size.

    The result is (tissues, 2 n, 2 n) for n = arms x tissues: first the real parts, and then minus the imaginary.
    """
    arms, tissues = models[0].arms, len(models[0].truth)
    moments = np.zeros((tissues, 2 * arms * tissues, 2 * arms * tissues))
    for model in models:
        responses, phantom = model.responses, model.phantom
        shading = quadratic_phase(phantom.labels.shape, phantom.edge_phase, phantom.direction).ravel()
        for tissue, values in enumerate(responses.by_tissue()):
            turned = values * shading[responses.pixel[responses.tissue == tissue], None, None].conj()
            flat = turned.reshape(len(turned), -1) / np.abs(turned.sum(axis=2).mean(axis=1)).mean()
            parts = np.hstack([flat.real, -flat.imag]).astype(np.float32)
            moments[tissue] += parts.T @ parts / (len(parts) * len(models))
    k = models[0].trajectory.k
    turn = np.vdot(k, np.roll(k, -1, axis=0)) / np.vdot(k, k)
    if np.allclose(np.roll(k, -1, axis=0), turn * k, atol=_SAME_ARM):
        # Turning the object by one arm's angle only renumbers the arms, so the mean over all its turns is free.
        grid = moments.reshape(tissues, 2, arms, tissues, 2, arms, tissues)
        moments = (
            sum((np.roll(grid, step, (2, 5)) for step in range(arms)), 0 * grid).reshape(moments.shape) / arms
        )
    return moments


@dataclass(frozen=True, eq=False)
class LinearErrors:
    """Relative errors of the tissues `truth` (tissues, 2), of which those that are not `scored` only alias.

    `noise` (tissues,) is relative to each one's m0. The aliasing in T1 and T2 is `aliasing_weights` times that of
    gridding, on the phantoms of `models`; with none of those the errors are the Cramer-Rao bound.
    """

    truth: FloatArray
    scored: tuple[int, ...]
    noise: FloatArray
    conditions: tuple[TissueVariation, ...] = (TissueVariation(),)
    unknowns: tuple[str, ...] = ()
    """The quantities that are fitted beside T1 and T2."""
    models: Sequence[Model] = ()
    aliasing_weights: tuple[float, float] = (1.0, 1.0)
    central: bool = False
    """Take slopes by central differences, at about twice the work."""
    pool: Mapping[str, ArrayLike] = field(default_factory=dict)
    """Each tissue's bound fraction, and the pool's constants."""
    admixture: float = 0.0
    """Each scored voxel holds so much of every tissue that is not scored, which biases its fit."""

    @cached_property
    def aliasing(self) -> FloatArray | None:
        """The `aliasing_moments` of the models."""
        return aliasing_moments(self.models) if self.models else None

    def with_central_differences(self) -> Self:
        """The copy shares the `aliasing`, which takes most of a second."""
        copy = replace(self, central=True)
        vars(copy)["aliasing"] = self.aliasing
        return copy

    @cached_property
    def tissues(self) -> Tissues:
        """What to simulate: under each condition, every tissue and then the neighbours of the scored ones."""
        names = list(dict.fromkeys((*TIMES, *self.unknowns, "b1", *self.pool)))
        usual = Tissues(*self.truth.T, **self.pool).values
        centres = np.column_stack([usual[name] for name in names])
        steps = np.eye(len(names))[: 2 + len(self.unknowns)] * _STEP
        steps, own = np.vstack([steps, -steps]) if self.central else steps, centres[self.scored, None]
        neighbours = np.where(np.equal(names, "bound_fraction"), own + steps, own * np.exp(steps))
        points = np.vstack([centres, neighbours.reshape(-1, len(names))])
        varied = np.vstack(
            [points * [getattr(each, name, 1.0) for name in names] for each in self.conditions]
        )
        return Tissues(**dict(zip(names, varied.T, strict=True)))

    @property
    def only_aliases(self) -> BoolArray:
        """Which of `tissues` are not scored."""
        place = np.arange(len(self.tissues)) % (len(self.tissues) // len(self.conditions))
        return np.asarray((place < len(self.truth)) & ~np.isin(place, self.scored))

    def squares(self, signals: NDArray[Any]) -> tuple[FloatArray, Pullback]:
        """Mean square errors (conditions, scored tissues, 2) from the signals of `tissues`.

        With them comes the map from a derivative by them to that by the signals.
        """
        grouped = signals.astype(np.result_type(signals, float)).reshape(
            len(self.conditions), -1, signals.shape[1]
        )
        found = [[self._tissue(group, place) for place in range(len(self.scored))] for group in grouped]

        def pullback(cotangents: FloatArray) -> NDArray[Any]:
            gradient = np.zeros_like(grouped)
            for out, row, weights in zip(gradient, found, cotangents, strict=True):
                for (_, add), weight in zip(row, weights, strict=True):
                    add(weight, out)
            return gradient.reshape(signals.shape)

        return np.array([[squares for squares, _ in row] for row in found]), pullback

    def _tissue(
        self, group: NDArray[Any], place: int
    ) -> tuple[FloatArray, Callable[[FloatArray, NDArray[Any]], None]]:
        tissue, count, phased = self.scored[place], 2 + len(self.unknowns), np.iscomplexobj(group)
        first = len(self.truth) + place * count * (1 + self.central)
        above, below = slice(first, first + count), slice(first + count, first + 2 * count)
        signal, span = group[tissue], _STEP * (1 + self.central)
        slopes = (group[above] - (group[below] if self.central else signal)) / span
        jacobian, covariance = linear_fit(signal, slopes)
        estimators = covariance @ jacobian
        squares = self.noise[tissue] ** 2 * np.diag(covariance)[:2]
        sources = group[: len(self.truth)]
        mixed = [at for at in range(len(self.truth)) if at not in self.scored]
        biases = self.admixture * (estimators[:2] @ sources[mixed].conj().T).real
        squares = squares + np.sum(biases**2, axis=1)
        if self.aliasing is not None:
            size = self.aliasing.shape[1] // 2
            folded = fold(sources.T, estimators[:2].T, size // len(sources)).conj()
            parts = np.vstack([folded.real, folded.imag]) if phased else folded
            pushed = (
                self.aliasing[tissue, : len(parts), : len(parts)] @ parts * np.square(self.aliasing_weights)
            )
            squares = squares + np.sum(parts * pushed, axis=0)

        def add(weights: FloatArray, out: NDArray[Any]) -> None:
            by_bias = 2 * self.admixture * weights[:, None] * biases
            grad = 2 * weights[:, None] * self.noise[tissue] ** 2 * estimators[:2] + by_bias @ sources[mixed]
            out[mixed] += by_bias.T @ estimators[:2]
            if self.aliasing is not None:
                grad_folded = 2 * weights * (pushed[:size] + 1j * pushed[size:] if phased else pushed)
                by_arm = grad_folded.reshape(-1, len(sources), 2)
                by_frame = by_arm[np.arange(len(signal)) % len(by_arm)]
                grad = grad + np.einsum("fue,uf->ef", by_frame.conj(), sources)
                out[: len(sources)] += np.einsum("fue,ef->uf", by_frame, estimators[:2])
            across = grad - (grad @ estimators.conj().T).real @ jacobian
            grad_jacobian = covariance[:, :2] @ across - (estimators @ grad.conj().T).real @ estimators[:2]
            out[above] += grad_jacobian[:count] / span
            if self.central:
                out[below] -= grad_jacobian[:count] / span
            else:
                out[tissue] -= grad_jacobian[:count].sum(axis=0) / span
            out[tissue] += grad_jacobian[count] - (1j * grad_jacobian[-1] if phased else 0)

        return np.where(squares > 0, squares, np.inf), add
