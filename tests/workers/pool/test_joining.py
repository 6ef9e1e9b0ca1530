"""Nodes that differ from their head, on real Ray."""

import contextlib
import json

import pytest

from spinsmith_workers.framework.processor import cpu_type
from spinsmith_workers.pool.ray_start import head_answers
from tests.service.harness import ROOT, SPINSMITH, Processes, free_port, until

TOKEN = {"RAY_AUTH_TOKEN": "0123456789abcdef"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [["node", "--head"], ["node"], ["serve", "--port", 0, "--state", "state"]]
)
def test_without_a_token_even_loopback_is_refused_at_once(processes, tmp_path, command):
    address = f"127.0.0.1:{free_port()}"
    process = processes.start([*SPINSMITH, *command, "--ray", address], HOME=str(tmp_path), RAY_AUTH_TOKEN="")
    assert process.wait(120) == 2
    [line] = process.log.read_text().splitlines()
    assert "set RAY_AUTH_TOKEN" in line


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    address = f"127.0.0.1:{free_port()}"
    with contextlib.closing(Processes(tmp_path_factory.mktemp("head"))) as processes:
        process = processes.start([*SPINSMITH, "node", "--head", "--ray", address], **TOKEN)
        until(lambda: head_answers(address) and "is up" in process.log.read_text())
        yield address


def patched(folder, code):
    """Variables with which each Python process first runs `code`."""
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": f"{folder}:{ROOT}"} | TOKEN


@pytest.mark.slow
def test_another_patch_version_of_python_is_told_once(head, processes, tmp_path):
    other = (
        "import collections, sys\n"
        "Version = collections.namedtuple('Version', 'major minor micro releaselevel serial')\n"
        "sys.version_info = Version(*sys.version_info[:2], 99, 'final', 0)\n"
    )
    node = processes.start([*SPINSMITH, "node", "--ray", head, "--workers", 1], **patched(tmp_path, other))
    assert node.wait(120) == 2
    [line] = node.log.read_text().splitlines()
    assert ".99 with Ray" in line
    assert "the same versions on all machines" in line


@pytest.mark.slow
def test_a_wrong_token_is_told_once(head, processes):
    node = processes.start([*SPINSMITH, "node", "--ray", head, "--workers", 1], RAY_AUTH_TOKEN="another")
    assert node.wait(120) == 2
    assert "Traceback" not in node.log.read_text()
    assert "give both the same RAY_AUTH_TOKEN" in node.log.read_text().splitlines()[-1]


@pytest.mark.slow
def test_a_result_names_its_processor_and_warns_of_a_mixed_pool(head, processes, tmp_path):
    other = "import platform\nplatform.machine = lambda: 'other'\n"
    processes.start([*SPINSMITH, "node", "--ray", head, "--workers", 1], **patched(tmp_path, other))
    _, api = processes.serve("--ray", head, "--state", "state", **TOKEN)
    with api:
        result = json.loads(api.result(api.submit(), "result.json"))
    assert result["cpu"]["type"].startswith("other-")
    [warning] = result["warnings"]
    assert result["cpu"]["type"] in warning
    assert cpu_type() in warning
