"""The routes about the service itself: health, load, metrics and the kinds of job."""

from collections.abc import Iterator
from typing import Any, Literal

from fastapi import APIRouter, HTTPException, Request, Response

from spinsmith.http.errors import documented
from spinsmith.http.inputs import service_of
from spinsmith_service.dispatcher import ATTEMPTS
from spinsmith_service.records import Record, State
from spinsmith_service.service import Service
from spinsmith_workers import registry
from spinsmith_workers.pool.interface import Node

router = APIRouter(tags=["service"])


class Health(Record):
    """All is well."""

    status: Literal["ok"] = "ok"


class Cluster(Record):
    """The pool as this service sees it."""

    pool: str
    """`in-process` or `ray`."""
    ready: bool
    workers: int
    busy: int
    """Workers that run this service's tasks."""
    nodes: list[Node]
    jobs: dict[State, int]


class Kind(Record):
    """A kind of job."""

    kind: str
    example: str
    """A commented spec in YAML, which needs no files."""
    export_kind: str | None
    """The kind that writes this kind's results for a scanner, if there is one."""


class Kinds(Record):
    """The kinds of job."""

    kinds: list[Kind]
    broken_plugins: dict[str, str]
    """The plug-ins that are installed but cannot run, each with its fault."""


@router.get("/healthz")
async def read_health() -> Health:
    """The process answers."""
    return Health()


@router.get("/readyz", responses=documented(503))
def read_readiness(request: Request) -> Health:
    """Redis takes writes and the pool has a worker. Jobs are accepted without one, and wait."""
    service = service_of(request)
    service.database.check_writable()
    if not service.scheduler.dispatcher.workers:
        raise HTTPException(503, "the pool has no workers yet")
    return Health()


@router.get("/v1/cluster", responses=documented(503))
def read_cluster(request: Request) -> Cluster:
    """The nodes, their load, and the number of jobs in each state."""
    service = service_of(request)
    dispatcher = service.scheduler.dispatcher
    return Cluster(
        pool=service.pool.name,
        ready=dispatcher.workers > 0,
        workers=dispatcher.workers,
        busy=dispatcher.busy,
        nodes=service.pool.nodes(),
        jobs=service.store.counts(),
    )


@router.get("/v1/kinds")
def list_kinds() -> Kinds:
    """Each kind of job, with an example."""
    return Kinds(
        kinds=[_describe(kind) for kind in registry.kinds()], broken_plugins=registry.broken_plugins()
    )


def _describe(kind: str) -> Kind:
    return Kind(kind=kind, example=registry.example(kind), export_kind=registry.job_type(kind).export_kind)


@router.get(
    "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}, **documented(503)}
)
def read_metrics(request: Request) -> Response:
    """Metrics for Prometheus."""
    from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

    collectors = CollectorRegistry()
    ProcessCollector(registry=collectors)
    collectors.register(_Collector(service_of(request)))
    return Response(generate_latest(collectors), media_type="text/plain; version=0.0.4")


class _Collector:
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        dispatcher = self._service.scheduler.dispatcher
        jobs = GaugeMetricFamily("spinsmith_jobs", "Stored jobs, of all services.", labels=["state"])
        for state, count in self._service.store.counts().items():
            jobs.add_metric([state], count)
        tasks = CounterMetricFamily("spinsmith_tasks", "Attempts at tasks.", labels=["outcome"])
        for outcome in "done", "overtaken", *ATTEMPTS:
            tasks.add_metric([outcome], dispatcher.totals[outcome])
        yield jobs
        yield tasks
        yield CounterMetricFamily("spinsmith_task_seconds", "Time spent in tasks.", dispatcher.task_seconds)
        yield GaugeMetricFamily("spinsmith_workers", "Workers in the pool.", dispatcher.workers)
        yield GaugeMetricFamily("spinsmith_busy_workers", "Workers running our tasks.", dispatcher.busy)
        yield GaugeMetricFamily(
            "spinsmith_free_bytes", "Room in the state folder.", self._service.folder.free_bytes()
        )
