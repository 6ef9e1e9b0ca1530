"""The augmented Lagrangian method, in stretches after which a candidate can be stored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.optim.lbfgs import QuasiNewton
from spinsmith_kernels.pulse.bloch.simulator import Simulation
from spinsmith_kernels.pulse.design.augmented_lagrangian.merit import Merit, Setting
from spinsmith_kernels.pulse.design.candidate import Candidate, Multipliers, better, judged
from spinsmith_kernels.pulse.design.constraints import Bounds, rows_of
from spinsmith_kernels.pulse.design.symmetry import Symmetry
from spinsmith_kernels.pulse.problem import MIN_SAMPLES, DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse, angles_of, pulse_of, resampled

_MEMORY = 20
_KNOTS = 32
# A fine row is left out of the fast model while its error is under this share of its limit.
_WATCHED = 0.9
# Keeps the multipliers of constraints that cannot be met finite.
_MAX_SHIFT = 10.0
_MAX_DOUBLINGS = 4
_MAX_GROWTH = 1.05
_SETTLED = 2e-3
_HOPELESS = 1.3


@dataclass(frozen=True)
class Stage:
    """So many evaluations, with an update of the multipliers after each `inner` of them.

    An update keeps only the share `trust` of the new multipliers, which steadies it far from a solution.
    """

    stiffness: float
    evaluations: int
    inner: int
    trust: float = 1.0
    margin: float = 0.997


@dataclass(frozen=True, eq=False)
class _Iterate:
    candidate: Candidate
    stretch: FloatArray
    """How many time steps each sample wants to last."""
    promise: float
    """The merit's estimate: for the shortest pulse, the logarithm of its duration over the present one."""


def _watched(problem: DesignProblem, pulse: Pulse, bounds: Bounds, shifts: FloatArray) -> IntArray:
    wanted = shifts.max(axis=0) > 0
    wanted[: bounds.coarse] = True
    for condition in problem.conditions:
        wanted |= bounds.ratios(Simulation(pulse, bounds.z_m, condition, problem.gamma).spinors[1]) > _WATCHED
    return np.flatnonzero(wanted)


