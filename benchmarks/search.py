"""Searches over HTTP among many stored jobs, beside reading each job's record to do the same.

python benchmarks/search.py [--jobs 100000]
"""

import argparse
import contextlib
import json
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from timing import print_table

sys.path.append(str(Path(__file__).parents[1]))  # The harness that starts services.
from spinsmith_service.catalog import Catalog
from spinsmith_service.database import Database, key
from spinsmith_service.store import new_id
from tests.service.harness import Processes, free_port, live_service

REPEATS = 7
SEARCHES = {
    "A name that only the oldest job has": ("/v1/jobs", {"q": "NEEDLE"}, 1),
    "The same, with campaigns as rows": ("/v1/search", {"q": "NEEDLE"}, 1),
    "A name that none has": ("/v1/jobs", {"q": "subject 12345678"}, 0),
    "A name that all have": ("/v1/jobs", {"q": "subject"}, 50),
    "Tag, submitter and kind, of the oldest": (
        "/v1/jobs",
        {"tag": "first", "submitter": "a", "kind": "shim-design"},
        1,
    ),
    "A date before them all": ("/v1/jobs", {"until": "2020-01-01"}, 0),
    "A state that none has": ("/v1/search", {"state": "failed"}, 0),
    "Digits that every job's time of submission holds": ("/v1/jobs", {"q": "170000"}, 0),
    "A name that all have, in a state that none has": ("/v1/search", {"q": "subject", "state": "failed"}, 0),
    "A name that none has, in a state that all have": ("/v1/search", {"q": "none", "state": "cancelled"}, 0),
}


def fill(client, count):
    """Lone jobs, the worst case, as the first release stored them: with no catalog."""
    rng, pipeline, numbers = random.Random(0), client.pipeline(transaction=False), {}
    for number in range(1, count + 1):
        name = f"Subject {rng.randrange(10**4)}, slice {rng.randrange(40)}, power_weight={rng.random():.4g}"
        name, tag = (name, f"study {rng.randrange(30)}") if number > 1 else (f"{name}, needle", "first")
        about = json.dumps({"kind": "shim-design", "name": name, "tags": [tag], "submitter": "a"})
        fields = {
            "about": about,
            "state": "cancelled",
            "created": 1_700_000_000_000 + number,
            "revision": number,
        }
        numbers[job_id := new_id()] = number
        pipeline.hset(key("job", job_id), mapping=fields)
    pipeline.zadd(key("jobs"), numbers).zadd(key("state", "cancelled"), numbers).set(
        key("number"), count
    ).execute()


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def naive_search(client):
    pipeline = client.pipeline(transaction=False)
    for job_id in client.zrange(key("jobs"), 0, -1):
        pipeline.hget(key("job", job_id.decode()), "about")
    assert sum(b"needle" in about.lower() for about in pipeline.execute()) == 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=100_000)
    count, port = parser.parse_args().jobs, free_port()
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Processes(Path(folder))) as processes:
        processes.redis(port, "--appendonly", "no", "--save", "")  # Only so that it fills sooner.
        url = f"redis://127.0.0.1:{port}"
        fill((database := Database(url)).client, count)
        indexing_s, naive_s = (
            seconds(Catalog(database).complete),
            seconds(lambda: naive_search(database.client)),
        )
        rows = []
        with live_service(Path(folder) / "state", redis=url) as api:
            for label, (path, query, expected) in SEARCHES.items():
                page = api.read(path, **query)
                assert len(page.get("jobs", page.get("items"))) == expected, label
                taken = statistics.median(seconds(lambda: api.read(path, **query)) for _ in range(REPEATS))  # noqa: B023
                rows.append([label, f"{1e3 * taken:.0f}", f"{naive_s / taken:.0f}"])
    print_table([f"Search among {count:,} jobs", "Median (ms)", "Times as fast as reading each job"], rows)
    print(f"Indexing the jobs of the first release, once, takes {indexing_s:.1f} s.")


if __name__ == "__main__":
    main()
