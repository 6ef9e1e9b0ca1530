"""Jobs and campaigns on a service, as the client sees them."""

import io
import json
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar, Self
from urllib.parse import quote

from spinsmith import specs
from spinsmith.connection import Connection
from spinsmith.errors import AwayError, InputError, JobFailedError
from spinsmith.packer import Packer
from spinsmith.progress import progress_bar
from spinsmith.results_folder import ResultsFolder
from spinsmith.saved_files import save
from spinsmith.specs import PathLike

if TYPE_CHECKING:
    from numpy.typing import NDArray

_PATIENCE_S = 600
"""How long `wait` does without the service. That outlasts a restart or an upgrade."""


def route(resource: str, *parts: str) -> str:
    """The path of a job, a campaign or one of their parts."""
    if not all(part.strip(".") for part in parts):
        raise InputError("an id or a name is empty; give the one that the service printed")
    return "/".join([f"/v1/{resource}", *(quote(part, safe="") for part in parts)])


class _Handle:
    """What jobs and campaigns share. Attributes are as of the last `refresh` or `wait`."""

    _resource: ClassVar[str]

    def __init__(self, connection: Connection, status: dict[str, Any]) -> None:
        self._connection = connection
        self.status = status
        """All that the service tells of it, as JSON values."""

    @property
    def id(self) -> str:
        """The id by which the service knows it."""
        return str(self.status["id"])

    @property
    def state(self) -> str:
        """`queued`, `running`, `succeeded`, `failed` or `cancelled`."""
        return str(self.status["state"])

    @property
    def finished(self) -> bool:
        """Whether it is neither queued nor running."""
        return self.state not in ("queued", "running")

    def refresh(self) -> Self:
        """Ask the service how it stands now."""
        self.status = self._connection.get(self._route())
        return self

    def cancel(self) -> Self:
        """Stop it, unless it has finished."""
        self.status = self._connection.call("POST", self._route("cancel"))
        return self

    def retry(self) -> Self:
        """Go on from the last checkpoint with what failed or was cancelled."""
        self.status = self._connection.call("POST", self._route("retry"))
        return self

    def delete(self) -> None:
        """Remove it from the service, with its files. It must have finished."""
        self._connection.call("DELETE", self._route())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id} {self.status['kind']} {self.state}>"

    def _route(self, *parts: str) -> str:
        return route(self._resource, self.id, *parts)

    def _wait(self, timeout_s: float | None, progress: bool) -> None:
        start = seen = time.monotonic()
        with progress_bar(progress) as show:
            while True:
                try:
                    show(self.refresh().status)
                    seen = time.monotonic()
                except AwayError:
                    # A service that is restarted goes on with its jobs.
                    show(self.status | {"state": "service away", "remaining_s": None})
                    if time.monotonic() - seen > _PATIENCE_S:
                        raise
                if self.finished:
                    return
                waited_s = time.monotonic() - start
                if timeout_s is not None and waited_s >= timeout_s:
                    raise TimeoutError(f"{self.id} is still {self.state} after {timeout_s:g} s, and goes on")
                time.sleep(min(0.03 + waited_s / 100, 1.0))


