"""A job kind for testing the service: a random walk whose tasks can be slow, fail or crash."""

import os
import signal
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator
from threadpoolctl import threadpool_info

from spinsmith_workers import registry
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.guide import FollowUp, Guide, plain_name
from spinsmith_workers.framework.job import Curve, Job, JobError, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import Spec
from spinsmith_workers.sections.scanner import Scanner

REAL_EXAMPLE = registry.example


class WalkSpec(Spec):
    kind: Literal["walk"]
    rounds: int = Field(default=3, ge=0)
    tasks: int = Field(default=2, ge=1)
    sleep_s: float = 0
    busy_s: float = 0
    offset: float = 0
    memory_mb: int = 1
    hold_mb: int = 0
    """Each task fills so much memory while it sleeps."""
    data: Annotated[Array, Holds(np.float64, axes=(1,))] | None = None
    fault: Literal["raise", "refuse", "crash", "nan", "limit", "advance", "import", "assert"] | None = None
    fault_while: str | None = None
    """The fault strikes only while this path exists."""
    warn: bool = False
    scanner: Scanner = Scanner()
    diary: str | None = None
    """Each build of the job and each task adds a line to this file."""

    @model_validator(mode="after")
    def _read(self):
        strikes = self.fault_while is None or Path(self.fault_while[:200]).exists()
        if self.fault == "import" and strikes:
            raise ImportError("the toy's library is half made")
        if self.fault == "assert" and strikes:
            raise AssertionError
        return self


@dataclass(frozen=True)
class Walk:
    rounds: int
    position: np.ndarray
    threads: int


class WalkJob(Job[WalkSpec, Walk, int, tuple[np.ndarray, int]]):
    spec_type = WalkSpec
    state_type = Walk
    guide = Guide(
        first=["rounds", "data"],
        metrics={"sum": ("Sum of the data", "mm")}
        | {key: plain_name(key) for key in ("distance", "square", "shifted", "threads", "max_b1_ut")},
        follow_ups=[FollowUp("Add it up", {"kind": "walk", "data": {"file": "walk.csv"}})],
    )

    def note(self, event):
        if self.spec.diary:
            with Path(self.spec.diary).open("a") as diary:
                diary.write(f"{event} {self.spec.name} {os.getpid()}\n")

    @cached_property
    def threads(self):
        self.note("build")
        return max(pool["num_threads"] for pool in threadpool_info())

    def strikes(self, fault):
        spec = self.spec
        return spec.fault == fault and (spec.fault_while is None or Path(spec.fault_while).exists())

    def memory_bytes(self):
        return self.spec.memory_mb * 10**6

    def core_seconds(self):
        return self.spec.rounds * self.spec.tasks * (self.spec.sleep_s + self.spec.busy_s)

    def start(self):
        return Walk(0, np.zeros(4), 0)

    def tasks(self, state):
        return list(range(self.spec.tasks)) if state.rounds < self.spec.rounds else []

    def run(self, task, rng):
        threads = self.threads
        self.note("task")
        if self.strikes("raise"):
            raise ZeroDivisionError("the toy divided by zero")
        if self.strikes("refuse"):
            raise JobError("the toy will not go on")
        if self.strikes("crash"):
            os.kill(os.getpid(), signal.SIGKILL)
        held = np.ones(self.spec.hold_mb * 10**6, np.uint8)
        time.sleep(self.spec.sleep_s)
        del held
        until = time.thread_time() + self.spec.busy_s
        while time.thread_time() < until:
            np.sin(np.arange(20_000.0))
        return rng.normal(size=4) * (np.nan if self.strikes("nan") else 1), threads

    def advance(self, state, results, rng):
        if self.strikes("advance"):
            raise KeyError("lost")
        position = state.position
        for step, _ in results:  # The order matters.
            position = 0.9 * position + step
        return Walk(state.rounds + 1, position + rng.normal(), max(threads for _, threads in results))

    def progress(self, state):
        return Progress(state.rounds, self.spec.rounds, float(np.abs(state.position).sum()), "distance")

    def preview(self, state):
        return [Curve("axis", "position", np.arange(4.0), state.position)]

    def report(self, state):
        offset, data = self.spec.offset, self.spec.data
        metrics = {
            "distance": np.abs(state.position).sum(),
            "square": offset**2,
            "shifted": (offset - 2) ** 2,
            "threads": state.threads,
            "max_b1_ut": self.spec.scanner.max_b1_ut,
            "sum": data.values.sum() if data else 0,
        }
        failure = "the toy breaks its limit" if self.strikes("limit") else None
        warnings = ["the toy is unsure"] if self.spec.warn else []
        return Report(metrics, {"walk.csv": {"position": state.position}}, [], [], warnings, failure=failure)


def register(set_item=dict.__setitem__):
    """Make `walk` a kind. Workers find its class by this module's own name."""
    set_item(sys.modules, "spinsmith_workers.toys", sys.modules[__name__])
    set_item(vars(registry), "example", lambda kind: "kind: walk" if kind == "walk" else REAL_EXAMPLE(kind))
    set_item(registry.KINDS, "walk", "toys:WalkJob")
