"""A whole kind of job from a cost function and its bounds."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.search import Annealing, LocalRestarts, Point, SubstochasticMonteCarlo
from spinsmith_kernels.search.annealing import AnnealingState
from spinsmith_kernels.search.local import Run
from spinsmith_kernels.search.protocol import CountingCost, Search
from spinsmith_kernels.search.ssmc import Walkers
from spinsmith_workers.framework.guide import plain_name
from spinsmith_workers.framework.job import Curve, Job, JobError, Progress
from spinsmith_workers.framework.report import Picture, Report
from spinsmith_workers.framework.spec import Section, Spec

Values = dict[str, Any]
"""Each variable by its name: a number, or an array with the shape of its bounds."""

_TASK_SECONDS = 0.5  # Well above a task's round trip, and short enough to cancel.
_LEAST_ROUNDS = 20  # So that even a quick search has a convergence curve.
_CHAINS, _WALKERS = 2, 20  # Enough for two workers; and the population of Jordan et al. 2021.
_MEMORY_BYTES = 100 * 10**6  # The interpreter and its libraries. A kind with large arrays states its own.


class Optimiser(Section):
    """The optimiser and its budget."""

    method: Literal["l-bfgs-b", "slsqp", "anisa", "ssmc"] = "l-bfgs-b"
    """`l-bfgs-b` and `slsqp` descend from random starts by finite differences, and suit a smooth cost. `anisa` and
    `ssmc` anneal, and suit a rough one."""
    evaluations: int = Field(default=5000, ge=10, le=100_000_000)
    """The budget, in evaluations of the cost."""
    population: int | None = Field(default=None, ge=1, le=4096)
    """How many searches run side by side, which is also the most workers that the job can use. By default it is 2,
    or 20 for `ssmc`."""


class MinimisationSpec(Spec):
    """The spec of a `Minimisation`. A kind adds the fields that its cost depends on."""

    search: Optimiser = Field(default_factory=Optimiser)


SpecT = TypeVar("SpecT", bound=MinimisationSpec)


@dataclass(frozen=True)
class MinimisationState:
    """The optimiser's state, and the best point so far on the unit cube."""

    search: AnnealingState | Walkers | list[Run]
    spent: float
    best: Point | None
    history: list[tuple[float, float]]
    """Evaluations and best cost at each improvement."""


Done = tuple[Any, float, Point | None]
"""A task that is done, its evaluations, and its best point."""