class Job(_Handle):
    """One job, from `Client.submit` or `Client.job`."""

    _resource = "jobs"

    @property
    def metrics(self) -> dict[str, Any]:
        """The figures of the result, by the exact model. Empty until the job has finished."""
        return dict(self.status["metrics"])

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the result."""
        return list(self.status["warnings"])

    @property
    def error(self) -> str | None:
        """Why the job failed."""
        return self.status["error"] or None

    @property
    def artifacts(self) -> list[str]:
        """The names of the result's files."""
        return list(self.status["artifacts"])

    def wait(self, timeout_s: float | None = None, *, progress: bool = True, check: bool = True) -> Self:
        """Wait for the end, or raise `TimeoutError`. With `check`, all but success is a `JobFailedError`."""
        self._wait(timeout_s, progress)
        if check and self.state != "succeeded":
            raise JobFailedError(f"job {self.id} {self.state}" + (f": {self.error}" if self.error else ""))
        return self

    def history(self) -> list[dict[str, Any]]:
        """The convergence curve: the work `done`, the `best` value and `elapsed_s` after each round."""
        points: list[dict[str, Any]] = []
        after = 0
        while (page := self._connection.get(self._route("history"), after=after))["points"]:
            points += page["points"]
            after = page["next"]
        return points

    def read(self, name: str) -> bytes:
        """The content of one of `artifacts`."""
        return self._connection.read(self._route("artifacts", name))

    def arrays(self, name: str | None = None) -> "dict[str, NDArray[Any]]":
        """The arrays of one `.npz` or `.csv` artifact, by key. By default, of the job's main result."""
        import numpy as np

        self._require_files()
        names = [artifact for artifact in self.artifacts if artifact.endswith((".npz", ".csv"))]
        name = name or next(iter(names), "")
        if name not in names:
            raise InputError(f"job {self.id} has arrays in {', '.join(names) or 'no file'}, not in {name!r}")
        stream = io.BytesIO(self.read(name))
        if name.endswith(".npz"):
            return dict(np.load(stream, allow_pickle=False))
        keys = stream.readline().decode().strip().split(",")
        return dict(zip(keys, np.loadtxt(stream, delimiter=",", ndmin=2).T, strict=True))

    def file(self, name: str, key: str | None = None) -> dict[str, str]:
        """One of its files, for another job's spec. That job waits until this one has finished."""
        return {"job": self.id, "file": name} | ({} if key is None else {"key": key})

    def named_metrics(self) -> list[dict[str, Any]]:
        """The metrics that are single values, the most telling first: `key`, `name`, `unit` and `value`."""
        return list(self._connection.get(self._route("metrics"))["metrics"])

    def fetch(self, folder: PathLike) -> list[Path]:
        """Save all the result's files in a folder. An archive, such as `bids.zip`, is also unpacked there."""
        self._require_files()
        paths = self._save(self.artifacts, Path(folder))
        ResultsFolder(Path(folder)).unpack(paths)
        return paths

    def export(self, **settings: Any) -> "Job":
        """Start the job that writes this one's design as a Pulseq file, or its maps for other programs.

        `settings` are fields of that job's spec, such as `scanner={"max_slew_t_per_m_per_s": 180}`.
        """
        self._require_files()
        document, files = specs.export(json.loads(self.read("result.json")), settings)
        with tempfile.TemporaryDirectory() as folder:
            self._save(files, Path(folder))
            body = Packer(Path(folder), self._connection.upload).pack(document)
        return Job(self._connection, self._connection.create("/v1/jobs", body))

    def _save(self, names: list[str], folder: Path) -> list[Path]:
        download = self._connection.download
        return save(((name, partial(download, self._route("artifacts", name))) for name in names), folder)

    def _require_files(self) -> None:
        if not self.artifacts and not self.refresh().artifacts:
            cause = (self.error or "retry it") if self.finished else "wait for it"
            raise InputError(f"job {self.id} has no files, as its state is {self.state}; {cause}")


class Campaign(_Handle):
    """Many jobs from one base spec, from `Client.submit_campaign` or `Client.campaign`."""

    _resource = "campaigns"

    def wait(self, timeout_s: float | None = None, *, progress: bool = True) -> Self:
        """Wait until each of its jobs has finished, in whatever state, or raise `TimeoutError`."""
        self._wait(timeout_s, progress)
        return self

    def summary(self, rank_by: str | None = None, pareto: Sequence[str] = ()) -> list[dict[str, Any]]:
        """A row for each job, best first: `rank`, `id`, `state`, `parameters`, `metrics` and `error`.

        Smaller is better, unless a metric's name follows a minus sign. With two metrics as `pareto`, a row's
        `pareto` tells whether it is on their front.
        """
        summary = self._connection.get(
            self._route("summary"), rank_by=rank_by, pareto=",".join(pareto) or None
        )
        return list(summary["rows"])

    def study(self) -> dict[str, Any] | None:
        """The `tables`, `warnings` and `remarks` on all subjects together; None if the campaign is no study."""
        return self._study(self._connection.get(self._route("summary")))

    def _rows_and_study(self) -> tuple[list[dict[str, Any]], dict[str, Any] | None]:
        """`summary`, and at the end `study`, from one summary: that of a large campaign takes seconds."""
        summary = self._connection.get(self._route("summary"))
        return list(summary["rows"]), self._study(summary) if self.finished else None

    def _study(self, summary: dict[str, Any]) -> dict[str, Any] | None:
        return dict(self._connection.get(self._route("study"))) if summary.get("is_study") else None

    def jobs(self) -> list[Job]:
        """Its jobs, best first."""
        return [Job(self._connection, self._connection.get(route("jobs", r["id"]))) for r in self.summary()]

    def fetch(self, folder: PathLike) -> list[Path]:
        """Save `summary.csv`, any study's report, and each job's files in `jobs/NAME`.

        What the folder already has is not fetched again, and the results of other jobs there move to `old`.
        """
        saved, jobs = ResultsFolder(Path(folder)), dict[str, dict[str, Any]]()
        summary = self._connection.get(self._route("summary"))
        for row in summary["rows"]:
            if (status := self._connection.get(route("jobs", row["id"])))["artifacts"]:
                jobs[Path(row.get("folder", row["id"])).name] = status  # An earlier service names no folder.
        paths = saved.save_jobs(jobs, self._download)
        # A program that knows neither parts nor steps may look for a job's files under its id.
        by_id = not (self.status.get("parts") or self.status.get("steps"))
        saved.link_ids({job["id"]: name for name, job in jobs.items() if by_id})
        shared = {"summary.csv": self._connection.read(self._route("summary.csv"))}
        try:
            for name in study["artifacts"] if (study := self._study(summary)) else ():
                shared[name] = self._connection.read(self._route("artifacts", name))
        finally:
            paths = saved.save_shared(shared, paths) + paths
        return paths

    def _download(self, job_id: str, name: str, target: BinaryIO) -> None:
        self._connection.download(route("jobs", job_id, "artifacts", name), target)
