"""A search's evaluation against the referee, each stage against its bound, and growth with the problem's size.

usage: python benchmarks/sequence_speed.py [--avx2]

`--avx2` gives the first table alone, with no wider instructions in our kernels or our BLAS.
"""

import os
import resource
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from sequence_case import case, design, referee
from spinsmith_kernels.mrf import Model, Schedule, exact_score
from spinsmith_kernels.mrf.design.surrogate import discrete_cost, grid_match, subspace
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.signal.epg import PhaseGraph
from spinsmith_workers.framework import rounds
from spinsmith_workers.kinds.mrf.assessment.scoring import Scoring
from spinsmith_workers.kinds.mrf.design.job import Searched
from timing import cpu_seconds, multiplication_seconds, print_table

EVALUATIONS = 3000
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}


def search_seconds(method: str) -> float:
    """Processor time of one evaluation, over a whole search from random starts, with the optimiser's own work."""
    job = case({"method": method, "evaluations": EVALUATIONS})
    state, index = job.start(), 0
    rounds.run_task(job, job.tasks(state)[0], 0, 0)  # The responses are no part of the referee's time either.
    started = time.process_time()
    while not isinstance((tasks := job.tasks(state))[0], Scoring):
        results: list[Searched] = [rounds.run_task(job, task, index, n) for n, task in enumerate(tasks)]
        state, index = rounds.advance(job, state, results, index), index + 1
    return (time.process_time() - started) / state.spent


def against_referee(model: Model, schedule: Schedule) -> None:
    """The referee is timed anew beside each, since a shared machine changes its pace."""
    timers = {f"An evaluation of `{m}`": partial(search_seconds, m) for m in ("anisa", "ssmc", "auto")}
    timers["The exact model"] = partial(cpu_seconds, partial(exact_score, model, schedule), 3)
    rows, before = [], referee(schedule)["cpu_s"]
    for name, timer in timers.items():
        seconds, after = timer(), referee(schedule)["cpu_s"]
        slow, before = (before + after) / 2, after
        rows.append([name, 1000 * seconds, round(1000 * slow), round(slow / seconds)])
    print_table(["One candidate", "Spinsmith (ms)", "Referee (ms)", "Ratio"], rows)
    print(f"Peak memory of this worker: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB\n")


def stages(model: Model, schedule: Schedule) -> None:
    """Bounds count vector multiplications at the rate of a large BLAS product, or bytes at that of a plain scan."""
    nodes, stream = SplineDictionary(model, 0.01), np.ones(2_000_000, np.float32)
    product_s, byte_s = 8 * multiplication_seconds(np.float32), cpu_seconds(stream.max, 50) / stream.nbytes
    voxels, columns = len(model.responses.pixel), model.responses.values[0].size
    rank, samples = subspace.RANK, schedule.pulses * nodes.times.shape[1]
    projection = max(voxels / 8 * columns * rank * product_s, voxels * columns * 4 * byte_s)
    bounds = {
        "Phase graph": (PhaseGraph, "signals", 6 * nodes.graph.work(schedule.pulses) * product_s),
        "Bases": (discrete_cost, "atom_bases", subspace.PICKED * samples * 4 * byte_s),
        "Projection": (discrete_cost, "project", projection),
        "Survey of the ridge": (
            grid_match,
            "survey",
            voxels / 8 * (nodes.t2.count * 4 + 7) * rank * product_s,
        ),
        "Climb on the grid": (grid_match, "_climb", voxels * 8 * (rank + 1) * product_s),
    }
    seconds, evaluate, repeats = Counter[str](), discrete_cost.FastCost([model], nodes), 200

    def timed(name, function):
        def wrapper(*arguments, **keywords):
            started = time.process_time()
            result = function(*arguments, **keywords)
            seconds[name] += (time.process_time() - started) / repeats
            return result

        return wrapper

    with ExitStack() as stack:
        for name, (owner, attribute, _) in bounds.items():
            stack.enter_context(mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute))))
        for _ in range(repeats):
            timed("all", evaluate)(schedule)
    rows = [
        [name, f"{1000 * seconds[name]:.2f}", f"{1000 * bound:.2f}"] for name, (_, _, bound) in bounds.items()
    ]
    rest = seconds["all"] - sum(seconds[name] for name in bounds)
    print_table(["Stage", "ms", "Bound (ms)"], [*rows, ["Small NumPy steps", f"{1000 * rest:.2f}", ""]])


def growth(model: Model, schedule: Schedule) -> None:
    longer = Schedule(
        *(np.resize(c, 3000) for c in (schedule.flip, schedule.phase, schedule.tr, schedule.te))
    )
    finer = replace(
        model, phantom=replace(model.phantom, labels=ndimage.zoom(model.phantom.labels, 10**0.5, order=0))
    )
    rows, base = [], None
    for name, each, pulses in (
        ("The case", model, schedule),
        ("3000 pulses", model, longer),
        ("Finer", finer, schedule),
    ):
        evaluate = discrete_cost.FastCost([each], SplineDictionary(each, 0.01))
        seconds = cpu_seconds(lambda: evaluate(pulses), 31)  # noqa: B023
        work = pulses.pulses * len(each.responses.pixel)
        base = base or (seconds, work)
        rows.append(
            [
                name,
                pulses.pulses,
                len(each.responses.pixel),
                1000 * seconds,
                seconds / base[0],
                work / base[1],
            ]
        )
    print_table(["Problem", "Pulses", "Voxels", "ms", "Time, relative", "Work, relative"], rows)


def main() -> None:
    narrow = "--avx2" in sys.argv
    if narrow and not AVX2.items() <= os.environ.items():  # The libraries read these when they load.
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | AVX2)
    job = case({"evaluations": 2000})
    model, schedule = job.spec.model.build(480), design(job).schedule
    with threadpool_limits(1):
        for table in [against_referee] if narrow else [against_referee, stages, growth]:
            table(model, schedule)


if __name__ == "__main__":
    main()
