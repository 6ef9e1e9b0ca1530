"""The report of a campaign over subjects. The jobs' kind makes it, when somebody asks."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

from spinsmith_service.errors import UnknownNameError
from spinsmith_service.loading import Loader
from spinsmith_service.member_specs import BASE
from spinsmith_service.records import Campaign, Job, Record
from spinsmith_service.store import Store
from spinsmith_workers import registry
from spinsmith_workers.framework.job import Job as JobKind
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.framework.study import SUBJECT, Study, StudyScan

_KEPT_REPORTS = 4
"""A client asks for a report's files one by one, and a few users may do so at once."""


class StudyTable(Record):
    """A table of a study's report."""

    title: str
    header: list[str]
    rows: list[list[str | int | float | None]]


class StudyFigure(Record):
    """A figure of a study's report."""

    file: str
    title: str
    caption: str


class StudyReport(Record):
    """What the jobs of a campaign over subjects show together, as far as they have finished."""

    tables: list[StudyTable]
    """The most telling first."""
    warnings: list[str]
    remarks: list[str]
    figures: list[StudyFigure]
    artifacts: list[str]
    """The names of the files to download."""


@dataclass(frozen=True)
class _Made:
    revisions: list[int]
    report: StudyReport
    files: dict[str, bytes]


def studied(jobs: Sequence[Job]) -> list[Job]:
    """Those of a campaign's jobs that its study is about; none if it is no study."""
    if not jobs or SUBJECT not in jobs[0].parameters:
        return []
    kind = next(filter(_reports_on_studies, dict.fromkeys(job.kind for job in jobs)), None)
    return [job for job in jobs if job.kind == kind]


def _reports_on_studies(kind: str) -> bool:
    try:
        classes = registry.job_type(kind).__mro__
    except SpecError:  # Its plug-in is gone.
        return False
    return any("study_report" in vars(each) for each in classes if each is not JobKind)


class Studies:
    """Makes one report at a time, and keeps the latest until a job of theirs changes."""

    def __init__(self, store: Store, loader: Loader) -> None:
        self._store, self._loader = store, loader
        self._turn = threading.Lock()
        self._kept: OrderedDict[str, _Made] = OrderedDict()

    def report(self, campaign_id: str) -> StudyReport:
        return self._current(campaign_id).report

    def artifact(self, campaign_id: str, name: str) -> bytes:
        files = self._current(campaign_id).files
        if name not in files:
            raise UnknownNameError(f"the study has no file {name!r:.60}; it has {', '.join(files)}")
        return files[name]

    def _current(self, campaign_id: str) -> _Made:
        with self._turn:
            jobs = studied(self._store.members(campaign_id))
            revisions = [job.revision if job.finished_at else 0 for job in jobs]
            made = self._kept.pop(campaign_id, None)
            if not made or made.revisions != revisions:
                made = _Made(revisions, *self._make(self._store.campaign(campaign_id), jobs))
            self._kept[campaign_id] = made
            if len(self._kept) > _KEPT_REPORTS:
                self._kept.popitem(last=False)
            return made

    def _make(self, campaign: Campaign, jobs: list[Job]) -> tuple[StudyReport, dict[str, bytes]]:
        from spinsmith_workers.framework.artifacts import render_study

        steps = {job.step for job in jobs}
        scans = [self._scan(job, campaign.parts or [SUBJECT], with_step=len(steps) > 1) for job in jobs]
        report = registry.job_type(jobs[0].kind).study_report(Study(campaign.name, scans)) if jobs else None
        if report is None:
            raise UnknownNameError("the campaign is no study: it has no subjects, or its kind is only ranked")
        files = render_study(campaign.name, report)
        told = StudyReport(
            tables=[StudyTable(title=t.title, header=t.header, rows=t.rows) for t in report.tables],
            warnings=report.warnings,
            remarks=report.remarks,
            figures=[
                StudyFigure(file=f"{p.name}.png", title=p.title, caption=p.caption) for p in report.pictures
            ],
            artifacts=list(files),
        )
        return told, files

    def _scan(self, job: Job, parts: Sequence[str], with_step: bool) -> StudyScan:
        swept = {path: value for path, value in job.parameters.items() if path not in parts}
        unfinished = "was cancelled" if job.state == "cancelled" else "has not finished"
        return StudyScan(
            name=job.name or job.id,
            parts={part: job.parameters[part] for part in parts},
            swept=swept | ({"then": job.step or BASE} if with_step else {}),
            metrics=job.metrics,
            warnings=job.warnings,
            error=None if job.state == "succeeded" else job.error or unfinished,
            open=partial(self._open, job.id),
        )

    def _open(self, job_id: str, name: str) -> BinaryIO:
        try:
            return self._loader.stored(f"job:{job_id}/{name}").stream()
        except ValueError as error:
            raise FileNotFoundError(str(error)) from None
