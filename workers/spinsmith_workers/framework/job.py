"""The contract of a job kind: a spec plus a resumable sequence of rounds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.framework.caching import unlock_cached_properties
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import Spec
from spinsmith_workers.framework.study import Study

SpecT = TypeVar("SpecT", bound=Spec)
StateT = TypeVar("StateT")
TaskT = TypeVar("TaskT")
ResultT = TypeVar("ResultT")
Place = tuple[int, int]
"""A round, and a task's number in it."""

_WIDEST_ROUND = 1024
"""Tasks. With more, a crash of the service would lose much work on a small machine."""


class JobError(Exception):
    """The job cannot go on, for a reason that its message tells the user. It is never retried."""


@dataclass(frozen=True)
class Progress:
    """How far a job is, in units of roughly equal work, and its best value so far, which `label` names."""

    done: int
    total: int
    best: float | None = None
    label: str = "cost"


@dataclass(frozen=True)
class Curve:
    """One panel of the current best design, for a live view."""

    x_label: str
    y_label: str
    x: FloatArray
    y: FloatArray


@dataclass(frozen=True)
class Export:
    """The fields of the spec that exports a result, less `kind` and `name`, and the result's files in them."""

    fields: dict[str, Any]
    files: list[str]


def round_size(total: int, least: int) -> int:
    """How many of a job's `total` independent tasks to put into one round.

    That is half of them, so that a large job fills a cluster and still has a checkpoint on the way.
    """
    return max(least, min(-(-total // 2), _WIDEST_ROUND))


class Job(ABC, Generic[SpecT, StateT, TaskT, ResultT]):
    """One job. The scheduler holds an instance, and so does each worker that has run one of its tasks.

    `run` and `report` are called in workers, which keep what they derive from the spec in a
    `cached_property`. The other methods are called in the service, so they take milliseconds and call no
    compiled kernel. No result may depend on which worker ran which task, or on the clock.
    """

    spec_type: ClassVar[type[Spec]]
    state_type: ClassVar[type]
    """A dataclass of numbers, text, arrays, lists, tuples, dicts and other such dataclasses."""
    state_version: ClassVar[int] = 1
    """Raised whenever a released `state_type` changes, together with a step in `migrate`."""
    spec_version: ClassVar[int] = 1
    """Raised whenever a released default changes, together with a step in `migrate_spec`."""
    by_reference: ClassVar[bool] = False
    """If so, the large arrays in its tasks' results stay in the job's files. The state and `report` have references in
    their place, which have `shape` and `len`, can be cut along the first axis, and are read by `numpy.asarray`. `run`
    gets arrays again, which it must not change."""
    export_kind: ClassVar[str | None] = None
    """The kind that writes this kind's result for a scanner or another program, from the fields that `export` gives."""
    example: ClassVar[str | None] = None
    """A plug-in's spec to start from, in YAML, which needs no files. By default, the `example.yaml` beside it."""
    guide: ClassVar[Guide] = Guide()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        unlock_cached_properties(cls)

    def __init__(self, spec: SpecT) -> None:
        self.spec = spec

    @abstractmethod
    def memory_bytes(self) -> int:
        """A generous estimate of what one worker needs for the job's arrays, from the spec's sizes alone."""

    @abstractmethod
    def start(self) -> StateT:
        """The state before the first round."""

    @abstractmethod
    def tasks(self, state: StateT) -> list[TaskT]:
        """The next round's independent tasks; none when the job is ready to report.

        Aim at 0.05 to 2 s each. A shorter task is mostly overhead, and a longer one keeps other jobs waiting.
        """

    @abstractmethod
    def run(self, task: TaskT, rng: np.random.Generator) -> ResultT:
        """Do one task, on one thread, and leave `task` as it was."""

    @abstractmethod
    def advance(self, state: StateT, results: list[ResultT], rng: np.random.Generator) -> StateT:
        """The state after a round, from its results in task order."""

    @abstractmethod
    def progress(self, state: StateT) -> Progress:
        """How far the job is."""

    @abstractmethod
    def report(self, state: StateT) -> Report:
        """The metrics, files and figures of the finished job."""

    def foresee(self, state: StateT, known: Mapping[Place, ResultT]) -> dict[Place, TaskT]:
        """The tasks that later rounds will probably have, in their order, given the results that are `known` so far.

        The state's own round counts as 0. Idle workers begin these tasks early, and a wrong guess costs only their
        time. They must be of the sorts that a state can hold.
        """
        return {}

    def core_seconds(self) -> float | None:
        """The CPU time of the whole job within a factor of three, from the spec's sizes; None if unknown."""
        return None

    def smaller(self, memory_bytes: int) -> str | None:
        """For a job that needs more memory than this, and knows it well: the change to its spec that would fit."""
        return None

    def preview(self, state: StateT) -> list[Curve]:
        """The best design so far, where curves can show it."""
        return []

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Turn a stored state of `version`, as plain dicts, into one of `version + 1`."""
        raise NotImplementedError(f"{type(self).__name__} has no step from state version {version}")

    @classmethod
    def migrate_spec(cls, document: dict[str, Any], version: int) -> dict[str, Any]:
        """Turn a spec that was submitted at `version` into one that means the same at `version + 1`.

        The document is the JSON as submitted, and may be invalid. The step writes the old defaults into it.
        """
        raise NotImplementedError(f"{cls.__name__} has no step from spec version {version}")

    @classmethod
    def study_report(cls, study: Study) -> Report | None:
        """The report of a campaign over subjects. None if it is enough to rank the kind's jobs."""
        return None

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        """What `export_kind` needs, from a `result.json` of any release; or a `ValueError` that says why not."""
        kind = result["spec"]["kind"]
        raise ValueError(
            f"a {kind} job has no Pulseq file and no maps to export; give a design or a reconstruction"
        )


AnyJob = Job[Any, Any, Any, Any]
