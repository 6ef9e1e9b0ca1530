"""The Python client."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from spinsmith import specs
from spinsmith.connection import Connection
from spinsmith.errors import InputError
from spinsmith.handles import Campaign, Job, route
from spinsmith.specs import PathLike, SpecLike

DEFAULT_URL = "http://127.0.0.1:8000"
_PAGE = 1000


class Client:
    """Submits jobs and campaigns to a service.

    `url` and `token` default to `SPINSMITH_URL` and `SPINSMITH_TOKEN`, or else to `spinsmith serve` on this
    machine. `Client.local()` needs no service::

        with Client.local() as client:
            job = client.submit({"kind": "shim-design", "b1": b1, "mask": mask}).wait()
            weights = job.arrays()["weights"]
    """

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        url = url or os.environ.get("SPINSMITH_URL") or DEFAULT_URL
        self._connection = Connection(url, token or os.environ.get("SPINSMITH_TOKEN"))

    @classmethod
    @contextmanager
    def local(cls, workers: int | None = None, state: PathLike | None = None) -> Iterator[Self]:
        """A client of a private service, which runs on this machine's cores until the block ends.

        Its jobs go with it, unless a `state` folder keeps them. One worker starts fastest.
        """
        from spinsmith.http.server import embedded
        from spinsmith_service.errors import StartError

        try:
            with (
                tempfile.TemporaryDirectory(prefix="spinsmith-") as scratch,
                embedded(Path(state or scratch), workers) as service,
                cls(service.url, service.token) as client,
            ):
                yield client
        except StartError as error:
            raise InputError(str(error)) from None

    @property
    def url(self) -> str:
        """The service's address, which is also that of its dashboard."""
        return self._connection.url

    def submit(
        self, spec: SpecLike, *, folder: PathLike | None = None, idempotency_key: str | None = None
    ) -> Job:
        """Start a job from a dict, or from the path of a JSON or YAML file.

        NumPy arrays and the files that the spec names are uploaded. Paths start from `folder`, or else from
        the spec's own. A second call with the same spec and `idempotency_key` gives the first call's job.
        """
        return Job(self._connection, self._post("/v1/jobs", spec, folder, idempotency_key))

    def submit_campaign(
        self, campaign: SpecLike, *, folder: PathLike | None = None, idempotency_key: str | None = None
    ) -> Campaign:
        """Start a `base` spec's jobs over a `grid`, a `random` sweep, `seeds` or `subjects`."""
        return Campaign(self._connection, self._post("/v1/campaigns", campaign, folder, idempotency_key))

    def job(self, job_id: str) -> Job:
        """The job that has this id."""
        return Job(self._connection, self._connection.get(route("jobs", job_id)))

    def campaign(self, campaign_id: str) -> Campaign:
        """The campaign that has this id."""
        return Campaign(self._connection, self._connection.get(route("campaigns", campaign_id)))

    def jobs(
        self, *, state: str | None = None, kind: str | None = None, campaign: str | None = None
    ) -> Iterator[Job]:
        """All the jobs, or those of one state, kind or campaign id, newest first."""
        for status in self._pages("jobs", state=state, kind=kind, campaign=campaign):
            yield Job(self._connection, status)

    def campaigns(self) -> Iterator[Campaign]:
        """All the campaigns, newest first."""
        for status in self._pages("campaigns"):
            yield Campaign(self._connection, status)

    def close(self) -> None:
        """Close the connection. The jobs go on."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _post(self, path: str, spec: SpecLike, folder: PathLike | None, idempotency_key: str | None) -> Any:
        document, home = specs.load(spec)
        body = specs.Packer(Path(folder or home), self._connection.upload).pack(document)
        return self._connection.create(path, body, idempotency_key)

    def _pages(self, resource: str, **filters: str | None) -> Iterator[dict[str, Any]]:
        cursor, limit = None, 50
        while True:
            page = self._connection.get(f"/v1/{resource}", limit=limit, cursor=cursor, **filters)
            yield from page[resource]
            cursor, limit = page["next_cursor"], _PAGE
            if cursor is None:
                return