class Minimisation(Job[SpecT, MinimisationState, Any, Done]):
    """Minimises a cost within bounds. A subclass gives `spec_type`, `bounds` and `cost`."""

    state_type = MinimisationState
    evaluation_seconds: ClassVar[float] = 1e-3
    """Roughly what `cost` takes. It decides how many evaluations make a task."""

    @abstractmethod
    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        """The lowest and the highest values of each variable: numbers, or arrays for many of one sort."""

    @abstractmethod
    def cost(self, values: Values) -> float:
        """The cost, which depends on `values` and the spec alone. Infinity marks values that are not allowed."""

    def describe(self, values: Values) -> Report:
        """The report on the best values, to which the cost and the convergence are added."""
        metrics = {name: value for name, value in values.items() if np.ndim(value) == 0}
        return Report(metrics, {"solution.npz": {name: np.asarray(v) for name, v in values.items()}}, [])

    def memory_bytes(self) -> int:
        return _MEMORY_BYTES + self._population * self._types.nbytes

    def core_seconds(self) -> float:
        return self.spec.search.evaluations * self.evaluation_seconds

    def start(self) -> MinimisationState:
        return MinimisationState(self._search.begin(), 0.0, None, [])

    def tasks(self, state: MinimisationState) -> list[Any]:
        return self._search.tasks(state.search, state.spent)

    def run(self, task: Any, rng: np.random.Generator) -> Done:
        cost = CountingCost(lambda x: self.cost(self._values(x)))
        return self._search.run(task, cost, rng), cost.spent, cost.best

    def advance(
        self, state: MinimisationState, results: list[Done], rng: np.random.Generator
    ) -> MinimisationState:
        spent, best, history = state.spent, state.best, list(state.history)
        for _, evaluations, point in results:
            spent += evaluations
            if point and point.cost < (best.cost if best else np.inf):
                best = point
                history.append((spent, point.cost))
        search = self._search.advance(state.search, [task for task, _, _ in results], rng)
        return MinimisationState(search, spent, best, history)

    def progress(self, state: MinimisationState) -> Progress:
        return Progress(
            int(state.spent), self.spec.search.evaluations, state.best.cost if state.best else None
        )

    def preview(self, state: MinimisationState) -> list[Curve]:
        values = self._values(state.best.x) if state.best else {}
        return [
            Curve(
                "Index",
                ", ".join(filter(None, plain_name(name))),
                np.arange(1.0, value.size + 1),
                value.ravel(),
            )
            for name, value in values.items()
            if value.size > 1
        ]

    def report(self, state: MinimisationState) -> Report:
        if state.best is None:
            raise JobError(
                f"all {state.spent:.0f} values that were tried had an infinite or NaN cost; check the spec"
            )
        report = self.describe(self._values(state.best.x))
        metrics = {"cost": state.best.cost, "evaluations": round(state.spent)} | report.metrics
        return replace(report, metrics=metrics, pictures=[*report.pictures, _convergence(state)])

    @cached_property
    def _bounds(self) -> dict[str, tuple[FloatArray, FloatArray]]:
        checked = {}
        for name, pair in self.bounds().items():
            low, high = np.broadcast_arrays(*(np.asarray(bound, float) for bound in pair))
            if not (low.size and np.isfinite([low, high]).all() and (low <= high).all()):
                raise JobError(f"the bounds of {name} should be finite, with the lower one first")
            checked[name] = low, high
        if not checked:
            raise JobError("there is no variable to optimise")
        return checked

    @cached_property
    def _types(self) -> IntArray:
        """For each axis of the unit cube, the number of its variable."""
        return np.repeat(np.arange(len(self._bounds)), [low.size for low, _ in self._bounds.values()])

    def _values(self, x: FloatArray) -> Values:
        return {
            name: np.minimum(low + (high - low) * x[self._types == index].reshape(low.shape), high)
            for index, (name, (low, high)) in enumerate(self._bounds.items())
        }

    @property
    def _population(self) -> int:
        return self.spec.search.population or (_WALKERS if self.spec.search.method == "ssmc" else _CHAINS)

    @cached_property
    def _search(self) -> Search[Any, Any]:
        method, budget, size = self.spec.search.method, self.spec.search.evaluations, len(self._types)
        per_task = max(2, round(_TASK_SECONDS / self.evaluation_seconds))
        if method == "ssmc":
            return SubstochasticMonteCarlo(size, budget, self._population, batch=per_task)
        per_task = max(2, min(per_task, budget // (_LEAST_ROUNDS * self._population)))
        if method == "anisa":
            return Annealing(self._types, budget, self._population, stretch=per_task)
        name: Any = method.upper()
        return LocalRestarts(size, budget, name, self._population, stretch=per_task)


def _convergence(state: MinimisationState) -> Picture:
    from spinsmith_kernels.base.figures import new_figure

    spent, costs = np.array([*state.history, (state.spent, state.history[-1][1])]).T
    figure = new_figure(2.8)
    axes = figure.subplots()
    axes.step(spent, costs, where="post")
    wide = costs[-1] > 0 and costs[0] > 10 * costs[-1]
    axes.set(xlabel="Evaluations", ylabel="Best cost", yscale="log" if wide else "linear")
    caption = "The best cost so far. If it is still falling at the right, raise search.evaluations."
    return Picture("convergence", "Convergence", caption, figure)
