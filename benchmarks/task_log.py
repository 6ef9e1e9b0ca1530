"""The time and the arrays of each task of a real job, and the time that a larger cluster would take over them.

As a program it is the `spinsmith` command, whose workers write that log.
"""

import heapq
import json
import os
import time
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from typing import Any

from spinsmith_workers.framework import rounds
from spinsmith_workers.framework.stored import StoredArray, _with_leaves
from spinsmith_workers.pool.worker import pack_step
from timing import print_table

LINK_BYTES_S, MACHINE_CORES = 10e9 / 8, 16
ROUND_S = 0.05
"""What the service takes between two rounds."""

Task = dict[str, Any]


def environment(log: Path) -> dict[str, str]:
    """For the program."""
    return {"TASK_LOG": str(log), "PYTHONPATH": str(Path(__file__).parent)}


def logged(job: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """A step, as a worker takes it."""
    started, result = time.perf_counter(), function(job, *arguments)
    seconds, read = time.perf_counter() - started, _arrays(arguments)
    written = [each for each in _arrays(result) if each[0] not in {name for name, _, _ in read}]
    index = arguments[2 if function is rounds.finish else 1]
    with Path(os.environ["TASK_LOG"]).open("a") as log:
        log.write(json.dumps({"round": index, "seconds": seconds, "read": read, "written": written}) + "\n")
    return result


def _arrays(value: Any) -> list[tuple[str, int, int]]:
    found: list[Any] = []
    _with_leaves(value, lambda leaf: found.append(leaf) or leaf)
    return sorted({(each.name, each.offset, each.nbytes) for each in found if isinstance(each, StoredArray)})


def read(log: Path) -> list[list[Task]]:
    """The tasks of each round."""
    tasks = sorted(map(json.loads, log.read_text().splitlines()), key=lambda task: task["round"])
    return [list(same) for _, same in groupby(tasks, lambda task: task["round"])]


def simulated(tasks: list[list[Task]], cores: int, is_far: bool) -> tuple[float, int]:
    """The seconds, and the bytes that cross the service's link if the workers are on other machines.

    A task takes the first free core, and waits for what its machine lacks. The link carries one array at a time.
    """
    now, moved, arrived = 0.0, 0, dict[tuple[Any, ...], float]()
    for same in tasks:
        free, sent_until, ends = [(now, core) for core in range(cores)], now, []
        for task in same:
            start, core = heapq.heappop(free)
            machine = core // MACHINE_CORES
            for name, offset, size in task["read"] * is_far:
                if (machine, name) not in arrived and (machine, name, offset, size) not in arrived:
                    sent_until, moved = max(sent_until, start) + size / LINK_BYTES_S, moved + size
                    arrived[machine, name, offset, size] = sent_until
                start = max(start, arrived.get((machine, name, offset, size), start))
            arrived |= {(machine, name): start for name, _, _ in task["written"]}
            heapq.heappush(free, (start + task["seconds"], core))
            ends.append((start + task["seconds"], is_far * sum(size for _, _, size in task["written"])))
        for end, size in sorted(ends):
            now, moved = max(now, end) + size / LINK_BYTES_S, moved + size
        now += ROUND_S
    return now, moved


def print_simulation(tasks: list[list[Task]]) -> None:
    """On two cores, which checks it against the real run, and on 16 and 128."""
    rows = []
    for cores, is_far in (2, False), (16, False), (16, True), (128, True):
        seconds, moved = simulated(tasks, cores, is_far)
        place = "other machines" if is_far else "the service's machine"
        rows.append([cores, place, f"{seconds / 60:.1f}", round(moved / 1e9)])
    print_table(["Cores", "Workers on", "Simulated minutes", "Over the network (GB)"], rows)


if __name__ == "__main__":
    import task_log  # Workers find `logged` by this name.
    from spinsmith.cli import program
    from spinsmith_service import runner

    runner.pack_step = lambda *step: pack_step(task_log.logged, *step)
    program()
