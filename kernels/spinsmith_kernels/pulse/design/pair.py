"""The search for a matched pair: first the refocusing pulse, and then an excitation that suits its phases.

The refocusing pulse has the higher peak, so it is the one that may choose its slices' phases.
"""

from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.pulse.cpmg import cpmg_angles, refocusing_axes_rad
from spinsmith_kernels.pulse.design.free_form import SearchOptions
from spinsmith_kernels.pulse.design.search import Result, SearchState, SlicePulseSearch, Task
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse


@dataclass(frozen=True, eq=False)
class PairTask:
    """A task of the refocusing pulse's search or, once there is a `refocusing` pulse, of the excitation's."""

    task: Task
    refocusing: Pulse | None


def matching(problem: DesignProblem, refocusing: Pulse) -> DesignProblem:
    """An excitation's problem, with the CPMG condition for a refocusing pulse."""
    return replace(problem, refocusing_axes_rad=refocusing_axes_rad(problem, refocusing))


def onto_the_axes(problem: DesignProblem, excitation: Pulse) -> Pulse:
    """The excitation of a `matching` problem with its common phase, which the search leaves free."""
    angles, errors = cpmg_angles(problem, excitation)
    return replace(excitation, rf_t=excitation.rf_t * np.exp(-1j * (angles[0] - errors[0])))


class PairSearch:
    """Two `SlicePulseSearch`es, one after the other. The excitation's state holds that of the refocusing pulse."""

    def __init__(self, problem: DesignProblem, options: SearchOptions, refocusing: SlicePulseSearch) -> None:
        self._problem, self._options = problem, options
        self.excitation, self.refocusing = SlicePulseSearch(problem, options), refocusing

    def start(self) -> SearchState:
        """The state before the first round."""
        return replace(self.excitation.start(), refocusing=self.refocusing.start())

    def tasks(self, state: SearchState) -> list[PairTask]:
        """The next round's."""
        assert state.refocusing is not None
        if first := self.refocusing.tasks(state.refocusing):
            return [PairTask(task, None) for task in first]
        assert state.refocusing.best is not None
        return [PairTask(task, state.refocusing.best.pulse) for task in self.excitation.tasks(state)]

    def run(self, task: PairTask, rng: np.random.Generator) -> Result:
        """Do one task."""
        if task.refocusing is None:
            return self.refocusing.run(task.task, rng)
        return SlicePulseSearch(matching(self._problem, task.refocusing), self._options).run(task.task, rng)

    def advance(self, state: SearchState, results: list[Result], rng: np.random.Generator) -> SearchState:
        """The state after a round, from its results in the order of its tasks."""
        assert state.refocusing is not None
        if self.refocusing.tasks(state.refocusing):
            return replace(state, refocusing=self.refocusing.advance(state.refocusing, results, rng))
        return replace(self.excitation.advance(state, results, rng), refocusing=state.refocusing)

    def progress(self, state: SearchState) -> tuple[int, int]:
        """The tasks that are done, and the most that the phases so far can take."""
        assert state.refocusing is not None
        first, second = self.refocusing.progress(state.refocusing), self.excitation.progress(state)
        return first[0] + second[0], first[1] + second[1]