def _iterates(
    problem: DesignProblem, candidate: Candidate, plan: Stage, knots: int, fine: bool
) -> Iterator[_Iterate]:
    symmetry, pulse, samples = candidate.symmetry, candidate.pulse, candidate.pulse.samples
    bounds, phases = rows_of(problem.target, symmetry.real)
    phases = None if symmetry.mirror else phases
    angles, warp = symmetry.reduce(angles_of(pulse, problem.gamma)), np.zeros(knots)
    count = len(problem.conditions)
    tips = np.zeros((count, bounds.z_m.size if fine else bounds.coarse))
    shifts = Multipliers(
        tips, np.zeros((count, phases.z_m.size if phases else 0)), np.zeros((4, len(angles))), 0.0
    )
    if candidate.multipliers:
        shifts = candidate.multipliers.scaled(1 / plan.stiffness)
        # The coarse rows come first, so multipliers pass between the two grids in either direction.
        shared = min(tips.shape[1], shifts.tips.shape[1])
        tips[:, :shared] = shifts.tips[:, :shared]
    setting = Setting(plan.stiffness, plan.margin, knots)
    unit = pulse.duration_s if problem.objective == "duration" else 1 / (problem.gamma**2 * problem.dt_s)
    solver = QuasiNewton(int(symmetry.free(samples, problem.fixed_gradient).sum()) + knots, _MEMORY)
    for _ in range(max(plan.evaluations // plan.inner, 1)):
        rows = _watched(problem, pulse, bounds, tips) if fine else np.arange(bounds.coarse)
        shifts = replace(shifts, tips=np.ascontiguousarray(tips[:, rows]))
        merit = Merit(problem, symmetry, samples, angles, (bounds.subset(rows), phases), shifts, setting)
        x = solver.descend(merit, merit.pack(angles, warp), min(plan.inner, plan.evaluations))
        promise = merit.estimate(merit.value(x))
        angles, warp, stretch = merit.unpack(x)
        pressed = merit.pressed.scaled(plan.trust)
        tips[:, rows] = np.minimum(pressed.tips, _MAX_SHIFT)
        shifts = replace(pressed, tips=tips, waveform=np.minimum(pressed.waveform, _MAX_SHIFT))
        pulse = pulse_of(symmetry.expand(angles, samples), problem.dt_s, problem.gamma)
        score = promise + math.log(unit)
        reached = replace(candidate, pulse=pulse, score=score, multipliers=shifts.scaled(plan.stiffness))
        yield _Iterate(reached, np.append(stretch, stretch[: samples - stretch.size][::-1]), promise)


def _regridded(problem: DesignProblem, candidate: Candidate, samples: int, stretch: FloatArray) -> Candidate:
    samples = min(max(samples, MIN_SAMPLES), problem.samples)
    pulse = resampled(candidate.pulse, samples, problem.dt_s, stretch)
    pulse.gradient_t_per_m[[0, -1]] = problem.limits.end_gradients_t_per_m
    if (held := candidate.multipliers) is not None:
        old = (np.cumsum(stretch) - stretch / 2)[: held.waveform.shape[1]] / stretch.sum()
        new = (np.arange(candidate.symmetry.lengths(samples).size) + 0.5) / samples
        held = replace(held, waveform=np.array([np.interp(new, old, row) for row in held.waveform]))
    return replace(candidate, pulse=pulse, multipliers=held)


def _needed_samples(problem: DesignProblem, reached: _Iterate) -> float:
    """The samples of a feasible pulse nearby. A promise far beyond the stretch is not to be believed."""
    if problem.objective == "power":
        return problem.samples
    wanted = float(reached.stretch.sum())
    return max(
        reached.stretch.size * math.exp(min(reached.promise, math.log(_MAX_GROWTH * reached.stretch.mean()))),
        wanted,
    )


def shaken(candidate: Candidate, rng: np.random.Generator) -> Candidate:
    """A candidate with noise on its RF and perhaps fewer symmetries, from which another minimum is found."""
    pulse, held = candidate.pulse, candidate.symmetry
    level = rng.choice([0.1, 0.25, 0.5]) * math.sqrt(pulse.energy_t2_s / pulse.duration_s)
    noise = level * (rng.normal(size=pulse.samples) + 1j * rng.normal(size=pulse.samples))
    symmetry = Symmetry(held.real and rng.random() < 0.5, held.mirror if rng.random() < 0.25 else 0)
    return Candidate(candidate.origin, replace(pulse, rf_t=pulse.rf_t + noise), symmetry)


def reshape(problem: DesignProblem, candidate: Candidate, plan: Stage) -> Candidate:
    """Search on the coarse grid with time free to warp, and put the result back on the raster."""
    if problem.fixed_gradient:
        return tighten(problem, candidate, plan)
    knots = min(_KNOTS, max(candidate.pulse.samples // 8, 1))
    *_, reached = _iterates(problem, candidate, plan, knots, fine=False)
    return _regridded(problem, reached.candidate, round(_needed_samples(problem, reached)), reached.stretch)


def tighten(problem: DesignProblem, candidate: Candidate, plan: Stage) -> Candidate:
    """Search on the coarse grid and on the raster, so that the score can be trusted."""
    *_, reached = _iterates(problem, candidate, plan, 1, fine=False)
    return reached.candidate


def _promised_samples(problem: DesignProblem, candidate: Candidate, margin: float) -> int:
    """What a score asks for, if the duration may use half of the room that the margin leaves."""
    samples = candidate.pulse.samples
    if problem.objective == "power":
        return samples
    ratio = math.exp(min(candidate.score - math.log(candidate.pulse.duration_s), math.log(_MAX_GROWTH)))
    return min(max(math.ceil(samples * ratio * (1 + margin) / 2), MIN_SAMPLES), problem.samples)


def finish(problem: DesignProblem, candidate: Candidate, plan: Stage) -> Candidate:
    """Work on the finest grid, ever more stiffly, and keep the best pulse that the exact model has seen.

    The shortest pulse first moves to as many samples as it needs, but to fewer only once it is feasible.
    """
    before = best = candidate.best
    samples, needed = candidate.pulse.samples, _promised_samples(problem, candidate, plan.margin)
    if needed > samples or (
        needed < samples and (best is None or (best.safe and best.pulse.samples <= samples))
    ):
        # Stiff constraints would freeze the errors of resampling into a worse minimum.
        candidate = replace(_regridded(problem, candidate, needed, np.ones(samples)), polishes=0)
        candidate = tighten(
            problem, candidate, replace(plan, stiffness=plan.stiffness / 5, inner=2 * plan.inner)
        )
    plan = replace(plan, stiffness=plan.stiffness * 2 ** min(candidate.polishes, _MAX_DOUBLINGS))
    for reached in _iterates(problem, candidate, plan, 1, fine=True):
        pulse = reached.candidate.pulse
        if best is None or not best.safe or problem.cost(pulse) < best.cost:
            best = better(best, judged(problem, pulse))
    if best is None or best.miss > 1:
        best = better(best, judged(problem, problem.limits.clipped(pulse)))
    result = replace(reached.candidate, best=best, polishes=candidate.polishes + 1)
    if problem.objective == "power":
        spent = before is not None and before.safe and math.log(best.cost) - result.score < _SETTLED
    else:
        spent = best.safe and _promised_samples(problem, result, plan.margin) >= best.pulse.samples
    hopeless = result.polishes > _MAX_DOUBLINGS and best.miss > _HOPELESS
    return replace(result, settled=spent or hopeless)
