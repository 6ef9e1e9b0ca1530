import subprocess
import sys

import jsonschema
import pytest

from spinsmith_workers import registry
from tests.service.harness import free_port, live_service

pytestmark = pytest.mark.slow  # The document imports every kind.


@pytest.fixture(autouse=True)
def ray_token(monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "for a head that never comes")


def test_each_kind_has_an_example_that_passes_its_schema(start_service):
    api = start_service(ray=f"127.0.0.1:{free_port()}")  # With no head there, the jobs only wait.
    document = api.read("/openapi.json")
    for path, names in ("/v1/jobs", set(registry.KINDS)), ("/v1/campaigns", {"grid"}):
        body = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]
        assert set(body["examples"]) == names
        for example in body["examples"].values():
            jsonschema.validate(example["value"], body["schema"] | {"components": document["components"]})
            assert api.post(path, json=example["value"]).status_code == 202


def test_schemathesis_finds_no_server_error(processes, tmp_path):
    pytest.importorskip("schemathesis")
    with live_service(tmp_path / "state") as api:
        campaign_id = api.wait(api.campaign({}, grid={"fault": [None, "nan", "limit"]}), "campaigns")["id"]
        job_id = api.read("/v1/jobs")["jobs"][1]["id"]
    # Random ids would meet nothing but 404.
    (tmp_path / "schemathesis.toml").write_text(
        "".join(
            f'[[operations]]\ninclude-path-regex = "^/v1/{what}/"\nexclude-method = "DELETE"\n'
            f'parameters = {{ "path.id" = "{some_id}" }}\n'
            for what, some_id in [("jobs", job_id), ("campaigns", campaign_id)]
        )
    )
    # A cluster whose head never comes: all is accepted and stored, and no generated job is run.
    service, api = processes.serve("--state", tmp_path / "state", "--ray", f"127.0.0.1:{free_port()}")
    with api:
        api.read("/openapi.json")  # The first reading takes longer than Schemathesis waits.
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance,content_type_conformance"
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{api.base_url}/openapi.json",
        "--checks",
        checks,
    ]
    command += [
        "--max-examples",
        "20",
        "--seed",
        "1",
        "--generation-database",
        "none",
        "--request-timeout",
        "60",
    ]
    command += ["--phases", "examples,coverage,fuzzing", "--exclude-path", "/readyz"]
    command += ["--suppress-health-check", "all"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    assert " generated, " in done.stdout
    assert '"level": "error"' not in service.log.read_text()
