"""`kill -9` of each part of a cluster during a real design, whose result must not change by one bit."""

import contextlib

import psutil
import pytest

from spinsmith_workers.inline import run_inline
from spinsmith_workers.pool.ray_start import head_answers
from tests.service.harness import SPINSMITH, Processes, family, free_port, kill, until

pytestmark = pytest.mark.slow

DESIGN = {"kind": "sequence-design", "seed": 3, "search": {"evaluations": 2000}}
RESULT = "schedule.csv"


class Cluster:
    """An external Redis, a Ray head, two nodes of one worker each, and a service."""

    def __init__(self, processes):
        self.processes, self.redis_port, self.ray = processes, free_port(), f"127.0.0.1:{free_port()}"
        self.start_redis()
        self.start_head()
        self.nodes = [self.start_node() for _ in range(2)]
        self.start_service()

    def start_redis(self):
        self.redis = self.processes.redis(self.redis_port)

    def start_head(self):
        self.head = self.start_node("--head", workers=0)

    def start_node(self, *options, workers=1):
        command = [*SPINSMITH, "node", "--ray", self.ray, "--workers", workers, *options]
        return self.processes.start(command, RAY_AUTH_TOKEN="0123456789abcdef")

    def start_service(self):
        options = "--state", "state", "--ray", self.ray, "--redis", f"redis://127.0.0.1:{self.redis_port}"
        variables = {"RAY_AUTH_TOKEN": "0123456789abcdef", "SPINSMITH_LEASE_S": "4"}
        self.service, self.api = self.processes.serve(*options, **variables)

    def busy_workers(self):
        everybody = (process for node in self.nodes for process in family(node))
        return [process for process in everybody if title(process).startswith("ray::execute")]


def title(process):
    with contextlib.suppress(psutil.Error):
        return " ".join(process.cmdline())
    return ""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.closing(Processes(tmp_path_factory.mktemp("cluster"))) as processes:
        started = Cluster(processes)
        yield started
        started.api.close()


@pytest.fixture(scope="module")
def undisturbed():
    return run_inline(DESIGN)


def kill_a_worker(cluster):
    kill(until(cluster.busy_workers)[0])


def kill_a_node(cluster):
    """Another node joins in its place, as the job goes on."""
    until(lambda: len(cluster.busy_workers()) == 2)
    kill(*family(cluster.nodes.pop()))
    cluster.nodes.append(cluster.start_node())


def kill_redis(cluster):
    kill(cluster.redis)
    cluster.redis.wait()
    assert cluster.api.get("/readyz").status_code == 503
    assert cluster.api.post("/v1/jobs", json=DESIGN).status_code == 503
    until(lambda: "Redis is away" in cluster.service.log.read_text())
    cluster.start_redis()


def kill_the_service(cluster):
    kill(cluster.service)
    cluster.api.close()
    cluster.start_service()


def kill_the_head(cluster):
    """The nodes and the service find the new head by themselves."""
    kill(*family(cluster.head))
    until(lambda: not head_answers(cluster.ray))
    cluster.start_head()


@pytest.mark.parametrize("fault", [kill_a_worker, kill_redis, kill_the_service, kill_a_node, kill_the_head])
def test_a_design_survives(cluster, undisturbed, fault):
    until(lambda: cluster.api.read("/v1/cluster")["workers"] == 2, every_s=0.2)
    job_id = cluster.api.submit(DESIGN)
    cluster.api.wait_for_rounds(job_id, 2)
    progress = cluster.api.job(job_id)["progress"]
    assert progress["done"] < progress["total"]
    fault(cluster)
    assert cluster.api.result(job_id, RESULT) == undisturbed.files[RESULT]
    assert cluster.api.job(job_id)["metrics"]["cost"] == undisturbed.metrics["cost"]
    done = [point["done"] for point in cluster.api.read(f"/v1/jobs/{job_id}/history")["points"]]
    assert done == sorted(set(done))
