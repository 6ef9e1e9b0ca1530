import hashlib
import io

import pytest

from spinsmith import connection
from spinsmith_service.upload_parts import UploadParts
from tests.service.harness import Api, live_service

CONTENT = bytes(range(256)) * 40
DIGEST = hashlib.sha256(CONTENT).hexdigest()
PATH = f"/v1/uploads/{DIGEST}"


def test_an_upload_goes_on_after_a_restart_and_a_part_may_come_twice(live, tmp_path):
    with Api(live.url) as api:
        assert api.read(PATH) == {"size_bytes": 0}
        for _ in range(2):
            assert api.put(PATH, params={"offset": 0}, content=CONTENT[:4000]).json() == {"size_bytes": 4000}
    live.stop()
    live.start()
    with Api(live.url) as api:
        gap = api.put(PATH, params={"offset": 4001}, content=CONTENT[4001:])
        early = api.post(PATH, params={"size_bytes": len(CONTENT)})
        assert gap.status_code == early.status_code == 409
        assert "4000 bytes" in gap.text
        api.put(PATH, params={"offset": 4000}, content=CONTENT[4000:]).raise_for_status()
        stored = api.post(PATH, params={"size_bytes": len(CONTENT), "name": "a.bin"}).json()
        assert stored == {"file": f"{DIGEST}/a.bin", "size_bytes": len(CONTENT)}
    assert not list((tmp_path / "state/parts").iterdir())


def test_the_client_sends_only_what_has_not_arrived(live, monkeypatch):
    monkeypatch.setattr(connection, "_PART_BYTES", 3000)
    offsets, add = [], UploadParts.add
    monkeypatch.setattr(UploadParts, "add", lambda *given: offsets.append(given[2]) or add(*given))
    with Api(live.url) as api:
        api.put(PATH, params={"offset": 0}, content=CONTENT[:4000])
    assert live.client._connection.upload("a.bin", io.BytesIO(CONTENT)) == f"{DIGEST}/a.bin"
    assert live.client._connection.upload("b.bin", io.BytesIO(CONTENT)) == f"{DIGEST}/b.bin"
    assert offsets == [0, 4000, 7000, 10_000]


def test_parts_of_another_file_do_not_spoil_the_clients(live, monkeypatch):
    monkeypatch.setattr(connection, "_PART_BYTES", 3000)
    with Api(live.url) as api:
        api.put(PATH, params={"offset": 0}, content=bytes(4000))
    assert live.client._connection.upload("a.bin", io.BytesIO(CONTENT)) == f"{DIGEST}/a.bin"


@pytest.mark.parametrize(("path", "offset", "status"), [(PATH, 999_999, 413), ("/v1/uploads/a.npy", 0, 422)])
def test_a_part_beyond_the_limit_and_a_key_that_is_no_number_are_refused(tmp_path, path, offset, status):
    with live_service(tmp_path, max_upload_mb=1) as api:
        assert api.put(path, params={"offset": offset}, content=CONTENT).status_code == status
