"""What is checked and estimated before a job or a campaign is queued."""

import copy
import dataclasses
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from pydantic_core import to_json

from spinsmith_service.errors import OwnFaultError, UnknownNameError
from spinsmith_service.files import uploads_in
from spinsmith_service.loading import PLANNED, Loader, core_hours
from spinsmith_service.member_specs import BASE, EXPORT_OF, kind_of, member_spec, step_and_field, with_ids
from spinsmith_service.records import About
from spinsmith_service.scanners import Scanners
from spinsmith_service.settings import Settings
from spinsmith_service.store import Store, Submission, new_id
from spinsmith_service.sweep import Member, Sweep
from spinsmith_workers import registry
from spinsmith_workers.framework import chains
from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.framework.spec import Problem, Spec, SpecError, validate

_MEMBERS_TRIED = 8
"""A campaign is refused if this many of its jobs are bad before one is sound."""
_MEMBERS_ESTIMATED, _ESTIMATE_S = 200, 1.0
"""A campaign's time is estimated from at most so many of its jobs, or from those that load in this time."""
_GOLDEN_SECTION = 0.618034
"""Its multiples fall in with no period of a grid."""


@dataclass(frozen=True)
class CheckedSubmission:
    """A submission that has passed its checks."""

    submission: Submission
    about: About
    members: dict[str, About]
    """Of a campaign, by their ids; its `about` then has the estimate of them all."""
    job: AnyJob | None = None
    """A lone job, unless it waits for another's files."""
    of_campaign: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The fields of a campaign's record that a job's lacks."""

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
        return CheckedSubmission(submission, about.model_copy(update={"submitter": submitter}), {}, job)

    def campaign(self, submission: Submission, submitter: str | None) -> CheckedSubmission:
        """A bad job of a sweep fails when its turn comes, unless all seem to be bad."""
        sweep = validate(Sweep, submission.document, self._loader.read_upload)
        if (size := sweep.size()) > (most := self._settings.max_campaign_jobs):
            count = f"{size} jobs" if size < 10**12 else "too many jobs"
            raise SpecError(Problem("", f"the sweep has {count}, over the limit of {most}; split it"))
        submission = self._with_sources(submission, _parts(sweep))
        jobs = list(sweep.chains())
        sample = self._sample(submission, [chain[0] for chain in jobs])
        kinds = {str(member.step): self._kind_of_step(submission, sweep, member) for member in jobs[0][1:]}
        metrics = [registry.job_type(kind).guide.metrics for kind in (sample[0].kind, *kinds.values())]
        sweep.check_rank_by([name for listed in metrics for name in listed] if all(metrics) else [])
        tags = list(dict.fromkeys([*sweep.tags, *sample[0].tags]))
        shared = sample[0].model_copy(
            update={"tags": tags, "submitter": submitter, "estimated_core_hours": None, "parents": []}
        )
        members = _members(jobs, shared, kinds)
        estimates = [about.estimated_core_hours for about in sample if about.estimated_core_hours is not None]
        mean = sum(estimates) / len(estimates) if estimates else None
        of_base = sum(member.step is None for member in members.values())
        self._loader.check_campaign_time(of_base, mean)
        return CheckedSubmission(
            submission,
            shared.model_copy(update={"name": sweep.name, "estimated_core_hours": mean and of_base * mean}),
            members,
            of_campaign=sweep.model_dump(include={"rank_by", "force"})
            | {"parts": sweep.part_names(), "steps": list(sweep.then)},
        )

    def _kind_of_step(self, submission: Submission, sweep: Sweep, member: Member) -> str:
        """Checks a step as far as that can be done without the files of the jobs before it."""
        step = str(member.step)
        try:
            kind = kind_of(submission.document, step)
            spec = member_spec(submission.document, member.parameters, member.name, step)
            spec = with_ids(spec, _planned(sweep, step))
            if EXPORT_OF in spec:
                self._check_keys({"kind": kind} | {key: spec[key] for key in spec if key != EXPORT_OF})
            else:
                self._loader.load_unless_waiting(spec, submission.scanners)
        except SpecError as error:
            problems = (Problem(f"then.{step}.{p.field}".rstrip("."), p.message) for p in error.problems)
            raise SpecError(*problems) from None
        return str(kind)

    def _check_keys(self, part_of_spec: dict[str, Any]) -> None:
        try:
            self._loader.load({key: value for key, value in part_of_spec.items() if "." not in key}, {})
        except SpecError as error:
            if unknown := [
                problem for problem in error.problems if problem.message.startswith("unknown key")
            ]:
                raise SpecError(*unknown) from None

    def _sample(self, submission: Submission, members: list[Member]) -> list[About]:
        """Some sound members, spread over the sweep; or the first one's problems."""
        sound: list[About] = []
        errors: list[SpecError | OwnFaultError] = []
        for name, parameters, _ in _spread(members):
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
                    if parent not in parents and parent != PLANNED:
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
    yield BASE, sweep.base
    planned = {step: _planned(sweep, step) for step in sweep.then}
    yield from ((f"then.{step}", with_ids(spec, planned[step])) for step, spec in sweep.then.items())
    ranges = sweep.random.fields if sweep.random else {}
    settings = [
        *((f"subjects.{name}", *item) for name, fields in sweep.subjects.items() for item in fields.items()),
        *(("grid", path, value) for path, values in sweep.grid.items() for value in values),
        *(("random.fields", path, value) for path, drawn in ranges.items() for value in drawn.choices or ()),
    ]
    for field, whole_path, value in settings:
        step, path = step_and_field(whole_path, sweep.then)
        if path.endswith(".job"):
            path, value = path.removesuffix(".job"), {"job": value, "file": "any"}
        yield field, with_ids({path: value}, planned[step]) if step else {path: value}


def _planned(sweep: Sweep, step: str) -> dict[str, str]:
    """What stands for the ids of the jobs before a step."""
    names = [BASE, *sweep.then]
    return dict.fromkeys(names[: names.index(step)], PLANNED)


def _members(jobs: list[list[Member]], shared: About, kinds: dict[str, str]) -> dict[str, About]:
    """The jobs of all chains, by new ids. Chains that differ only in a later step share their earlier jobs."""
    members: dict[str, About] = {}
    ids: dict[bytes, str] = {}
    for chain in jobs:
        earlier: list[str] = []
        for member in chain:
            job_id = ids.setdefault(to_json(member), new_id()) if kinds else new_id()
            kind = kinds[member.step] if member.step else shared.kind
            own = {"kind": kind, "spec_version": registry.job_type(kind).spec_version, "parents": earlier}
            members[job_id] = shared.model_copy(update=member._asdict() | own)
            earlier = [*earlier, job_id]
    return members


def _spread(members: list[Member]) -> list[Member]:
    """Members in an order whose every beginning covers the sweep, less those that differ in the seed alone."""
    steps = (int(step * _GOLDEN_SECTION % 1 * len(members)) for step in range(4 * _MEMBERS_ESTIMATED))
    distinct: dict[str, Member] = {}
    for index in dict.fromkeys(steps):
        distinct.setdefault(repr(members[index].parameters | {"seed": 0}), members[index])
    return list(distinct.values())[:_MEMBERS_ESTIMATED]
