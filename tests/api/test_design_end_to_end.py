"""A real design through curl and through `spinsmith run`, on Ray and in-process."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.service.harness import free_port, until
from tests.workers.kinds.mrf.small_specs import MODEL, design

pytestmark = pytest.mark.slow
SPINSMITH = Path(sys.executable).with_name("spinsmith")


@pytest.fixture
def curl(tmp_path):
    """Calls a route of a `spinsmith serve` with two workers, and gives the body, or nothing on an error."""
    port = free_port()

    def call(route, *options):
        command = ["curl", "-sf", "--noproxy", "*", *options, f"http://127.0.0.1:{port}{route}"]
        return subprocess.run(command, capture_output=True).stdout

    with subprocess.Popen(
        [SPINSMITH, "serve", f"--port={port}", "--state", tmp_path / "state", "--workers=2"]
    ) as server:
        try:
            until(lambda: call("/readyz"), every_s=0.2)
            yield call
        finally:
            server.terminate()


def test_a_design_is_polled_cancelled_and_downloaded_and_is_the_same_everywhere(curl, tmp_path):
    np.save(tmp_path / "labels.npy", MODEL["phantom"]["labels"])
    uploaded = json.loads(curl("/v1/files", "-F", f"file=@{tmp_path / 'labels.npy'}"))["file"]

    def spec(labels, evaluations):
        return json.dumps(
            design(
                {"evaluations": evaluations}, seed=3, model=MODEL | {"phantom": {"labels": {"file": labels}}}
            )
        )

    def submit(evaluations):
        answer = curl("/v1/jobs", "-H", "Content-Type: application/json", "-d", spec(uploaded, evaluations))
        return f"/v1/jobs/{json.loads(answer)['id']}"

    endless = submit(300_000)
    until(lambda: json.loads(curl(endless))["progress"]["done"] > 0, timeout_s=300, every_s=0.2)
    curl(f"{endless}/cancel", "-X", "POST")
    until(lambda: json.loads(curl(endless))["state"] == "cancelled")
    job = submit(1500)
    until(lambda: json.loads(curl(job))["state"] == "succeeded", timeout_s=300, every_s=0.2)
    served = curl(f"{job}/artifacts/schedule.csv")
    assert len(served.splitlines()) == 97

    (tmp_path / "spec.json").write_text(spec("labels.npy", 1500))
    for workers in "1", "2":
        command = [
            SPINSMITH,
            "run",
            tmp_path / "spec.json",
            "--out",
            tmp_path / workers,
            "--workers",
            workers,
        ]
        subprocess.run(command, check=True)
        assert (tmp_path / workers / "schedule.csv").read_bytes() == served
