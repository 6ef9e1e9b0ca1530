"""Live services for tests and benchmarks: in this process, or as processes that can be killed."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil

from spinsmith.serving.server import running
from spinsmith_service.settings import load_settings
from spinsmith_service.valkey import server_binaries

ROOT = Path(__file__).parents[2]
SPINSMITH = [sys.executable, "-P", "-m", "tests.service.toy_cli"]
INHERITED_PATH = [os.environ["PYTHONPATH"]] if os.environ.get("PYTHONPATH") else []


def until(condition, timeout_s=120, every_s=0.02):
    """The first true value of `condition`. The time limit only keeps a failing test from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(every_s)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Api(httpx.Client):
    """The HTTP API, with the steps that most tests take."""

    def __init__(self, url, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        super().__init__(base_url=url, headers=headers, timeout=120, trust_env=False, verify=False)

    def read(self, path, **params):
        return self.get(path, params=params).raise_for_status().json()

    def submit(self, spec=None, **walk):
        return self._accepted("/v1/jobs", spec or {"kind": "walk", **walk})

    def campaign(self, base, **sweep):
        return self._accepted("/v1/campaigns", {"base": {"kind": "walk"} | base, **sweep})

    def _accepted(self, path, body):
        response = self.post(path, json=body)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def upload(self, name, content):
        return (
            self.post("/v1/files", params={"name": name}, content=content).raise_for_status().json()["file"]
        )

    def job(self, job_id):
        return self.read(f"/v1/jobs/{job_id}")

    def wait(self, some_id, what="jobs", timeout_s=240):
        """The job or campaign, once it has finished."""

        def finished():
            response = self.get(f"/v1/{what}/{some_id}")
            if response.status_code == 503:
                return None
            found = response.raise_for_status().json()
            return found if found["state"] not in ("queued", "running") else None

        return until(finished, timeout_s, every_s=0.05)

    def wait_for_rounds(self, job_id, count=1):
        until(lambda: len(self.read(f"/v1/jobs/{job_id}/history")["points"]) >= count, 240)

    def result(self, job_id, name="walk.csv"):
        job = self.wait(job_id)
        assert job["state"] == "succeeded", job["error"]
        return self.get(f"/v1/jobs/{job_id}/artifacts/{name}").raise_for_status().content

    def wait_for_workers(self, count):
        def ready():
            with contextlib.suppress(httpx.TransportError, httpx.HTTPStatusError):
                return self.read("/v1/cluster")["workers"] == count

        until(ready, every_s=0.2)


@contextlib.contextmanager
def live_service(state, **settings):
    """A service in this process, with an in-process worker."""
    given = load_settings(**{"port": 0, "state": state, "workers": 1} | settings)
    with running(given, print) as url, Api(url) as api:
        yield api


class Processes:
    """Starts commands in a folder, each with a log there, and kills them at the end."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, command, **environment):
        log = self.folder / f"process-{len(self.started)}.log"
        variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *INHERITED_PATH])} | environment
        with log.open("wb") as stream:
            process = subprocess.Popen(
                list(map(str, command)), stdout=stream, stderr=stream, env=variables, cwd=self.folder
            )
        process.log = log
        self.started.append(process)
        return process

    def serve(self, *options, token=None, **environment):
        """`spinsmith serve` on a free port, and its API."""
        return self.serve_as([*SPINSMITH, "serve", *options], token, **environment)

    def serve_as(self, command, token=None, **environment):
        """The same for any program that takes its options."""
        process = self.start([*command, "--port", 0], **environment)

        def url():
            assert process.poll() is None, process.log.read_text()
            for line in process.log.read_text().splitlines():
                if "serving at" in line and line.endswith("}"):
                    return json.loads(line)["message"].split()[2].rstrip(",").replace("0.0.0.0", "127.0.0.1")
            return None

        return process, Api(until(url), token)

    def redis(self, port, *options, server=None):
        durable = "--appendonly", "yes", "--appendfsync", "always", "--dir", self.folder
        server = server or server_binaries()[0]
        process = self.start([server, "--bind", "127.0.0.1", "--port", port, *durable, *options])
        until(lambda: "Ready to accept" in process.log.read_text())
        return process

    def close(self):
        for process in reversed(self.started):
            process.kill()
            process.wait()


def kill(*processes):
    """`kill -9`."""
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def family(process):
    """A process and all its descendants."""
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def alive(processes):
    """Those that still run."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found
