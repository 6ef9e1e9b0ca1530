import json
import re

import pytest
import redis

from spinsmith_service.errors import StartError
from tests.service.harness import free_port, live_service, until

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


def test_a_session_is_one_for_all_services_of_a_redis_and_lasts_until_it_is_ended(processes, tmp_path):
    def service(name, token="secret"):
        return live_service(
            tmp_path / name, redis=f"redis://127.0.0.1:{port}", named_tokens=[f"Anna:{token}"]
        )

    def cookie_from(api):
        cookie = api.post("/v1/session", json={"token": "secret"}).headers["set-cookie"].partition(";")[0]
        api.cookies.clear()
        return {"Cookie": cookie}

    def answers(api):
        return [api.get("/v1/jobs", headers=cookie).status_code for cookie in (ended, kept)]

    server = processes.redis(port := free_port())
    with service("one") as one, service("two") as two, redis.Redis(port=port) as store:
        store.config_set("maxmemory", 1)  # Its users must get in to make room.
        ended, kept = cookie_from(one), cookie_from(one)
        assert answers(two) == [200, 200]
        assert two.delete("/v1/session", headers=ended).status_code == 204
        assert answers(one) == answers(two) == [401, 200]
        store.config_set("maxmemory", 0)
    with service("one", token="another") as withdrawn:
        assert answers(withdrawn) == [401, 401]
    with service("one") as restarted:
        assert answers(restarted) == [401, 200]
        assert restarted.post("/v1/jobs", json={"kind": "walk"}, headers=kept).json()["submitter"] == "Anna"
        server.kill()
        assert answers(restarted) == [503, 503]


def test_signing_in_again_ends_the_browsers_earlier_session(start_service):
    api = start_service(tokens=["secret"])
    first, _ = (api.post("/v1/session", json={"token": "secret"}).headers["set-cookie"] for _ in range(2))
    assert api.get("/v1/jobs").status_code == 200
    assert api.get("/v1/jobs", headers={"Cookie": first.partition(";")[0]}).status_code == 401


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
