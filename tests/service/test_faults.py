"""`kill -9` of each part of a cluster during a real design, whose result must not change by one bit."""

import contextlib
from unittest import mock

import psutil
import pytest

from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import final_state, local_job
from spinsmith_workers.pool.ray_start import head_answers
from tests.service.harness import SPINSMITH, Processes, family, free_port, kill, until

pytestmark = pytest.mark.slow

DESIGN = {
    "kind": "sequence-design",
    "seed": 3,
    "pulses": 120,
    "search": {"evaluations": 2000},
    "model": {"dictionary": {"t1_ms": ["100:50:3000"], "t2_ms": ["10:5:200", "250:250:2000"]}},
}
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
    """The outcome with no service at all, and the number of its rounds."""
    job = local_job(DESIGN)
    with mock.patch.object(job, "advance", wraps=job.advance) as advance:
        state = final_state(job)
    return rounds.finish(job, state), advance.call_count


def kill_machine(node):
    """All of a node at once, but for the shell that then removes its scratch folder."""
    kill(*(process for process in family(node) if not title(process).startswith("/bin/sh")))


def kill_a_worker(cluster):
    kill(until(cluster.busy_workers)[0])


def kill_a_node(cluster):
    """Another node joins in its place, as the job goes on."""
    until(lambda: len(cluster.busy_workers()) == 2)
    kill_machine(cluster.nodes.pop())
    cluster.nodes.append(cluster.start_node())


def kill_redis(cluster):
    kill(cluster.redis)
    cluster.redis.wait()
    assert cluster.api.get("/readyz").status_code == 503
    assert cluster.api.post("/v1/jobs", json=DESIGN).status_code == 503
    until(lambda: "Redis is away" in cluster.service.log.read_text())
    cluster.start_redis()
    until(lambda: cluster.api.get("/readyz").is_success)


def kill_the_service(cluster):
    kill(cluster.service)
    cluster.api.close()
    cluster.start_service()


def kill_the_head(cluster):
    """The nodes and the service find the new head by themselves."""
    kill_machine(cluster.head)
    until(lambda: not head_answers(cluster.ray))
    cluster.start_head()
    # Ray runs on for some seconds without a head. Hold the workers, so that the job cannot end meanwhile.
    for node in cluster.nodes:
        for process in family(node):
            if title(process).startswith(("ray::execute", "ray::IDLE")):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.suspend()


@pytest.mark.parametrize("fault", [kill_a_worker, kill_redis, kill_the_service, kill_a_node, kill_the_head])
def test_a_design_survives(cluster, undisturbed, fault):
    outcome, round_count = undisturbed
    until(lambda: cluster.api.read("/v1/cluster")["workers"] == 2, every_s=0.2)
    job_id = cluster.api.submit(DESIGN)
    cluster.api.wait_for_rounds(job_id)
    fault(cluster)
    assert cluster.api.job(job_id)["finished_at"] is None
    assert cluster.api.result(job_id, RESULT) == outcome.files[RESULT]
    assert cluster.api.job(job_id)["metrics"] == outcome.metrics
    assert len(cluster.api.read(f"/v1/jobs/{job_id}/history")["points"]) == round_count
