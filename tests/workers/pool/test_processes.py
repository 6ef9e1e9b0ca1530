"""The plain processes of `spinsmith run`, on a machine that seems to have two cores."""

import json
import signal
import sys

import pytest

from spinsmith_workers.inline import run_inline
from tests.service.harness import alive, family, until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")]
PROGRAM = (
    "from spinsmith.cli import pool_choice, program; pool_choice.available_cores = lambda: 2\n"
    "from tests.service import toys; toys.register(); import gc\n"
    "toys.WalkJob.threads = property(lambda _: int(gc.isenabled())); program()"
)
"""In this program, the toy's metric `threads` tells whether its workers collect garbage."""
WALK = {"kind": "walk", "rounds": 10, "tasks": 2}


@pytest.fixture
def run(processes, tmp_path):
    def start(document):
        (tmp_path / "walk.json").write_text(json.dumps(document))
        return processes.start([sys.executable, "-c", PROGRAM, "run", "walk.json", "--out", "out"])

    return start


def workers_in(diary):
    return {int(line.split()[-1]) for line in diary.read_text().splitlines()} if diary.exists() else set()


def test_two_processes_share_a_job_outlive_a_crash_and_end_with_the_command(run, tmp_path):
    command = run(WALK | {"sleep_s": 0.2, "diary": str(diary := tmp_path / "diary")})
    until(lambda: len(workers_in(diary)) == 2)
    everybody = family(command)
    assert not [each for each in everybody if "ray" in each.name()]
    next(each for each in everybody if each.pid in workers_in(diary) - {command.pid}).kill()
    assert command.wait() == 0, command.log.read_text()
    assert len(workers_in(diary)) == 3
    assert (tmp_path / "out/walk.csv").read_bytes() == run_inline(WALK).files["walk.csv"]
    until(lambda: not alive(everybody), timeout_s=20)


def test_workers_collect_their_garbage(run, tmp_path):
    assert run(WALK).wait() == 0
    assert json.loads((tmp_path / "out/result.json").read_text())["metrics"]["threads"] == 1


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_worker_outlives_the_command_even_in_a_long_task(run, tmp_path, number):
    command = run(WALK | {"rounds": 1, "sleep_s": 55, "diary": str(diary := tmp_path / "diary")})
    until(lambda: len(workers_in(diary)) == 2)
    everybody = family(command)
    command.send_signal(number)
    until(lambda: not alive(everybody), timeout_s=20)
    assert "Traceback" not in command.log.read_text()


def test_a_task_that_always_crashes_fails_its_job(run):
    command = run(WALK | {"fault": "crash"})
    assert command.wait() == 1
    assert "crashed or ran out of memory 6 times" in " ".join(command.log.read_text().split())
