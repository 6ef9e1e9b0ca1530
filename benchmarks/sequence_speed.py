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
from spinsmith_kernels.mrf.design.scoring import Scoring
from spinsmith_kernels.mrf.design.sequence_search import Searched
from spinsmith_kernels.mrf.design.surrogate import discrete_cost, grid_match, subspace
from spinsmith_kernels.mrf.design.surrogate.spline_dictionary import SplineDictionary
from spinsmith_kernels.mrf.signal.epg import PhaseGraph
from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import local_job
from timing import cpu_seconds, multiplication_seconds, print_table

SHORT, LONG = 1000, 6000
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}


def search_seconds(method: str, evaluations: int) -> float:
    """Processor time of a whole search from random starts, with the optimiser's own work."""
    job = case({"method": method, "evaluations": evaluations})
    state, index, started = job.start(), 0, time.process_time()
    while not isinstance((tasks := job.tasks(state))[0], Scoring):
        results: list[Searched] = [rounds.run_task(job, task, index, n) for n, task in enumerate(tasks)]
        state, index = rounds.advance(job, state, results, index), index + 1
    return time.process_time() - started


def evaluation_seconds(method: str) -> float:
    """The difference of two searches leaves out the responses, which are no part of the referee's time either."""
    return (search_seconds(method, LONG) - search_seconds(method, SHORT)) / (LONG - SHORT)


def against_referee(model: Model, schedule: Schedule) -> None:
    """The referee is timed anew beside each, since a shared machine changes its pace."""
    timers = {f"An evaluation of `{m}`": partial(evaluation_seconds, m) for m in ("anisa", "ssmc", "auto")}
    timers["The exact model"] = partial(cpu_seconds, partial(exact_score, model, schedule), 15)
    rows, before = [], referee(schedule)["cpu_s"]
    for name, timer in timers.items():
        seconds, after = timer(), referee(schedule)["cpu_s"]
        slow, before = (before + after) / 2, after
        rows.append([name, 1000 * seconds, round(1000 * slow), round(slow / seconds)])
    print_table(["One candidate", "Spinsmith (ms)", "Referee (ms)", "Ratio"], rows)
    print(f"Peak memory of this worker: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB\n")


def poor_schedules(model: Model, schedule: Schedule) -> None:
    """How far the fast cost lies from the exact one, on the random starts of `ssmc`."""
    problem, rng = case({"method": "ssmc"}).search, np.random.default_rng(0)
    poor = [problem.space.schedule(rng.random(len(problem.space.types))) for _ in range(200)]
    errors = np.abs([problem.objective.fast_cost(each) / exact_score(model, each).cost - 1 for each in poor])
    median, usual, most = np.percentile(errors, [50, 95, 100])
    print(
        f"On {len(poor)} random schedules the fast cost is off by {median:.1%} in the median, "
        f"by under {usual:.1%} in 19 of 20, and at most {most:.0%}.\n"
    )


def presets(model: Model, schedule: Schedule) -> None:
    """The same 480 pulses under each. They take turns."""
    narrow = {"robust": {"directions_deg": [0], "b1_range": [1, 1]}}
    specs = {
        "`paper`": {"preset": "paper"},
        "`scanner`, one direction and B1": narrow,
        "`scanner`, by default": {},
    }
    works = []
    for fields in specs.values():
        problem = local_job({"kind": "sequence-design"} | fields).search
        works.append(
            partial(problem.objective.fast_cost, problem.space.schedule(problem.space.nearest(schedule)))
        )
    times = np.median([[cpu_seconds(work, 9) for work in works] for _ in range(9)], axis=0)
    rows = [
        [name, f"{1e3 * each:.1f}", f"{each / times[0]:.1f}"] for name, each in zip(specs, times, strict=True)
    ]
    print_table(["An evaluation under", "ms", "Relative"], rows)


def stages(model: Model, schedule: Schedule) -> None:
    """Bounds count vector multiplications at the rate of a large BLAS product, or bytes at that of a plain scan."""
    nodes, stream = SplineDictionary(model, 0.01), np.ones(2_000_000, np.float32)
    product_s, byte_s = 8 * multiplication_seconds(np.float32), cpu_seconds(stream.max, 50) / stream.nbytes
    voxels, columns = len(model.responses.pixel), model.responses.values[0].size
    rank, samples = subspace.RANK, schedule.pulses * nodes.times.shape[1]
    projection = max(voxels / 8 * columns * rank * product_s, voxels * columns * 4 * byte_s)
    bounds = {
        "Phase graph": (PhaseGraph, "signals", 5 * nodes.work(schedule.pulses) * product_s),
        "Span of the atoms": (discrete_cost, "span_of", subspace.PICKED * samples * 4 * byte_s),
        "Projection": (discrete_cost, "project", projection),
        "Starts of the climbs": (
            grid_match,
            "ridge_peaks",
            voxels / 8 * (nodes.t2.count * 4 + 7) * rank * product_s,
        ),
        "Climb on the grid": (grid_match, "_match", voxels * 8 * (rank + 1) * product_s),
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
    print_table(["Stage", "ms", "Bound (ms)"], [*rows, ["Small steps", f"{1000 * rest:.2f}", ""]])


def growth(model: Model, schedule: Schedule) -> None:
    longer = Schedule(
        *(np.resize(c, 4800) for c in (schedule.flip, schedule.phase, schedule.tr, schedule.te))
    )
    finer = replace(
        model, phantom=replace(model.phantom, labels=ndimage.zoom(model.phantom.labels, 10**0.5, order=0))
    )
    rows, base = [], None
    for name, each, pulses in (
        ("The case", model, schedule),
        ("More pulses", model, longer),
        ("More voxels", finer, schedule),
    ):
        evaluate = discrete_cost.FastCost([each], SplineDictionary(each, 0.01))
        seconds = cpu_seconds(lambda: evaluate(pulses), 31)  # noqa: B023
        exact, work = (
            cpu_seconds(partial(exact_score, each, pulses), 3),
            pulses.pulses * len(each.responses.pixel),
        )
        base = base or work
        rows.append(
            [
                name,
                pulses.pulses,
                len(each.responses.pixel),
                1000 * seconds,
                1000 * exact,
                work / base,
            ]
        )
    print_table(["Problem", "Pulses", "Voxels", "Fast cost (ms)", "Exact model (ms)", "Work, relative"], rows)


def main() -> None:
    narrow = "--avx2" in sys.argv
    if narrow and not AVX2.items() <= os.environ.items():  # The libraries read these when they load.
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | AVX2)
    job = case({"evaluations": 2000})
    model, schedule = replace(job.search.problem, pulses=480).model(), design(job).schedule
    with threadpool_limits(1):
        for table in (
            [against_referee] if narrow else [against_referee, poor_schedules, presets, stages, growth]
        ):
            table(model, schedule)


if __name__ == "__main__":
    main()
