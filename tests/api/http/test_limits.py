"""Inputs past each limit, sent to a service whose memory and processor time are capped."""

import contextlib
import http.client
import io
import pickle
import sys
import zipfile

import numpy as np
import psutil
import pytest

from tests.service.harness import Processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps another process's resources")

SPARE_BYTES = 400 * 10**6
SPARE_CPU_S = 10


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Past the cap on time the kernel ends the service, and past that on memory it fails to allocate."""
    folder = tmp_path_factory.mktemp("limits")
    with contextlib.closing(Processes(folder)) as processes:
        limits = {"SPINSMITH_MAX_UPLOAD_MB": "20", "SPINSMITH_MAX_QUEUED_JOBS": "50"}
        service, api = processes.serve("--workers", 1, "--state", folder / "state", **limits)
        with api:
            api.result(api.submit(data={"file": api.upload("warm.csv", b"1\n2\n")}))
            process = psutil.Process(service.pid)
            process.rlimit(psutil.RLIMIT_DATA, [process.memory_info().data + SPARE_BYTES] * 2)
            process.rlimit(psutil.RLIMIT_CPU, [int(sum(process.cpu_times()[:2])) + SPARE_CPU_S] * 2)
            yield api
            api.result(api.submit())
        assert "MemoryError" not in service.log.read_text()
        assert list((folder / "state/drafts").iterdir()) == []


def refused(response, status, words):
    assert response.status_code == status, response.text
    assert words in response.json()["detail"]


@pytest.mark.parametrize("path", ["/v1/jobs", "/v1/campaigns", "/v1/files", "/v1/session"])
def test_a_declared_size_is_refused_before_the_body_is_sent(capped, path):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", capped.base_url.port)) as connection:
        connection.request("POST", path, headers={"Content-Length": str(10**12)})
        assert connection.getresponse().status == 413


@pytest.mark.parametrize(("path", "words"), [("/v1/jobs", "over 16 MB"), ("/v1/files", "over 20 MB")])
def test_a_body_of_no_declared_size_is_cut_off(capped, path, words):
    refused(capped.post(path, content=(b" " * 10**6 for _ in range(22))), 413, words)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("[" * 100_000, "nested"),
        ('{"kind": "walk", "data": ' + "[" * 40 + "]" * 40 + "}", "nested"),
        ("[" + "[]," * 4_000_000 + "[]]", "values"),
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25)),
            "values",
        ),
        ('{"kind": "walk", "memory_mb": 9000}', "over the limit of 8000 MB"),
    ],
    ids=["brackets", "depth", "values", "aliases", "memory"],
)
def test_a_spec_past_a_limit_is_refused(capped, body, words):
    refused(capped.post("/v1/jobs", content=body), 422, words)


def test_an_array_is_refused_before_it_is_unpacked(capped):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("data.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        )
        member.write(bytes(10**7))
    data = {"file": capped.upload("bomb.npz", stream.getvalue())}
    refused(capped.post("/v1/jobs", json={"kind": "walk", "data": data}), 422, "SPINSMITH_MAX_ARRAY_MB")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_pickle_is_read(capped, tmp_path):
    trap, stream = Trap(tmp_path / "sprung"), io.BytesIO()
    np.save(stream, np.array([trap]), allow_pickle=True)
    for content in stream.getvalue(), pickle.dumps(trap):
        data = {"file": capped.upload("data.npy", content)}
        assert capped.post("/v1/jobs", json={"kind": "walk", "data": data}).status_code == 422
    assert not trap.path.exists()


@pytest.mark.parametrize(
    "sweep",
    [
        {"grid": {f"field{i}": list(range(100)) for i in range(100)}},
        {"random": {"samples": 10**11, "fields": {"offset": {"min": 0, "max": 1}}}},
        {"seeds": list(range(10_001))},
    ],
    ids=["grid", "random", "seeds"],
)
def test_a_campaign_is_refused_before_it_is_expanded(capped, sweep):
    refused(capped.post("/v1/campaigns", json={"base": {"kind": "walk"}, **sweep}), 422, "limit of 10000")


def test_swept_values_cannot_multiply_a_large_array(capped):
    sweep = {"base": {"kind": "walk"}, "grid": {"data": [[0.5] * 100_000]}, "seeds": list(range(10_000))}
    refused(capped.post("/v1/campaigns", json=sweep), 422, "upload arrays as files")


def test_a_full_queue_takes_no_more(capped):
    endless = {"kind": "walk", "rounds": 10**6, "sleep_s": 0.1}
    campaign_id = capped.campaign(endless, seeds=list(range(45)))
    response = capped.post("/v1/campaigns", json={"base": endless, "seeds": list(range(10))})
    refused(response, 429, "at most 50")
    assert "retry-after" in response.headers
    assert len(capped.read("/v1/campaigns")["campaigns"]) == 1
    capped.post(f"/v1/campaigns/{campaign_id}/cancel")
