"""The service on two Ray workers: its overhead, a campaign of shims, status reads under load, cancelling.

python benchmarks/service.py [--jobs 1000]
"""

import argparse
import asyncio
import contextlib
import json
import random
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from timing import print_table

sys.path.append(str(Path(__file__).parents[1]))  # The toy kind, and the harness that starts services.
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.registry import example
from tests.service.harness import Processes, until

STORED_JOBS = 10_000
CLIENTS = 50


def processor_seconds(service):
    """What the service, its Ray driver, Valkey and Ray's own servers have used so far."""
    parent = psutil.Process(service.pid)
    names = {"valkey-server": "Valkey", "raylet": "Ray", "gcs_server": "Ray"}
    used = Counter(service=sum(parent.cpu_times()[:2]))
    for child in parent.children(recursive=True):
        if name := "driver" if "ray_driver" in " ".join(child.cmdline()) else names.get(child.name()):
            used[name] += sum(child.cpu_times()[:2])
    return used


def elapsed_s(api, **walk):
    """From a job's start to its last round, by the service's own clock."""
    job_id = api.submit(**walk)
    while api.job(job_id)["state"] in ("queued", "running"):
        time.sleep(0.25)
    return api.read(f"/v1/jobs/{job_id}/history", after=walk["rounds"] - 1)["points"][0]["elapsed_s"]


def overhead(services):
    """Empty tasks show the scheduler's cost, and tasks of 0.3 s what is left of two workers' speed."""
    for name, (_, api) in services.items():
        elapsed_s(api, rounds=4, sleep_s=0.1)
        yield f"Round of one empty task, {name}", f"{elapsed_s(api, rounds=200, tasks=1) * 5:.1f} ms"
    service, api = services["on Ray"]
    before = processor_seconds(service)
    elapsed_s(api, rounds=50, tasks=20)
    used = processor_seconds(service) - before
    yield "Processor time per task on Ray", ", ".join(f"{name} {s:.2f} ms" for name, s in used.items())
    for rounds, tasks in (6, 2), (1, 16):
        one, two = (elapsed_s(api, rounds=rounds, tasks=tasks, busy_s=0.3) for _, api in services.values())
        yield f"Two workers against one, rounds of {tasks} tasks of 0.3 s", f"{one / two:.2f} times as fast"


def campaign(service, api, count):
    base = read_document(example("shim-design").encode())
    api.wait(api.campaign(base, seeds=[0, 1]), "campaigns")
    before, started = processor_seconds(service), time.monotonic()
    campaign_id = api.campaign(base, seeds=list(range(count)))
    while api.read(f"/v1/campaigns/{campaign_id}")["state"] in ("queued", "running"):
        time.sleep(0.5)
    seconds, used = time.monotonic() - started, processor_seconds(service) - before
    rows = api.read(f"/v1/campaigns/{campaign_id}/summary")["rows"]
    results = [api.get(f"/v1/jobs/{row['id']}/artifacts/result.json") for row in rows]
    seeds = Counter(result.json()["spec"]["seed"] for result in results if result.is_success)
    log = [json.loads(line) for line in service.log.read_text().splitlines() if line.startswith("{")]
    starts = Counter(
        record["job"] for record in log if record["message"].startswith(("job started", "job resumed"))
    )
    lost = sum(seed not in seeds for seed in range(count)) + sum(row["state"] != "succeeded" for row in rows)
    doubled = sum(starts[row["id"]] > 1 for row in rows) + len(rows) - len(seeds)
    yield f"Campaign of {count} shims", f"{lost} lost, {doubled} doubled, {seconds:.0f} s"
    yield (
        "Processor time per shim, less its tasks",
        ", ".join(f"{n} {s / count * 1e3:.0f} ms" for n, s in used.items()),
    )


async def median_latencies(port, ids, pause_s, seconds=4):
    """Of `/healthz` and of a status read, asked in turn by one client while the others poll."""
    deadline = time.monotonic() + seconds

    async def client(paths, pause_s):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.sleep(random.random() * pause_s)
        times = []
        while time.monotonic() < deadline:
            path = paths[len(times) % len(paths)].format(random.choice(ids))
            started = time.perf_counter()
            writer.write(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
            times.append(time.perf_counter() - started)
            await asyncio.sleep(pause_s)
        writer.close()
        return times

    pollers = (client(["/v1/jobs/{}"], pause_s) for _ in range(CLIENTS))
    probe, *others = await asyncio.gather(client(["/healthz", "/v1/jobs/{}"], 0.005), *pollers)
    return statistics.median(probe[::2]), statistics.median(probe[1::2]), sum(map(len, others)) / seconds


def under_load(api):
    stored = api.campaign({"rounds": 0}, seeds=list(range(STORED_JOBS)))
    api.post(f"/v1/campaigns/{stored}/cancel").raise_for_status()
    busy = api.submit(rounds=10**6, tasks=16, busy_s=0.3)
    until(lambda: api.read("/v1/cluster")["busy"] == 2)
    ids = [job["id"] for job in api.read("/v1/jobs", kind="shim-design", limit=1000)["jobs"]] + [busy] * 10
    for label, pause_s in ("10 times a second", 0.1), ("without a pause", 0):
        health, status, rate = asyncio.run(median_latencies(api.base_url.port, ids, pause_s))
        figure = f"{status / health:.1f} times ({status * 1e3:.1f} ms, at {rate:.0f} reads a second)"
        yield f"Status against `/healthz`, {CLIENTS} clients polling {label}", figure
    yield "Cancelling frees the workers from tasks of 0.3 s", cancel(api, busy)
    endless = api.submit(busy_s=3600)
    until(lambda: api.read("/v1/cluster")["busy"] == 2)
    yield "Cancelling frees the workers from tasks of an hour", cancel(api, endless)


def cancel(api, job_id):
    started = time.monotonic()
    api.post(f"/v1/jobs/{job_id}/cancel")
    until(lambda: api.read("/v1/cluster")["busy"] == 0)
    return f"{time.monotonic() - started:.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=10, help="the number of shims in the campaign")
    jobs = parser.parse_args().jobs
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Processes(Path(folder))) as processes:
        services = {
            name: processes.serve("--workers", workers, "--state", Path(folder) / str(workers))
            for name, workers in [("in-process", 1), ("on Ray", 2)]
        }
        service, api = services["on Ray"]
        api.wait_for_workers(2)
        rows = [*overhead(services), *campaign(service, api, jobs), *under_load(api)]
        for process, _ in services.values():
            process.terminate()
            process.wait()
    print_table(["Measure", "Result"], rows)


if __name__ == "__main__":
    main()
