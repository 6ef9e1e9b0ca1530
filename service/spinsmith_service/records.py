"""Jobs and campaigns as users see them, and their stored parts."""

import typing
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict
from pydantic_core import from_json

from spinsmith_workers.framework import descriptions
from spinsmith_workers.framework.imports import LateModel

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
STATES: tuple[State, ...] = typing.get_args(State)
Fields = Mapping[bytes, bytes]


class Record(LateModel, BaseModel):
    """JSON in which NaN and infinity are null. A field's docstring describes it in the OpenAPI document."""

    model_config = ConfigDict(
        frozen=True,
        ser_json_inf_nan="null",
        use_attribute_docstrings=descriptions.wanted,
        json_schema_serialization_defaults_required=True,
    )


class Progress(Record):
    """Units of work that are done, out of a total that is 0 while it is unknown."""

    done: int = 0
    total: int = 0


class LiveProgress(Progress):
    """The progress of a running job."""

    fraction: float
    """A guess at the share that is done. It also moves between the rounds, at which work is counted."""


class About(Record):
    """What is fixed when a job is submitted."""

    kind: str
    name: str | None = None
    parameters: dict[str, Any] = {}
    """What sets a campaign's job apart from the others."""
    step: str | None = None
    """Its name under its campaign's `then`, unless it is a job of the base."""
    tags: list[str] = []
    submitter: str | None = None
    """The name of the token that sent it, if that has one."""
    parents: list[str] = []
    """The jobs whose files it takes. It stays queued until they have finished."""
    estimated_core_hours: float | None = None
    """Within a factor of about three. Null in a campaign, and if the job had to wait for another's files."""
    spec_version: int = 1
    """The version of its kind's defaults when the job was submitted. It keeps them through any upgrade."""


class Standing(Record):
    """What changes while a job runs."""

    progress: LiveProgress | Progress = Progress()
    best: float | None = None
    """The best value so far of what `best_label` names."""
    best_label: str = "cost"
    elapsed_s: float = 0
    """Time spent running."""
    remaining_s: float | None = None


class Ending(Record):
    """What a finished job leaves."""

    metrics: dict[str, Any] = {}
    warnings: list[str] = []
    error: str | None = None
    artifacts: list[str] = []
    """The names of the files to download."""


class Identity(Record):
    """A job's place in the store."""

    id: str
    state: State
    campaign: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    revision: int
    """Grows with each change of the job."""
    recipe: str | None = None
    """In a campaign, once it has started: a digest of its spec, its files and the code."""
    reused: bool = False
    """Whether it took the result of an earlier job with that recipe, in place of computing it."""


class Job(Ending, Standing, About, Identity):
    """A job."""

    @classmethod
    def from_fields(cls, job_id: str, fields: Fields) -> Self:
        parts: dict[str, Any] = {}
        for name in b"about", b"standing", b"ending":
            parts |= from_json(fields.get(name, b"{}"))
        if fields[b"state"] != b"running":
            parts["remaining_s"] = None
            parts.get("progress", {}).pop("fraction", None)
        return cls(
            id=job_id,
            state=fields[b"state"].decode(),
            campaign=fields.get(b"campaign"),
            created_at=_time(fields[b"created"]),
            started_at=_time(fields.get(b"started")),
            finished_at=_time(fields.get(b"finished")),
            revision=int(fields[b"revision"]),
            recipe=fields.get(b"recipe"),
            reused=b"reused" in fields,
            **parts,
        )


class Point(Record):
    """A point of the convergence curve: one round."""

    done: int
    best: float | None
    elapsed_s: float


class Curve(Record):
    """One panel of the best design so far."""

    x_label: str
    y_label: str
    x: list[float | None]
    y: list[float | None]


class Preview(Record):
    """The best design so far, where curves can show it."""

    curves: list[Curve] = []


class Campaign(Record):
    """A campaign. Once finished, it is `cancelled` or `failed` if any of its jobs is."""

    id: str
    name: str | None
    kind: str
    state: State
    created_at: datetime
    rank_by: str | None
    progress: Progress
    """In jobs."""
    counts: dict[State, int]
    with_warnings: int
    """How many of the jobs that succeeded have warnings."""
    remaining_s: float | None
    tags: list[str] = []
    submitter: str | None = None
    parents: list[str] = []
    """The jobs whose files it takes. All its own stay queued until they have finished."""
    estimated_core_hours: float | None = None
    reused: int = 0
    """How many of its jobs took an earlier job's result."""
    force: bool = False
    """Whether none may do so."""
    parts: list[str] = []
    """If its subjects have `parts`: their names, which are among its jobs' parameters."""
    steps: list[str] = []
    """The names under its `then`."""

    @classmethod
    def from_fields(cls, campaign_id: str, fields: Fields) -> Self:
        counts = {state: int(fields.get(state.encode(), 0)) for state in STATES}
        total = sum(counts.values())
        left = counts["queued"] + counts["running"]
        state: State
        if left:
            state = "queued" if counts["queued"] == total else "running"
        else:
            state = "cancelled" if counts["cancelled"] else "failed" if counts["failed"] else "succeeded"
        remaining_s = None
        if left and (ended := int(fields.get(b"ended", 0))):
            remaining_s = (int(fields[b"last_ended"]) - int(fields[b"started"])) / 1000 / ended * left
        return cls(
            id=campaign_id,
            state=state,
            created_at=_time(fields[b"created"]),
            progress=Progress(done=total - left, total=total),
            counts=counts,
            with_warnings=int(fields.get(b"warned", 0)),
            reused=int(fields.get(b"reused", 0)),
            parents=fields.get(b"parents", b"").decode().split(),
            remaining_s=remaining_s,
            **from_json(fields[b"about"]),
        )


class Source(Record):
    """A job as the source of others' files. It outlasts the job while they use them."""

    state: State
    artifacts: list[str]
    finisher: str
    """The token of the lease that finished the job, which names the folder of its artifacts."""


def _time(milliseconds: bytes | None) -> datetime | None:
    return None if milliseconds is None else datetime.fromtimestamp(int(milliseconds) / 1000, UTC)
