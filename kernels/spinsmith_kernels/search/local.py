"""The baselines of Jordan et al. 2021: SciPy's local optimisers with finite differences, from random starts."""

import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.optimize import minimize

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.search.protocol import CountingCost, QuotaError, shares

# A cost with a discrete match is smooth only on scales that are not too short.
_DIFFERENCE = 1e-3
_MOST_ITERATIONS = 100  # Each task replays its run from the start, so a run must stay short.
_WORST = 1e6  # In place of infinity, which SciPy cannot take: far above any cost that a descent would keep.


@dataclass(frozen=True)
class Run:
    """A local optimisation as its start and the costs that it has asked for, and its next evaluations."""

    start: FloatArray | None = None
    costs: FloatArray = field(default_factory=lambda: np.empty(0))
    quota: int = 0


@dataclass(frozen=True)
class LocalRestarts:
    """`runs` optimisations side by side, each begun again at random when it ends, until the budget is spent.

    The first begins at `start`, if given. A task makes `stretch` evaluations at most.
    """

    dimensions: int
    evaluations: int
    method: Literal["L-BFGS-B", "SLSQP"] = "L-BFGS-B"
    runs: int = 2
    start: FloatArray | None = None
    stretch: int = 100

    def begin(self) -> list[Run]:
        return [Run(self.start)] + [Run()] * (self.runs - 1)

    def tasks(self, state: list[Run], spent: float) -> list[Run]:
        steps = max(0, min(int(self.evaluations - spent), self.runs * self.stretch))
        quotas = sorted(shares(steps, self.runs), reverse=True)
        return [Run(run.start, run.costs, quota) for run, quota in zip(state, quotas, strict=True) if quota]

    def run(self, task: Run, cost: CountingCost, rng: np.random.Generator) -> Run:
        start, known, end = task.start, task.costs.tolist(), cost.spent + task.quota
        while True:
            start = rng.random(self.dimensions) if start is None else start
            try:
                self._replay(start, known, cost, end)
            except QuotaError:
                return Run(start, np.array(known))
            start, known = None, []

    def advance(self, state: list[Run], done: list[Run], rng: np.random.Generator) -> list[Run]:
        return done + state[len(done) :]

    def _replay(self, start: FloatArray, known: list[float], cost: CountingCost, end: float) -> None:
        """SciPy's optimisers cannot be stored, but they repeat themselves when given the same answers."""
        answers = iter(known.copy())

        def relative_cost(x: FloatArray) -> float:
            if (value := next(answers, None)) is None:
                if cost.spent >= end:
                    raise QuotaError
                known.append(value := cost(np.clip(x, 0, 1)))
            # Their first steps and tolerances assume a cost near 1.
            return min(value / (abs(known[0]) or 1.0), _WORST) if np.isfinite(value) else _WORST

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            options = {"eps": _DIFFERENCE, "maxiter": _MOST_ITERATIONS}
            minimize(relative_cost, start, method=self.method, bounds=[(0, 1)] * len(start), options=options)  # type: ignore[call-overload]
