"""A small volume, whose arrays pass by reference as a large one's do. No fault may change a bit of its maps."""

import contextlib
import shlex
from pathlib import Path

import pytest

from spinsmith_workers.formats import large_file
from spinsmith_workers.inline import run_inline
from tests.service.harness import SPINSMITH, Processes, family, free_port, kill, live_service, until
from tests.service.namespaces import in_namespaces
from tests.service.test_faults import title
from tests.workers.kinds.mrf.recon import volumes

pytestmark = pytest.mark.slow
MAP = "t2_ms.nii.gz"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the scan, and its map as one process makes it in memory."""
    volumes.write(path := tmp_path_factory.mktemp("stack"))
    (path / MAP).write_bytes(run_inline(volumes.SPEC, path).files[MAP])
    return path


def spec_of(api, folder):
    names = {field: volumes.SPEC[field]["file"] for field in ("pulseq", "kspace")}
    return volumes.SPEC | {
        field: {"file": api.upload(name, (folder / name).read_bytes())} for field, name in names.items()
    }


def begun(api, folder):
    job_id = api.submit(spec_of(api, folder))
    api.wait_for_rounds(job_id, 12)
    return job_id


def assert_undisturbed(api, job_id, folder, state):
    assert api.result(job_id, MAP) == (folder / MAP).read_bytes()
    until(lambda: not list(state.glob("work/*")))


def test_its_file_stays_on_disk_and_its_progress_moves(api, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(large_file, "LARGE_BYTES", 10**6)
    job_id = begun(api, folder)
    assert list(tmp_path.glob("state/work/*/input*"))
    assert_undisturbed(api, job_id, folder, tmp_path / "state")
    done = [point["done"] for point in api.read(f"/v1/jobs/{job_id}/history")["points"]]
    assert done == sorted(done)
    assert len(set(done)) > 0.9 * len(done)


@pytest.mark.parametrize("is_spoilt", [False, True])
def test_it_resumes_from_its_arrays_or_starts_again_without_them(processes, folder, tmp_path, is_spoilt):
    service, api = processes.serve("--workers", 1, "--state", state := tmp_path / "state")
    with api:
        job_id = begun(api, folder)
        kill(service)
    service.wait()
    for path in state.glob("work/*/*.npy") if is_spoilt else ():
        path.write_bytes(bytes(path.stat().st_size))
    service, api = processes.serve("--workers", 1, "--state", state)
    with api:
        assert_undisturbed(api, job_id, folder, state)
    assert ("starts again" if is_spoilt else "resumed after round") in service.log.read_text()


def test_a_cancelled_job_keeps_its_arrays_until_it_is_deleted(api, folder, tmp_path):
    job_id = begun(api, folder)
    api.post(f"/v1/jobs/{job_id}/cancel").raise_for_status()
    assert api.wait(job_id)["state"] == "cancelled"
    assert list(tmp_path.glob("state/work/*/*.npy"))
    api.delete(f"/v1/jobs/{job_id}").raise_for_status()
    until(lambda: not list(tmp_path.glob("state/work/*")))


def test_a_volume_that_does_not_fit_is_refused_with_a_matrix_that_does(folder, tmp_path):
    with live_service(tmp_path, max_job_memory_mb=1000) as api:
        spec = spec_of(api, folder)
        refusal = api.post("/v1/jobs", json=spec | {"matrix": [256, 256, 128]})
        assert refusal.status_code == 422
        matrix = refusal.text.partition("a matrix of [")[2].partition("] would fit")[0]
        api.submit(spec | {"matrix": [int(side) for side in matrix.split(",")]})


def on_other_machines(root):
    """Two nodes to which the state folder is empty, as it is on a machine without it."""
    folder, state = (root / "scan").resolve(), root / "state"
    address, token = f"127.0.0.1:{free_port()}", {"RAY_AUTH_TOKEN": "0123456789abcdef"}
    state.mkdir(mode=0o700)
    node = [*SPINSMITH, "node", "--ray", address]
    hidden = f"mount -t tmpfs none {shlex.quote(str(state))} && exec {shlex.join(node)} --workers 1"
    with contextlib.closing(Processes(root)) as processes:
        processes.start([*node, "--head", "--workers", 0], **token)
        nodes = [processes.start(["unshare", "--mount", "sh", "-c", hidden], **token) for _ in range(2)]
        _, api = processes.serve("--state", state, "--ray", address, **token)
        with api:
            api.wait_for_workers(2)
            job_id = begun(api, folder)
            busy = until(lambda: [p for n in nodes for p in family(n) if title(p).startswith("ray::execute")])
            assert list(Path(busy[0].environ()["RAY_TMPDIR"]).glob("copies/*/*"))
            kill(busy[0])
            assert api.job(job_id)["finished_at"] is None
            assert_undisturbed(api, job_id, folder, state)


def test_workers_need_no_shared_disk_and_one_may_be_killed_halfway(folder, tmp_path):
    (tmp_path / "scan").symlink_to(folder)
    in_namespaces(on_other_machines, tmp_path)
