"""From a stored or submitted document to a job that is within the service's limits."""

import logging
from typing import Any

import redis

from spinsmith_service.files import Files, read_upload
from spinsmith_service.records import Job
from spinsmith_service.settings import MB
from spinsmith_service.store import Store
from spinsmith_service.sweep import member_spec
from spinsmith_workers.formats.limits import one_spec
from spinsmith_workers.framework.job import AnyJob, JobError
from spinsmith_workers.framework.spec import Problem, SpecError
from spinsmith_workers.registry import migrated_spec, parse_job

log = logging.getLogger(__name__)


class Loader:
    """Reads specs, with their uploads."""

    def __init__(self, store: Store, files: Files, max_memory_mb: int) -> None:
        self._store, self._files, self._max_memory_mb = store, files, max_memory_mb

    def spec(self, job: Job) -> Any:
        """A job's document. A campaign's jobs store only what sets them apart."""
        if job.campaign is None:
            return self._store.document("job", job.id)
        return member_spec(self._store.document("campaign", job.campaign), job.parameters, job.name)

    def read_upload(self, reference: str) -> bytes:
        return read_upload(self._files, reference)

    def load_stored(self, job: Job) -> AnyJob:
        """A stored job, with the defaults under which it was submitted; or a `SpecError`."""
        return self.load(migrated_spec(self.spec(job), job.spec_version))

    def load(self, document: object) -> AnyJob:
        """The job of a document, or a `SpecError`."""
        try:
            with one_spec():
                job = parse_job(document, self.read_upload)
            memory_mb = job.memory_bytes() // MB
        except (SpecError, redis.RedisError):
            raise
        except JobError as error:
            raise SpecError(Problem("", str(error))) from None
        except Exception as error:
            log.exception("a spec failed in a way that its kind does not foresee")
            raise SpecError(
                Problem("", f"the spec cannot be read: {type(error).__name__}: {error}")
            ) from None
        if memory_mb > self._max_memory_mb:
            message = (
                f"the job needs about {memory_mb} MB, over the limit of {self._max_memory_mb} MB; "
                "make its arrays or counts smaller, or raise SPINSMITH_MAX_JOB_MEMORY_MB"
            )
            raise SpecError(Problem("", message))
        return job
