"""The cost of a schedule, exactly: equations 1, 2 and 16 of Jordan et al. 2021."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.phantom import Phantom, Responses, fold, tissue_responses
from spinsmith_kernels.mrf.recon.matching import best_matches
from spinsmith_kernels.mrf.scan.sampling import Trajectory
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.scan.timeline import Timeline
from spinsmith_kernels.mrf.signal.epg import simulate_spins
from spinsmith_kernels.mrf.signal.fisher import unit_variance
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.signal.t1_nodes import families
from spinsmith_kernels.mrf.signal.table import tabulate
from spinsmith_kernels.mrf.tissues import Grid, Tissues

_STEP, _SINGLE_STEP = 1e-3, 1e-2
"""Relative steps for the slopes of signals in double and in single precision."""
_NODES_AT_ONCE = 256
_INTERPOLATION_ERROR = 1e-8
"""A bound for the dictionary, in units of m0: a tenth of the rounding in the voxels' responses."""


@dataclass(frozen=True)
class Model:
    """All that a schedule's cost depends on. `noise_sd` is the noise in one image, in units of m0."""

    phantom: Phantom
    trajectory: Trajectory
    grid: Grid
    initial_mz: float = -0.95
    noise_sd: float = 0.02
    t2_weight: float = 12.02
    magnitude_weight: float = 0.0

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.trajectory.k)

    @cached_property
    def responses(self) -> Responses:
        """The phantom's responses, computed on first use."""
        return tissue_responses(self.phantom, self.trajectory)

    @cached_property
    def truth(self) -> FloatArray:
        """T1 and T2 of each tissue, as (tissues, 2)."""
        return np.array([(tissue.t1, tissue.t2) for tissue in self.phantom.tissues])

    @cached_property
    def noise(self) -> FloatArray:
        """The noise relative to each tissue's m0, as (tissues, 1)."""
        return np.array([[self.noise_sd / tissue.m0] for tissue in self.phantom.tissues])

    @cached_property
    def weights(self) -> FloatArray:
        """What an error of one second adds to equation 1's bracket, which counts in ms: (tissues, 2)."""
        return np.outer([1000.0 * tissue.weight for tissue in self.phantom.tissues], [1, self.t2_weight])

    def cost(self, squared_errors: FloatArray, duration: float, weakest_signal: float) -> float:
        """Equations 1 and 2, in ms sqrt(s). It is infinite if the signals do not determine T1 and T2."""
        with np.errstate(all="ignore"):
            errors = np.where(self.weights > 0, self.weights * np.sqrt(squared_errors), 0.0)
            cost = errors.sum() * np.sqrt(duration) + self.magnitude_weight / np.float64(weakest_signal)
        return float(cost) if np.isfinite(cost) else np.inf


@dataclass(frozen=True)
class Score:
    """A cost and its parts. Errors are in seconds, as (tissues, 2) for T1 and T2."""

    cost: float
    duration: float
    weakest_signal: float
    systematic: FloatArray
    """The root mean square error of matching, from undersampling and phase."""
    random: FloatArray
    """The standard deviation from noise."""
    maps: FloatArray
    """Matched T1 and T2 in seconds, as (2, rows, columns); zero in air."""


@dataclass(frozen=True)
class Fingerprints:
    """All that the cost needs of a schedule. It holds for any anatomy and phase."""

    duration: float
    weakest_signal: float
    variance: FloatArray
    folded: NDArray[Any]


def exact_score(model: Model, schedule: Schedule) -> Score:
    """Score a schedule with atoms of 400 spins, and every voxel matched to the best of them all."""
    return score_fingerprints(model, fingerprints(model, schedule))


def fingerprints(model: Model, scan: Schedule | Timeline) -> Fingerprints:
    """Simulate the tissues and the dictionary, and fold them by arm.

    A schedule is played as in the paper, on an ideal slice, and a timeline on the signal model.
    """
    simulate, step = _simulator(model, scan)
    factors = 1 + step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    t1, t2 = (model.truth[:, None] * factors).reshape(-1, 2).T
    near = simulate(t1, t2).reshape(len(model.truth), len(factors), -1)
    signals, slopes = near[:, 0], (near[:, 1::2] - near[:, 2::2]) / (2 * step * model.truth[:, :, None])
    t1, t2 = model.grid.pairs()
    folded = np.empty((len(t1), model.arms * len(signals)), signals.dtype)
    for family in families(simulate, t1, t2, _INTERPOLATION_ERROR, _NODES_AT_ONCE):
        lengths = np.maximum(family.lengths(), np.finfo(float).tiny)
        folded[family.rows] = (
            family.spread(fold(signals.T, family.signals.T, model.arms).T) / lengths[:, None]
        )
    weakest = float(np.abs(signals).mean(axis=1).min())
    return Fingerprints(scan.duration, weakest, unit_variance(signals, slopes), folded)


def _simulator(
    model: Model, scan: Schedule | Timeline
) -> tuple[Callable[[FloatArray, FloatArray], NDArray[Any]], float]:
    """Signals from T1 and T2, and the step for their slopes."""
    if isinstance(scan, Schedule):
        return lambda t1, t2: simulate_spins(scan, t1, t2, model.initial_mz), _STEP
    times = (
        np.append(values, truth)
        for values, truth in zip((model.grid.t1, model.grid.t2), model.truth.T, strict=True)
    )
    t1_range, t2_range = (
        (each.min() * (1 - _SINGLE_STEP), each.max() * (1 + _SINGLE_STEP)) for each in times
    )
    table = tabulate(SlabModel(scan), {"t1": t1_range, "t2": t2_range})

    def simulate(t1: FloatArray, t2: FloatArray) -> NDArray[Any]:
        signals = table.signals(Tissues(t1, t2))
        return signals.astype(np.result_type(signals, float))

    return simulate, _SINGLE_STEP


def score_fingerprints(model: Model, prints: Fingerprints) -> Score:
    """Match every voxel of the model's phantom, and add up the errors."""
    responses = model.responses
    best = best_matches(responses.values.reshape(len(responses.pixel), -1), prints.folded)
    matched = np.column_stack(model.grid.pairs())[best]
    squares = (matched - model.truth[responses.tissue]) ** 2
    systematic = np.array([squares[responses.tissue == t].mean(axis=0) for t in range(len(model.truth))])
    with np.errstate(invalid="ignore"):
        random = model.noise**2 * prints.variance
    maps = np.zeros((2, model.phantom.labels.size))
    maps[:, responses.pixel] = matched.T
    return Score(
        model.cost(systematic + random, prints.duration, prints.weakest_signal),
        prints.duration,
        prints.weakest_signal,
        np.sqrt(systematic),
        np.sqrt(random),
        maps.reshape(2, *model.phantom.labels.shape),
    )
