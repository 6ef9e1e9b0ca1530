"""Continuous substochastic Monte Carlo: algorithm 1 of Jordan et al. 2021."""

from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.search.protocol import WARM_START, CountingCost

SHRINK, GROW = 0.96, 1.05  # The feedback that holds the population near its target (equation 34).
_FIRST_WIDTH = 0.1  # Of the cube's side: the same first step as in annealing.
_MOST_COPIES = 2.0  # In one step a walker dies, stays or splits in two.


@dataclass(frozen=True)
class Walkers:
    """Walkers (n, dimensions). As a task they diffuse by `width`, or scatter at random if that is infinite."""

    places: FloatArray
    costs: FloatArray
    width: float = 0.0


def replication_rates(costs: FloatArray, target_size: int) -> FloatArray:
    """Expected number of copies of each walker. An infinite cost counts as the worst of the others.

    Costs are scaled by their spread, so that no rate depends on the cost's units.
    """
    finite = np.isfinite(costs)
    costs = np.where(finite, costs, costs[finite].max() if finite.any() else 0.0)
    spread = np.ptp(costs)
    excess = (costs - costs.mean()) / spread if spread else np.zeros_like(costs)
    feedback = SHRINK if len(costs) > target_size else GROW
    return np.asarray(np.minimum(feedback * np.exp(-excess), _MOST_COPIES))


@dataclass(frozen=True)
class SubstochasticMonteCarlo:
    """A population of about `walkers` that diffuses, while walkers of low cost multiply and others die.

    The width of the diffusion falls geometrically by the factor `cooling` over the budget `evaluations`. Walkers
    begin at `start`, and then halfway cooled, or else at random. A task takes about `batch` of them.
    """

    dimensions: int
    evaluations: int
    walkers: int = 20
    cooling: float = 1e-2
    start: FloatArray | None = None
    batch: int = 10

    def begin(self) -> Walkers:
        x = np.zeros(self.dimensions) if self.start is None else self.start
        return Walkers(np.tile(x, (self.walkers, 1)), np.empty(0))

    def tasks(self, state: Walkers, spent: float) -> list[Walkers]:
        cooled = 0.0 if self.start is None else WARM_START
        width = _FIRST_WIDTH * self.cooling ** (cooled + (1 - cooled) * spent / self.evaluations)
        if not len(state.costs):
            width = np.inf if self.start is None else 0.0
        places = state.places[: max(0, int(self.evaluations - spent))]
        batches = np.array_split(places, max(2, round(self.walkers / self.batch)))
        return [Walkers(batch, np.empty(0), width) for batch in batches if len(batch)]

    def run(self, task: Walkers, cost: CountingCost, rng: np.random.Generator) -> Walkers:
        if np.isinf(task.width):
            places = rng.random(task.places.shape)
        else:
            places = np.clip(task.places + task.width * rng.normal(size=task.places.shape), 0, 1)
        return replace(task, places=places, costs=np.array([cost(x) for x in places]))

    def advance(self, state: Walkers, done: list[Walkers], rng: np.random.Generator) -> Walkers:
        places = np.vstack([task.places for task in done])
        costs = np.concatenate([task.costs for task in done])
        copies = np.floor(replication_rates(costs, self.walkers) + rng.random(len(costs))).astype(int)
        if not copies.any():  # The population must not die out.
            copies[costs.argmin()] = 1
        return Walkers(np.repeat(places, copies, axis=0), np.repeat(costs, copies))
