import json
import re

import pytest

from spinsmith_service.errors import StartError
from tests.service.harness import free_port, until

ROUTES = [
    ("GET", "/"),
    ("GET", "/docs"),
    ("GET", "/openapi.json"),
    ("GET", "/metrics"),
    ("GET", "/v1/jobs"),
    ("GET", "/v1/session"),
    ("GET", "/v1/jobs/x/artifacts/result.json"),
    ("GET", "/signinx"),
    ("POST", "/v1/jobs"),
    ("POST", "/v1/files"),
    ("POST", "/v1/campaigns/x/cancel"),
    ("DELETE", "/v1/jobs/x"),
]


def test_loopback_needs_no_token_but_refuses_other_sites(api):
    own = str(api.base_url).rstrip("/")
    cases = [
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 202),
        ({"Host": "[::1]:1"}, 202),
        ({"Origin": own}, 202),
        ({"Host": "other.example"}, 400),
        ({"Host": "127.0.0.1.other.example"}, 400),
        ({"Host": "other.example", "Origin": "http://other.example"}, 400),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ]
    for headers, status in cases:
        assert api.post("/v1/jobs", json={"kind": "walk"}, headers=headers).status_code == status, headers


def test_a_proxy_can_be_named(start_service):
    api = start_service(allowed_hosts=["lab.example"])
    assert api.get("/v1/jobs", headers={"Host": "lab.example"}).status_code == 200
    assert api.get("/v1/jobs", headers={"Origin": "https://lab.example"}).status_code == 200


def test_another_address_needs_tokens(start_service, tmp_path):
    with pytest.raises(StartError, match="SPINSMITH_TOKENS"):
        start_service(host="0.0.0.0")
    assert not (tmp_path / "state").exists()


def test_all_but_health_and_sign_in_need_a_token(start_service):
    api = start_service(tokens=["first", "second"])
    for method, path in ROUTES:
        for headers in {}, {"Authorization": "Bearer firs"}, {"Cookie": "spinsmith_session=first"}:
            assert api.request(method, path, headers=headers).status_code == 401, path
    assert api.get("/healthz").status_code == api.get("/readyz").status_code == 200
    assert api.get("/", headers={"Accept": "text/html"}).headers["location"] == "/signin"
    assert api.get("/v1/jobs", headers={"Authorization": "bearer second"}).status_code == 200


def test_a_browser_signs_in_and_out(start_service):
    api = start_service(tokens=["secret"])
    assert api.post("/v1/session", json={"token": "wrong"}).status_code == 401
    cookie = api.post("/v1/session", json={"token": "secret"}).headers["set-cookie"]
    assert "secret" not in cookie
    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert api.read("/v1/session") == {"tokens_required": True}
    assert (
        api.post("/v1/jobs", json={"kind": "walk"}, headers={"Origin": "http://other.example"}).status_code
        == 403
    )
    api.delete("/v1/session")
    assert api.get("/v1/jobs").status_code == 401


def test_the_documentation_page_loads_nothing_from_elsewhere(api):
    links = re.findall(r'(?:src|href)="([^"]+)"', api.get("/docs").text)
    assert len(links) >= 2
    for link in links:
        assert link.startswith("/docs/")
        assert api.get(link).status_code == 200


def test_logs_are_json_with_the_job_id_and_hold_no_secret(processes, tmp_path):
    port = free_port()
    processes.redis(port, "--requirepass", "hush-redis")
    url = f"redis://:hush-redis@127.0.0.1:{port}"
    options = "--workers", 1, "--state", tmp_path / "state", "--redis", url
    service, api = processes.serve(*options, token="hush-a", SPINSMITH_TOKENS="hush-a, hush-b")
    with api:
        job_id = api.wait(api.submit(fault="raise"))["id"]
        api.get("/v1/jobs?token=hush-b", headers={"Authorization": "Bearer hush-c"})
        api.post("/v1/session", json={"token": "hush-b"})
    until(lambda: "job failed" in service.log.read_text())
    service.terminate()
    assert service.wait() == 0
    assert "hush" not in service.log.read_text()
    records = [json.loads(line) for line in service.log.read_text().splitlines()]
    about_job = [record for record in records if record.get("job") == job_id]
    assert "job submitted" in [record["message"] for record in about_job]
    assert any("ZeroDivisionError" in record.get("traceback", "") for record in about_job)
