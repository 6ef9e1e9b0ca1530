"""One design on a running service with one worker and with two.

usage: python benchmarks/sequence_workers.py     (six minutes; needs two idle cores)
"""

import time

import numpy as np
import psutil

import reference
import sequence_case
from spinsmith import Client
from timing import print_table

EVALUATIONS, TURNS = 30_000, 2


def timed_job(client: Client, evaluations: int) -> tuple[float, float, bytes]:
    """Seconds of the search, seconds from submission to the finished report, and the schedule."""
    spec = sequence_case.spec({"evaluations": evaluations})
    started = time.perf_counter()
    job = client.submit(spec, folder=reference.CASES).wait(progress=False)
    seconds = time.perf_counter() - started
    searched = max(point["elapsed_s"] for point in job.history() if point["done"] <= evaluations)
    return searched, seconds, job.read("schedule.csv")


def main() -> None:
    with Client.local(1) as one, Client.local(2) as two:
        for client in one, two:  # The first job loads the kernels into every worker.
            timed_job(client, 300)
        # They take turns, since a shared machine changes its pace.
        runs = [timed_job(client, EVALUATIONS) for _ in range(TURNS) for client in (one, two)]
        memory = max(each.memory_info().rss for each in psutil.Process().children(recursive=True))
    times = np.reshape([run[:2] for run in runs], (TURNS, 2, 2)).mean(axis=0).T
    names = f"A search of {EVALUATIONS:,} evaluations", "The whole job, with exact scores and report"
    rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"] for name, (a, b) in zip(names, times, strict=True)]
    print_table(["Wall time", "One worker (s)", "Two workers (s)", "Speed-up"], rows)
    verdict = "identical" if len({run[2] for run in runs}) == 1 else "NOT identical"
    print(f"The schedules are {verdict}. The largest worker holds {memory / 2**20:.0f} MB.")


if __name__ == "__main__":
    main()
