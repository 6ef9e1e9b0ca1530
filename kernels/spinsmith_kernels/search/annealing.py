"""Adaptive non-isotropic simulated annealing: algorithms 2 to 5 of Jordan et al. 2021."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.search.protocol import WARM_START, CountingCost, Point, shares

PROBE_SCALES = 0.03 * np.exp(-2.0 * np.arange(1, 5))  # Algorithm 4.
_PAPER_SAMPLES = 499  # Algorithm 3.
_BUDGET_PER_CALIBRATION = 25  # The paper's samples alone would outrun a budget of some thousands.
_FIRST_STEP = 0.1  # Of the most sensitive type, so that no type is frozen from the start.
_PROBES_A_ROUND = 16  # So that a long calibration has checkpoints too.


@dataclass(frozen=True)
class Probe:
    """Changes of cost when a variable of one type moves at one scale, at `count` random points."""

    scale: int
    type: int
    count: int
    changes: list[float]


@dataclass(frozen=True)
class Chain:
    """A Markov chain: where it is and its energy, if it has begun, and how many moves it has tried."""

    point: Point | None = None
    moves: int = 0


@dataclass(frozen=True)
class ChainSegment:
    """A chain, the temperature of each of its next evaluations, and the scale factor of each type."""

    chain: Chain
    temperatures: FloatArray
    factors: FloatArray


@dataclass(frozen=True)
class AnnealingState:
    """The probes so far, and the chains."""

    probes: list[Probe]
    chains: list[Chain]


def perturbed(x: FloatArray, variable: int, scale: float, rng: np.random.Generator) -> FloatArray:
    """Algorithm 2: a Gaussian move of one variable, cut off at its bounds."""
    moved = x.copy()
    moved[variable] = min(max(x[variable] + scale * rng.normal(), 0.0), 1.0)
    return moved


def scale_factors(probes: list[Probe], types: int) -> FloatArray:
    """Algorithms 3 and 4: for each type, the slope of the median change of cost against the size of a move."""
    medians = np.zeros((types, len(PROBE_SCALES)))
    for index in np.ndindex(medians.shape):
        changes = [c for probe in probes if (probe.type, probe.scale) == index for c in probe.changes]
        medians[index] = np.median(changes) if changes else 0.0
    factors = medians @ PROBE_SCALES / (PROBE_SCALES @ PROBE_SCALES)
    # A type that showed no effect moves like the least sensitive of the others.
    return np.where(factors > 0, factors, factors[factors > 0].min() if factors.any() else 1.0)


@dataclass(frozen=True)
class Annealing:
    """Independent chains that move one variable at a time, by a step that suits its type and the temperature.

    `types` numbers each variable's type from 0. The budget `evaluations` includes the calibration, which takes
    `samples` pairs for each type and scale (the paper: 499; by default 4% of the budget). `cooling` is the last
    temperature over the first. Chains begin at `start`, and then halfway cooled, or else at random. A task
    makes `stretch` evaluations at most. With `relative`, the energy is the logarithm of a positive cost:
    then a calibration at random points still holds where the cost is many times lower.
    """

    types: IntArray
    evaluations: int
    chains: int = 2
    samples: int | None = None
    cooling: float = 3e-3
    start: FloatArray | None = None
    stretch: int = 100
    relative: bool = False

    @property
    def calibration(self) -> int:
        """The evaluations that the calibration takes."""
        each = 2 * len(PROBE_SCALES) * self._type_count
        affordable = min(_PAPER_SAMPLES, self.evaluations // (_BUDGET_PER_CALIBRATION * each))
        return each * (affordable if self.samples is None else self.samples)

    def begin(self) -> AnnealingState:
        return AnnealingState([], [Chain()] * self.chains)

    def tasks(self, state: AnnealingState, spent: float) -> list[Probe | ChainSegment]:
        left = int(self.evaluations - spent)
        probes = self._planned_probes()[len(state.probes) :][: max(_PROBES_A_ROUND, self.chains)]
        if probes and 2 * sum(probe.count for probe in probes) < left:
            return list(probes)
        factors = scale_factors(state.probes, self._type_count)
        cooled = 0.0 if self.start is None else WARM_START
        steps = max(0, min(left, self.chains * self.stretch))
        done = (np.array([spent, spent + steps]) - self.calibration) / max(
            self.evaluations - self.calibration, 1
        )
        first, last = cooled + (1 - cooled) * np.maximum(done, 0)
        counts = sorted(shares(steps, self.chains), reverse=True)
        return [
            ChainSegment(
                chain, _FIRST_STEP * factors.max() * self.cooling ** np.linspace(first, last, count), factors
            )
            for chain, count in zip(state.chains, counts, strict=True)
            if count
        ]

    def run(
        self, task: Probe | ChainSegment, cost: CountingCost, rng: np.random.Generator
    ) -> Probe | ChainSegment:
        if isinstance(task, Probe):
            return replace(task, changes=self._probe(task, cost, rng))
        point, moves = task.chain.point, task.chain.moves
        order = np.argsort(self.types, kind="stable")
        for temperature in task.temperatures:
            if point is None:
                x = rng.random(len(self.types)) if self.start is None else self.start
                point = Point(x, self._energy(cost(x)))
                continue
            variable, moves = order[moves % len(order)], moves + 1
            x = perturbed(point.x, variable, temperature / task.factors[self.types[variable]], rng)
            proposed = Point(x, self._energy(cost(x)))
            if proposed.cost <= point.cost + temperature * rng.exponential():  # The Metropolis rule.
                point = proposed
        return replace(task, chain=Chain(point, moves))

    def advance(
        self, state: AnnealingState, done: list[Probe | ChainSegment], rng: np.random.Generator
    ) -> AnnealingState:
        chains = [task.chain for task in done if isinstance(task, ChainSegment)]
        probes = [task for task in done if isinstance(task, Probe)]
        return AnnealingState(state.probes + probes, chains + state.chains[len(chains) :])

    @property
    def _type_count(self) -> int:
        return int(self.types.max()) + 1

    def _energy(self, cost: float) -> float:
        return math.log(max(cost, 1e-300)) if self.relative else cost

    def _planned_probes(self) -> list[Probe]:
        cells = list(np.ndindex(len(PROBE_SCALES), self._type_count))
        samples = self.calibration // (2 * len(cells))
        counts = shares(samples, math.ceil(2 * samples / self.stretch)) if samples else []
        return [Probe(scale, kind, count, []) for count in counts for scale, kind in cells]

    def _probe(self, probe: Probe, cost: CountingCost, rng: np.random.Generator) -> list[float]:
        changes = []
        for _ in range(probe.count if probe.type in self.types else 0):
            x = rng.random(len(self.types)) if self.start is None else self.start
            variable = rng.choice(np.flatnonzero(self.types == probe.type))
            moved = perturbed(x, variable, PROBE_SCALES[probe.scale], rng)
            changes.append(abs(self._energy(cost(x)) - self._energy(cost(moved))))
        return [change for change in changes if math.isfinite(change)]
