"""The deployment files. No container engine is needed: their commands run as plain processes."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from spinsmith_service.valkey import server_binaries
from spinsmith_workers.inline import run_inline
from tests.service.harness import ROOT, SPINSMITH, Api, Processes, alive, family, until
from tests.service.namespaces import in_namespaces

COMPOSE = ROOT / "docker-compose.yml"
SECRETS = {"SPINSMITH_TOKENS": "token", "REDIS_PASSWORD": "password", "RAY_AUTH_TOKEN": "0123456789abcdef"}
ADDRESS = "10.77.0.1"
"""Not loopback, so that Ray takes the paths that it takes in a cluster. It exists only in the namespace."""


def compose_services():
    def value(match):
        return SECRETS[match[1]] if match[2] == "?" else match[3]

    return yaml.safe_load(re.sub(r"\$\{(\w+):([-?])([^}]*)}", value, COMPOSE.read_text()))["services"]


@pytest.mark.slow
def test_the_compose_file_passes_its_schema():
    pytest.importorskip("check_jsonschema")
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]
    done = subprocess.run(check, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_compose_publishes_only_the_api_and_checks_every_service():
    services = compose_services()
    assert [name for name, service in services.items() if "ports" in service] == ["service"]
    assert all("test" in service["healthcheck"] for service in services.values())


def test_the_manifest_names_the_pinned_ray():
    cluster = next(yaml.safe_load_all((ROOT / "deploy/kuberay.yaml").read_text()))
    assert f'"ray=={cluster["spec"]["rayVersion"]}"' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.slow
def test_a_login_shell_in_the_image_finds_our_commands(tmp_path):
    in_namespaces(start_a_login_shell, tmp_path)


def start_a_login_shell(folder):
    """As KubeRay's init container does, with the image's step for /etc/profile.d taken on this machine."""
    [step] = re.findall(
        r"^RUN (.*/etc/profile\.d/.*)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE
    )
    for path in "/etc/profile.d", "/opt":
        subprocess.run(["mount", "-t", "tmpfs", "none", path], check=True)
    ray = Path("/opt/spinsmith/bin/ray")
    ray.parent.mkdir(parents=True)
    ray.touch(0o755)
    subprocess.run(step, shell=True, check=True)
    variables = {"HOME": str(folder), "PATH": "/usr/bin:/bin"}
    assert subprocess.check_output(
        ["bash", "-lc", "command -v ray"], env=variables, text=True
    ).strip() == str(ray)


def name_this_machine(folder, *names):
    subprocess.run(["ip", "address", "add", f"{ADDRESS}/32", "dev", "lo"], check=True)
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{ADDRESS} {' '.join(names)}\n")
    subprocess.run(["mount", "--bind", folder / "hosts", "/etc/hosts"], check=True)


@pytest.mark.slow
def test_the_compose_topology_runs_a_campaign_and_contacts_nothing_else(tmp_path):
    trace = in_namespaces(run_compose_topology, tmp_path, traced=True)
    outgoing = "\n".join(line for line in trace.splitlines() if " bind(" not in line)
    found = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"(?:::ffff:)?([^"]+)"', outgoing)
    assert {ADDRESS} <= set(found) <= {ADDRESS, "127.0.0.1", "::1"}


def run_compose_topology(folder):
    services = compose_services()
    name_this_machine(folder, os.uname().nodename, *services)
    programs = {"spinsmith": SPINSMITH, "valkey-server": server_binaries()[:1], "python": [sys.executable]}
    with contextlib.closing(Processes(folder)) as processes:
        for service in services.values():
            volumes = {
                path: folder / name for name, path in (v.split(":") for v in service.get("volumes", []))
            }
            for path in volumes.values():
                path.mkdir()
            program, *arguments = service["command"]
            command = [*programs[program], *(volumes.get(argument, argument) for argument in arguments)]
            variables = {name: value or "" for name, value in service.get("environment", {}).items()}
            for _ in range(service.get("deploy", {}).get("replicas", 1)):
                processes.start(command, **variables)
        with Api(f"http://{ADDRESS}:8000", SECRETS["SPINSMITH_TOKENS"]) as api:
            api.wait_for_workers(2)
            run_a_campaign(api)
        for service in services.values():
            _, program, *arguments = service["healthcheck"]["test"]
            if program == "python":
                subprocess.run([*programs[program], *arguments], check=True)
        everybody = [member for process in processes.started for member in family(process)]
        for process in processes.started:
            process.terminate()
        assert [process.wait() for process in processes.started] == [0] * 5
        until(lambda: not alive(everybody), timeout_s=20)


def run_a_campaign(api):
    campaign_id = api.campaign({"data": {"file": api.upload("data.csv", b"1\n2\n")}}, seeds=list(range(6)))
    assert api.wait(campaign_id, "campaigns")["counts"]["succeeded"] == 6
    for job in api.read("/v1/jobs", campaign=campaign_id)["jobs"]:
        assert api.result(job["id"]) == run_inline({"kind": "walk", **job["parameters"]}).files["walk.csv"]
        assert job["metrics"]["sum"] == 3


@pytest.mark.slow
def test_the_slurm_script_runs_a_campaign_on_one_node(tmp_path):
    in_namespaces(run_slurm_script, tmp_path)


def run_slurm_script(folder):
    name_this_machine(folder, os.uname().nodename)
    stand_ins = {
        "spinsmith": f'exec {" ".join(SPINSMITH)} "$@"',
        "srun": 'while [ "$1" != spinsmith ]; do shift; done; exec "$@" --workers 1',
    }
    for name, body in stand_ins.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    token = folder / "state/token"
    with contextlib.closing(Processes(folder)) as processes:
        variables = {"PATH": f"{folder}:{os.environ['PATH']}", "SPINSMITH_STATE": str(token.parent)}
        script = processes.start(["bash", ROOT / "deploy/slurm.sh"], **variables)
        try:
            with Api(f"http://{ADDRESS}:8000", until(lambda: token.exists() and token.read_text())) as api:
                api.wait_for_workers(1)
                run_a_campaign(api)
            everybody = family(script)
        finally:
            script.send_signal(signal.SIGTERM)
        assert script.wait() == 0, Path(script.log).read_text()
        until(lambda: not alive(everybody), timeout_s=20)
