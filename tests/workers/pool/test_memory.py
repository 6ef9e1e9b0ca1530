"""Real Ray in a container of 3 GiB, whose control group the test keeps in a mount namespace of its own."""

import contextlib
import re
import subprocess
import threading
import time
from pathlib import Path

import psutil
import pytest

from spinsmith_workers.inline import run_inline
from spinsmith_workers.pool import machine
from tests.service.harness import Processes, family, until
from tests.service.namespaces import in_namespaces

LIMIT = 3 * 2**30
WALK = {"kind": "walk", "rounds": 12, "tasks": 2}


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": LIMIT, "cpu.max": "50000 100000"}),
        ("0::/job/step", {"job/memory.max": LIMIT, "job/step/memory.max": "max", "job/step/cpu.max": "1 1"}),
        (
            "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1",
            {"memory/memory.limit_in_bytes": LIMIT, "cpu/cpu.cfs_quota_us": 9, "cpu/cpu.cfs_period_us": 9},
        ),
    ],
    ids=["container", "batch job", "version 1"],
)
def test_the_limits_of_the_control_group_count(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    host = psutil.virtual_memory().total
    assert machine.memory_bytes() == host
    for name, content in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (machine.memory_bytes(), machine.available_cores()) == (min(LIMIT, host), 1)


class Container:
    """Reports the memory that the service's processes really hold, and a neighbour's, as the kernel would."""

    group = Path("/sys/fs/cgroup")

    def __init__(self):
        self.service, self.neighbour_bytes = None, 0
        subprocess.run(["mount", "-t", "tmpfs", "none", self.group], check=True)
        (self.group / "memory.max").write_text(f"{LIMIT}\n")
        self.account()
        threading.Thread(target=self.keep_account, daemon=True).start()

    def account(self):
        used = self.neighbour_bytes
        for process in family(self.service) if self.service else []:
            memory = process.memory_info()
            used += memory.rss - memory.shared
        stat = f"anon {used}\nshmem 0\ninactive_file 0\nactive_file 0\n"
        for name, content in ("memory.current", f"{used}\n"), ("memory.stat", stat):
            (self.group / "next").write_text(content)
            (self.group / "next").replace(self.group / name)

    def keep_account(self):
        while True:
            with contextlib.suppress(psutil.Error):
                self.account()
            time.sleep(0.2)


@pytest.mark.slow
def test_jobs_wait_for_a_neighbour_and_only_one_that_is_too_large_fails(tmp_path):
    in_namespaces(share_a_small_container, tmp_path)


def share_a_small_container(folder):
    container = Container()
    with contextlib.closing(Processes(folder)) as processes:
        container.service, api = processes.serve("--workers", 2, "--state", folder / "state")
        api.wait_for_workers(2)
        [node] = api.read("/v1/cluster")["nodes"]
        assert LIMIT / 2 < node["memory_bytes"] < LIMIT

        job_id = api.submit(WALK | {"sleep_s": 0.5})
        api.wait_for_rounds(job_id)
        container.neighbour_bytes = LIMIT
        until(lambda: container.service.log.read_text().count("waits 8 s for memory: others hold"), 240)
        assert api.job(job_id)["state"] == "running"
        container.neighbour_bytes = 0
        assert api.result(job_id) == run_inline(WALK).files["walk.csv"]

        large, small = api.submit(hold_mb=2900, sleep_s=5, tasks=1), api.submit(WALK | {"sleep_s": 0.2})
        assert re.match(
            r"the job is too large: one task filled 2.\d+ of the 3.00 GiB", api.wait(large)["error"]
        )
        assert api.result(small) == run_inline(WALK).files["walk.csv"]
