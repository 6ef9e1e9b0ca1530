"""One design on clusters of 2 to 1,000 cores, simulated: the real service, with workers that replay measured times.

usage: python benchmarks/cluster.py [--population N] [--each EVALUATIONS] [--keep FOLDER]     (30 minutes)

The default search and a wide one are really run, on one core. With --keep, their recordings are used again. The last
lines check the simulation against a real run on two Ray nodes, which needs two idle cores.
"""

import argparse
import pickle
import sys
import tempfile
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import psutil
from matplotlib.ticker import NullFormatter, ScalarFormatter

import reference
from replay import Recording, SimulatedPool, as_recorded, record, replay, resampled
from sequence_case import FIGURES, spec
from spinsmith import Client
from spinsmith_kernels.base.figures import SERIES, new_figure
from timing import print_table

sys.path.append(str(Path(__file__).parents[1]))  # The harness that starts nodes and services.
from tests.service.harness import SPINSMITH, Processes, free_port

CORES, MARKS_S = (2, 16, 128, 1000), (10, 30, 100)
WIDE = (256, 256, 0), (1024, 256, 0), (2048, 256, 0), (1024, 256, 4), (1000, 1000, 0)
"""The population, the workers, and how many of those are slow."""
AT_ONCE = 4
"""A replay on up to 256 workers mostly sleeps, so several can share the machine."""


def recorded(document: dict[str, Any], path: Path) -> Recording:
    if not path.exists():
        path.write_bytes(pickle.dumps(record(document)))
    return pickle.loads(path.read_bytes())


def simulated(document: dict[str, Any], recording: Recording, cores: int) -> tuple[float, Any]:
    return replay(document, SimulatedPool(cores, recording, as_recorded(recording), 0))


def widened(recording: Recording, population: int, workers: int, slow: int) -> list[object]:
    document = spec({"population": population})
    pool = SimulatedPool(workers, recording, resampled(recording, document), slow)
    seconds = replay(document, pool)[0]
    return [population, workers, slow, round(seconds), f"{pool.work_s / workers / seconds:.0%}"]


def cost_against_time(
    designs: dict[str, tuple[dict[str, Any], Recording]], others: Executor
) -> dict[tuple[str, int], float]:
    """Returns each job's wall time."""
    figure, rows, walls = new_figure(3.4), [], {}
    panels = figure.subplots(1, len(designs), sharey=True)
    runs = {
        (name, cores): others.submit(simulated, *designs[name], cores) for cores in CORES for name in designs
    }
    for panel, name in zip(panels, designs, strict=True):
        for cores, colour in zip(CORES, SERIES, strict=False):
            seconds, curve = runs[name, cores].result()
            reached = (curve[curve[:, 0] <= mark, 1] for mark in MARKS_S)
            costs = [f"{each[-1]:.0f}" if len(each) else "" for each in reached]
            rows.append([name, cores, *costs, f"{curve[-1, 1]:.0f}", f"{seconds:.1f}"])
            walls[name, cores] = seconds
            panel.step(*curve.T, where="post", color=colour, label=f"{cores:,} cores")
        panel.set(
            title=name.replace("`", ""), xlabel="Simulated wall time (s)", xscale="log", ylim=(740, 1100)
        )
        panel.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    panels[0].set_ylabel("Best cost (ms √s)")
    panels[0].legend()
    figure.savefig(FIGURES / "cluster.png")
    print_table(
        ["Search", "Cores", *(f"Cost at {mark} s" for mark in MARKS_S), "Final cost", "Whole job (s)"], rows
    )
    return walls


def efficiency(recording: Recording, others: Executor) -> None:
    runs = [others.submit(widened, recording, *each) for each in WIDE[:-1]]
    rows = [*(each.result() for each in runs), widened(recording, *WIDE[-1])]  # The widest runs alone.
    print_table(["`population`", "Workers", "Of them five times slower", "Whole job (s)", "Efficiency"], rows)


def on_two_nodes(document: dict[str, Any], recording: Recording, simulated_s: float) -> None:
    """A head and two nodes of one worker each, once a short job has loaded the kernels."""
    address, token = f"127.0.0.1:{free_port()}", {"RAY_AUTH_TOKEN": "0123456789abcdef"}
    with tempfile.TemporaryDirectory() as folder, closing(Processes(Path(folder))) as processes:
        for options in ["--head"], ["--workers", 1], ["--workers", 1]:
            processes.start([*SPINSMITH, "node", "--ray", address, *options], **token)
        _, api = processes.serve("--state", "state", "--ray", address, **token)
        with api, Client(str(api.base_url)) as client:
            api.wait_for_workers(2)
            for each in spec({"evaluations": 300}), document:
                job = client.submit(each, folder=reference.CASES).wait(progress=False)
            same = job.read("schedule.csv") == recording.report.result.files["schedule.csv"]
            largest = max(each.memory_info().rss for each in psutil.Process().children(recursive=True))
    print(f"On two real Ray nodes the default search takes {job.status['elapsed_s']:.0f} s,", end=" ")
    print(f"against {simulated_s:.0f} s in the simulation.")
    print(
        f"Its schedule is {'that' if same else 'NOT that'} of one core, and a worker holds {largest / 1e6:.0f} MB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--population", type=int, default=128)
    parser.add_argument("--each", type=int, default=1250, help="evaluations for each member")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    wide = spec({"population": options.population, "evaluations": options.population * options.each})
    specs = {"Default": spec(), f"`population: {options.population}`": wide}
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        designs = {
            name: (each, recorded(each, folder / f"{n}.recording"))
            for n, (name, each) in enumerate(specs.items())
        }
    with ProcessPoolExecutor(AT_ONCE) as others:
        walls = cost_against_time(designs, others)
        efficiency(list(designs.values())[-1][1], others)
    on_two_nodes(*designs["Default"], walls["Default", 2])


if __name__ == "__main__":
    main()
