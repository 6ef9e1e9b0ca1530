"""What is checked and estimated before a job or a campaign is queued."""

import copy
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from spinsmith_service.errors import OwnFaultError, UnknownNameError
from spinsmith_service.files import uploads_in
from spinsmith_service.loading import Loader, core_hours
from spinsmith_service.records import About
from spinsmith_service.scanners import Scanners
from spinsmith_service.settings import Settings
from spinsmith_service.store import Store, Submission
from spinsmith_service.sweep import Sweep, member_spec
from spinsmith_workers import registry
from spinsmith_workers.framework import chains
from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.framework.spec import Problem, Spec, SpecError, validate

_MEMBERS_TRIED = 8
"""A campaign is refused if this many of its jobs are bad before one is sound."""
_MEMBERS_ESTIMATED, _ESTIMATE_S = 200, 1.0
"""A campaign's time is estimated from at most so many of its jobs, or from those that load in this time."""
_GOLDEN_RATIO = 0.618034
"""Its multiples fall in with no period of a grid."""

Members = list[tuple[str | None, dict[str, Any]]]


@dataclass(frozen=True)
class CheckedSubmission:
    """A submission that has passed its checks."""

    submission: Submission
    about: About
    members: list[About]
    """Of a campaign; its `about` then has the estimate of them all."""
    job: AnyJob | None = None
    """A lone job, unless it waits for another's files."""
    rank_by: str | None = None

    @property
    def uploads(self) -> set[str]:
        return set(uploads_in([self.submission.document, self.submission.scanners]))


class Intake:
    """Its methods store nothing, and raise `SpecError`."""

    def __init__(self, settings: Settings, store: Store, scanners: Scanners, loader: Loader) -> None:
        self._settings, self._store, self._scanners, self._loader = settings, store, scanners, loader

    def job(self, submission: Submission, submitter: str | None) -> CheckedSubmission:
        document = submission.document
        submission = self._with_sources(submission, [("", document)])
        about, job = self._checked(document, submission)
        if job:
            self._loader.check_time(job)
        return CheckedSubmission(submission, about.model_copy(update={"submitter": submitter}), [], job)

    def campaign(self, submission: Submission, submitter: str | None) -> CheckedSubmission:
        """A bad job of a sweep fails when its turn comes, unless all seem to be bad."""
        sweep = validate(Sweep, submission.document, self._loader.read_upload)
        if (size := sweep.size()) > (most := self._settings.max_campaign_jobs):
            count = f"{size} jobs" if size < 10**12 else "too many jobs"
            raise SpecError(Problem("", f"the sweep has {count}, over the limit of {most}; split it"))
        submission = self._with_sources(submission, _parts(sweep))
        members = list(sweep.members())
        sample = self._sample(submission, members)
        sweep.check_rank_by(registry.job_type(sample[0].kind).guide.metrics)
        estimates = [about.estimated_core_hours for about in sample if about.estimated_core_hours is not None]
        mean = sum(estimates) / len(estimates) if estimates else None
        self._loader.check_campaign_time(size, mean)
        tags = list(dict.fromkeys([*sweep.tags, *sample[0].tags]))
        shared = sample[0].model_copy(
            update={"tags": tags, "submitter": submitter, "estimated_core_hours": None, "parents": []}
        )
        return CheckedSubmission(
            submission,
            shared.model_copy(update={"name": sweep.name, "estimated_core_hours": mean and size * mean}),
            [shared.model_copy(update={"name": name, "parameters": swept}) for name, swept in members],
            rank_by=sweep.rank_by,
        )

    def _sample(self, submission: Submission, members: Members) -> list[About]:
        """Some sound members, spread over the sweep; or the first one's problems."""
        sound: list[About] = []
        errors: list[SpecError | OwnFaultError] = []
        for name, parameters in _spread(members):
            try:
                about, job = self._checked(member_spec(submission.document, parameters, name), submission)
            except (SpecError, OwnFaultError) as error:
                errors.append(copy.copy(error))  # Without its traceback, which holds the member's arrays.
                if not sound and len(errors) == _MEMBERS_TRIED:
                    break
                continue
            if job:
                self._loader.check_time(job)
            if not sound:  # The first may have had to import its kind.
                deadline = time.monotonic() + _ESTIMATE_S
            sound.append(about)
            if about.estimated_core_hours is None or time.monotonic() > deadline:
                break
        if sound:
            return sound
        first = next((error for error in errors if isinstance(error, OwnFaultError)), errors[0])
        if isinstance(first, OwnFaultError):
            raise first
        raise SpecError(*(Problem(f"base.{p.field}".rstrip("."), p.message) for p in first.problems))

    def _checked(self, document: Any, submission: Submission) -> tuple[About, AnyJob | None]:
        job = self._loader.load_unless_waiting(document, submission.scanners)
        common = {field: document[field] for field in Spec.model_fields if field in document}
        spec = job.spec if job else validate(Spec, common, self._loader.read_upload)
        about = About(
            kind=spec.kind,
            name=spec.name,
            tags=spec.tags,
            parents=list(submission.parents),
            estimated_core_hours=core_hours(job) if job else None,
            spec_version=registry.job_type(spec.kind).spec_version,
        )
        return about, job

    def _with_sources(self, submission: Submission, parts: Iterable[tuple[str, Any]]) -> Submission:
        """With the jobs and the saved scanners that the parts of its document name, at their dotted fields."""
        parents: dict[str, None] = {}
        scanners: dict[str, Any] = {}
        for field, part in parts:
            try:
                for where, parent in chains.parents(chains.join(part, field), field):
                    if parent not in parents:
                        place, parents[parent] = f"{where}.job", None
                        self._store.source(parent)
                name = part.get("scanner") if isinstance(part, dict) else None
                if isinstance(name, str) and name not in scanners:
                    place = f"{field}.scanner".lstrip(".")
                    scanners[name] = self._scanners.read(name)
            except UnknownNameError as error:
                raise SpecError(Problem(place, str(error))) from None
        return replace(submission, parents=tuple(parents), scanners=scanners)


def _parts(sweep: Sweep) -> Iterator[tuple[str, Any]]:
    """The base, and each value that the sweep may put into it, as a piece of a spec."""
    yield "base", sweep.base
    ranges = sweep.random.fields if sweep.random else {}
    settings = [
        *((f"subjects.{name}", *item) for name, fields in sweep.subjects.items() for item in fields.items()),
        *(("grid", path, value) for path, values in sweep.grid.items() for value in values),
        *(("random.fields", path, value) for path, drawn in ranges.items() for value in drawn.choices or ()),
    ]
    for field, path, value in settings:
        if path.endswith(".job"):
            path, value = path.removesuffix(".job"), {"job": value, "file": "any"}
        yield field, {path: value}


def _spread(members: Members) -> Members:
    """Members in an order whose every beginning covers the sweep, less those that differ in the seed alone."""
    steps = (int(step * _GOLDEN_RATIO % 1 * len(members)) for step in range(4 * _MEMBERS_ESTIMATED))
    distinct: dict[str, tuple[str | None, dict[str, Any]]] = {}
    for index in dict.fromkeys(steps):
        distinct.setdefault(repr(members[index][1] | {"seed": 0}), members[index])
    return list(distinct.values())[:_MEMBERS_ESTIMATED]
