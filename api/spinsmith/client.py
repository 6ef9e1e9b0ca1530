"""The Python client."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from spinsmith import specs
from spinsmith.connection import Connection
from spinsmith.errors import field_error
from spinsmith.handles import Campaign, Job, route
from spinsmith.packer import Packer
from spinsmith.specs import PathLike, SpecLike

DEFAULT_URL = "http://127.0.0.1:8000"
_PAGE = 1000


class Filters(TypedDict, total=False):
    """What jobs and campaigns can be found by, beside their state and kind."""

    q: str | None
    tag: str | list[str] | None
    submitter: str | None
    since: date | str | None
    until: date | str | None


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
        from spinsmith.serving.server import embedded

        with (
            tempfile.TemporaryDirectory(prefix="spinsmith-") as scratch,
            embedded(Path(state or scratch), workers) as service,
            cls(service.url, service.token) as client,
        ):
            yield client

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
        """Start a `base` spec's jobs over a `grid`, a `random` sweep, `seeds` or subjects.

        A job whose spec, files and code are those of a finished one takes its result, unless `force` is true.
        """
        return Campaign(self._connection, self._post("/v1/campaigns", campaign, folder, idempotency_key))

    def job(self, job_id: str) -> Job:
        """The job that has this id."""
        return Job(self._connection, self._connection.get(route("jobs", job_id)))

    def campaign(self, campaign_id: str) -> Campaign:
        """The campaign that has this id."""
        return Campaign(self._connection, self._connection.get(route("campaigns", campaign_id)))

    def estimate(self, spec: SpecLike, *, folder: PathLike | None = None) -> float | None:
        """Check a spec or a campaign, and give its core-hours if they can be told. Nothing is queued."""
        hours: float | None = self._post("/v1/estimates", spec, folder, None)["core_hours"]
        return hours

    def jobs(
        self,
        *,
        state: str | None = None,
        kind: str | None = None,
        campaign: str | None = None,
        **filters: Unpack[Filters],
    ) -> Iterator[Job]:
        """The jobs that pass all the filters given, newest first. `search` describes them."""
        for status in self._pages("jobs", "jobs", state=state, kind=kind, campaign=campaign, **filters):
            yield Job(self._connection, status)

    def campaigns(
        self, *, state: str | None = None, kind: str | None = None, **filters: Unpack[Filters]
    ) -> Iterator[Campaign]:
        """The campaigns that pass all the filters given, or have a job that does, newest first."""
        for status in self._pages("campaigns", "campaigns", state=state, kind=kind, **filters):
            yield Campaign(self._connection, status)

    def search(
        self, *, state: str | None = None, kind: str | None = None, **filters: Unpack[Filters]
    ) -> Iterator[Job | Campaign]:
        """Jobs and campaigns, newest first. A campaign stands for all its jobs.

        The `filters` are `q`, a part of the name; `tag`, one or a list; `submitter`; and the times `since`
        and `until`, as dates, datetimes or ISO text, in UTC if they have no zone.
        """
        for status in self._pages("search", "items", state=state, kind=kind, **filters):
            yield (Campaign if "counts" in status else Job)(self._connection, status)

    def scanners(self) -> dict[str, dict[str, Any]]:
        """The saved scanners' descriptions, by the names that a spec's `scanner` can give."""
        return dict(self._connection.get("/v1/scanners")["scanners"])

    def save_scanner(self, name: str, scanner: SpecLike) -> None:
        """Save a scanner's description, from a dict or a file, for everybody on this service."""
        if name.endswith("/"):
            raise field_error("name", f"{name!r:.80} ends with a slash, which an address drops; leave it out")
        given = scanner if isinstance(scanner, Mapping) else Path(scanner)
        body = Packer(Path(), self._connection.upload).pack(given, "scanner")
        self._connection.call("PUT", route("scanners", name), json=body)

    def delete_scanner(self, name: str) -> None:
        """Forget a saved scanner. Its jobs keep their copies."""
        self._connection.call("DELETE", route("scanners", name))

    def close(self) -> None:
        """Close the connection. The jobs go on."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _post(self, path: str, spec: SpecLike, folder: PathLike | None, idempotency_key: str | None) -> Any:
        document, home = specs.load(spec)
        home = Path(folder or home)
        body = Packer(home, self._connection.upload).pack(specs.complete(document, home))
        return self._connection.create(path, body, idempotency_key)

    def _pages(self, resource: str, items: str, **filters: Any) -> Iterator[dict[str, Any]]:
        query = {
            name: value.isoformat() if isinstance(value, date) else value for name, value in filters.items()
        }
        cursor, limit = None, 50
        while True:
            page = self._connection.get(f"/v1/{resource}", limit=limit, cursor=cursor, **query)
            yield from page[items]
            cursor, limit = page["next_cursor"], _PAGE
            if cursor is None:
                return
