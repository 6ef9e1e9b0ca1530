import subprocess
import sys

import jsonschema
import pytest

from spinsmith_workers import registry
from tests.service.harness import free_port

pytestmark = pytest.mark.slow  # The document imports every kind.


def test_each_kind_has_an_example_that_passes_its_schema(api):
    document = api.read("/openapi.json")
    for path, names in ("/v1/jobs", set(registry.KINDS) - {"walk"}), ("/v1/campaigns", {"grid"}):
        body = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]
        assert set(body["examples"]) >= names
        for example in body["examples"].values():
            jsonschema.validate(example["value"], body["schema"] | {"components": document["components"]})
            assert api.post(path, json=example["value"]).status_code == 202


def test_schemathesis_finds_no_server_error(processes, tmp_path):
    pytest.importorskip("schemathesis")
    # A cluster whose head never comes: all is accepted and stored, and no generated job is run.
    options = "--state", tmp_path / "state", "--ray", f"127.0.0.1:{free_port()}"
    service, api = processes.serve(*options)
    with api:
        api.submit({"kind": "sequence-design"})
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
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr
    assert '"level": "error"' not in service.log.read_text()
