"""What all optimisers share: how they advance, and how their evaluations are counted."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray

StateT = TypeVar("StateT")
TaskT = TypeVar("TaskT")

WARM_START = 0.5
"""The share of its cooling that an annealer skips when it is given a start, which the first wide steps would lose."""


@dataclass(frozen=True)
class Point:
    """A place in the search space, and its cost."""

    x: FloatArray
    cost: float


class CountingCost:
    """A cost function that counts its evaluations and remembers the best. NaN counts as infinity."""

    def __init__(self, cost: Callable[[FloatArray], float]) -> None:
        self._cost = cost
        self.spent = 0.0
        self.best: Point | None = None

    def __call__(self, x: FloatArray) -> float:
        cost = float(self._cost(x))
        cost = math.inf if math.isnan(cost) else cost
        self.spent += 1
        if self.best is None or cost < self.best.cost:
            self.best = Point(x.copy(), cost)
        return cost


class QuotaError(Exception):
    """Raised from inside a cost function, to stop a SciPy optimiser at an exact count."""


class Search(Protocol[StateT, TaskT]):
    """An optimiser with a budget. Its states and tasks are plain data, so they can be stored and sent."""

    def begin(self) -> StateT:
        """The state before the first round."""

    def tasks(self, state: StateT, spent: float) -> list[TaskT]:
        """The next round, once `spent` evaluations of the budget are gone; empty at the end."""

    def run(self, task: TaskT, cost: CountingCost, rng: np.random.Generator) -> TaskT:
        """The task, done."""

    def advance(self, state: StateT, done: list[TaskT], rng: np.random.Generator) -> StateT:
        """The state after a round."""


def minimise(search: Search[Any, Any], cost: Callable[[FloatArray], float], seed: int = 0) -> Point:
    """Run a search to its end in this thread, and return the best point that it evaluated."""
    counted, state, rng = CountingCost(cost), search.begin(), np.random.default_rng(seed)
    while tasks := search.tasks(state, counted.spent):
        state = search.advance(state, [search.run(task, counted, rng) for task in tasks], rng)
    if counted.best is None:
        raise ValueError("the budget allows no evaluation; raise it")
    return counted.best


def shares(total: int, parts: int) -> list[int]:
    """`total` as `parts` whole numbers that differ by one at most."""
    return [
        after - before for before, after in itertools.pairwise(total * i // parts for i in range(parts + 1))
    ]
