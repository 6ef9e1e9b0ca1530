"""From a stored or submitted document to a job that is within the service's limits."""

import contextlib
import json
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import redis

from spinsmith_service.errors import OwnFaultError, UnknownNameError
from spinsmith_service.files import Download, Files, stored_upload
from spinsmith_service.member_specs import BASE, EXPORT_OF, member_spec, with_ids
from spinsmith_service.records import Job
from spinsmith_service.settings import MB, Settings
from spinsmith_service.store import Store
from spinsmith_workers.formats.large_file import LargeFile, Opener
from spinsmith_workers.formats.limits import one_spec
from spinsmith_workers.framework import chains
from spinsmith_workers.framework.job import AnyJob, JobError
from spinsmith_workers.framework.spec import Problem, SpecError
from spinsmith_workers.registry import export_spec, job_type, migrated_spec, parse_job

PLANNED = "0" * 16
"""While a chain is checked, this stands for the id of an earlier job of it."""
_UNFINISHED = "has not finished; retry this job once it has"

log = logging.getLogger(__name__)


class Loader:
    """Reads specs, with their uploads, their saved scanners and the files of other jobs."""

    def __init__(
        self, store: Store, files: Files, settings: Settings, room: Callable[[], int | None] = lambda: None
    ) -> None:
        """`room` gives the memory of the largest machine that has workers, if that is known."""
        self._store, self._files, self._settings, self._room = store, files, settings, room
        self.read_file = Opener(self._open)
        """Gives an upload or a job's file, or a `ValueError` that says what to do."""

    def spec(self, job: Job) -> Any:
        """A job's document. That of an export is incomplete until the job that it exports has succeeded."""
        document = self._stated(job)
        with contextlib.suppress(SpecError):
            return self._with_export(document, job)
        return document

    def _stated(self, job: Job) -> Any:
        """A campaign's jobs store only what sets them apart."""
        if job.campaign is None:
            return self._store.document("job", job.id)
        campaign = self._store.document("campaign", job.campaign)
        document = member_spec(campaign, job.parameters, job.name, job.step)
        if job.step is None:
            return document
        return with_ids(document, dict(zip([BASE, *campaign["then"]], job.parents, strict=False)))

    def _with_export(self, document: Any, job: Job) -> Any:
        if job.step is None or EXPORT_OF not in document:
            return document
        settings = dict(document)
        source = settings.pop(EXPORT_OF)
        try:
            result = json.loads(self.read_file(f"job:{source}/result.json"))
            exported, files = export_spec(result, settings)
        except ValueError as error:
            raise SpecError(Problem(EXPORT_OF, str(error))) from None
        return chains.from_job(exported, source, files)

    def stored_document(self, job: Job) -> Any:
        """A job's document as its kind reads it, with the defaults of its submission; or a `SpecError`."""
        scanners = self._store.scanners_of(job)
        document = migrated_spec(self._with_export(self._stated(job), job), job.spec_version)
        return _with_scanner(chains.join(document), scanners)

    def read_upload(self, reference: str) -> bytes:
        return b"".join(stored_upload(self._files, reference).chunks)

    def _open(self, reference: str) -> LargeFile:
        found = self.stored(reference)
        return LargeFile(reference, found.size_bytes, found.read)

    def stored(self, reference: str) -> Download:
        """As `read_file`, without reading it."""
        if not (parts := chains.job_and_file(reference)):
            return stored_upload(self._files, reference)
        job_id, name = parts
        if job_id == PLANNED:
            raise ValueError(_UNFINISHED)
        try:
            source = self._store.source(job_id)
        except UnknownNameError as error:
            raise ValueError(f"{error} any more; name another") from None
        if source.state in ("queued", "running"):
            raise ValueError(f"job {job_id} {_UNFINISHED}")
        if source.state != "succeeded":
            fate = "has failed" if source.state == "failed" else "was cancelled"
            raise ValueError(f"job {job_id} {fate}, so its files are not used; retry it first, then this one")
        if name not in source.artifacts:
            raise ValueError(f"job {job_id} has no file {name!r:.60}; it has {', '.join(source.artifacts)}")
        if not (download := self._files.artifact(job_id, source.finisher, name)):
            raise ValueError(f"{name} of job {job_id} is gone from the state folder; submit that job again")
        return download

    def load_stored(self, record: Job) -> AnyJob:
        """A stored job, with the defaults under which it was submitted; or a `SpecError`."""
        job = self.load(self.stored_document(record), {})
        if not record.progress.done:  # Its time may have been unknown when it was submitted.
            self.check_time(job)
            if record.campaign and self._settings.max_campaign_core_hours:
                campaign = self._store.campaign(record.campaign)
                if campaign.estimated_core_hours is None:
                    self.check_campaign_time(campaign.progress.total, core_hours(job))
        return job

    def load_unless_waiting(self, document: object, scanners: Mapping[str, Any]) -> AnyJob | None:
        """As `load`, but None if the document's only fault is that it needs files which are yet to be made."""
        try:
            return self.load(document, scanners)
        except SpecError as error:
            if not any(_UNFINISHED in problem.message for problem in error.problems):
                raise
            awaited = tuple(f"{field}." for field, _ in chains.parents(chains.join(document)))
            others = [
                problem
                for problem in error.problems
                if _UNFINISHED not in problem.message and not f"{problem.field}.".startswith(awaited)
            ]
            if others:
                raise SpecError(*others) from None
            return None

    def check_time(self, job: AnyJob) -> None:
        """Refuse a job whose estimate is over the operator's limit."""
        _check_hours("the job", core_hours(job), self._settings.max_job_core_hours, "JOB")

    def check_campaign_time(self, size: int, mean_hours: float | None) -> None:
        """Likewise for a campaign."""
        most = self._settings.max_campaign_core_hours
        _check_hours(f"the campaign of {size} jobs", mean_hours and size * mean_hours, most, "CAMPAIGN")

    def load(self, document: object, scanners: Mapping[str, Any]) -> AnyJob:
        """The job of a document. It raises `SpecError` only if the document is at fault."""
        try:
            with one_spec():
                job = parse_job(_with_scanner(chains.join(document), scanners), self.read_file)
            memory_mb = job.memory_bytes() // MB
        except (SpecError, redis.RedisError):
            raise
        except JobError as error:
            raise SpecError(Problem("", str(error))) from None
        except Exception as error:
            log.exception("a spec failed in a way that its kind does not foresee")
            raise OwnFaultError.of(error) from error
        self._check_memory(job, memory_mb)
        return job

    def _check_memory(self, job: AnyJob, needed_mb: int) -> None:
        most_mb, needs = self._settings.max_job_memory_mb, f"the job needs about {needed_mb} MB"
        # Most estimates are generous, so only a job that knows what would fit is held to the machine's own memory.
        if (room := self._room()) and needed_mb > room // MB < most_mb and (mend := job.smaller(room)):
            raise SpecError(
                Problem("", f"{needs} in each worker, and the largest machine has {room // MB} MB; {mend}")
            )
        if needed_mb > most_mb:
            mend = job.smaller(most_mb * MB) or "make its arrays or counts smaller"
            raise SpecError(
                Problem(
                    "",
                    f"{needs}, over the limit of {most_mb} MB; {mend}, or raise SPINSMITH_MAX_JOB_MEMORY_MB",
                )
            )


def core_hours(job: AnyJob) -> float | None:
    """A job's estimate of its own time, if it has one."""
    try:
        seconds = job.core_seconds()
        return float(seconds) / 3600 if seconds is not None and 0 <= seconds < math.inf else None
    except Exception:
        log.exception("a kind failed to estimate its time")
        return None


def _check_hours(what: str, hours: float | None, most: float | None, setting: str) -> None:
    if hours and most and hours > most:
        about = f"{hours:,.0f}" if hours >= 100 else f"{hours:.2g}"
        message = (
            f"{what} would take about {about} core-hours, over the limit of {most:g}; "
            f"make it smaller, or raise SPINSMITH_MAX_{setting}_CORE_HOURS"
        )
        raise SpecError(Problem("", message))


def _with_scanner(document: Any, scanners: Mapping[str, Any]) -> Any:
    """With a saved scanner in place of its name. A kind that depends on no scanner accepts the name too."""
    name = document.get("scanner") if isinstance(document, dict) else None
    if not isinstance(name, str) or name not in scanners:
        return document
    if "scanner" in job_type(document.get("kind")).spec_type.model_fields:
        return document | {"scanner": scanners[name]}
    return {field: value for field, value in document.items() if field != "scanner"}
