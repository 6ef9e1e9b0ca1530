"""Shims and pulses on measured or simulated maps: minibatches against exact updates, SigPy, and whole jobs.

usage: python benchmarks/shim.py [--seeds N]     (SigPy is optional)
"""

import argparse
import json
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import reference
from spinsmith import Client
from spinsmith_kernels.ptx import MagnitudeProblem
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.registry import export_spec
from timing import cpu_seconds, multiplication_seconds, print_table

HEAD = {"kind": "shim-design", "simulated_head": {"size": 64}}
SPECS = {
    "shim_brain": reference.case("shim_brain", HEAD | {"power_weight": 1e-8}),
    "shim_heart_sar": reference.case(
        "shim_heart_sar", HEAD | {"limits": {"channel_amplitude": 2.5, "local_sar": {"max": 5}}}
    ),
}
MAPS = {key: value for key, value in SPECS["shim_brain"].items() if key in ("b1", "mask", "simulated_head")}
SPOKES = MAPS | {"kind": "ptx-design"} | ({"voxel_size_mm": 3.5} if reference.FOLDER else {})
STARTS = np.random.default_rng(0).standard_normal((100, 16)).view(complex)


def compare_methods(problem: MagnitudeProblem, best_cost: float) -> None:
    rng = np.random.default_rng(1)
    methods = {
        "Exact, 350 updates": problem.exact,
        "Minibatch, 117 cycles": partial(problem.minibatch, rng=rng, cycles=117),
        "Minibatch, 299 cycles": partial(problem.minibatch, rng=rng, cycles=299),
    }
    rows = []
    for name, method in methods.items():
        excess = np.array([problem.cost(method(start)) for start in STARTS]) / best_cost
        milliseconds = 1e3 * cpu_seconds(partial(method, STARTS[0]), 21)
        rows.append(
            [name, float(np.median(excess)), np.sum(excess < 1.01), np.sum(excess > 1.25), milliseconds]
        )
    print_table(["100 starts", "Median cost / best", "Within 1%", "25% above", "ms a start"], rows)


def compare_searches(problem: MagnitudeProblem, channels: int, seeds: int) -> None:
    """The default search against plain Gerchberg-Saxton from as many starts, without reading or reporting."""
    jobs = [local_job(SPECS["shim_brain"] | {"seed": seed}, reference.CASES) for seed in range(seeds)]
    count = jobs[0].spec.start_count

    def plain(seed: int, updates: int) -> float:
        starts = np.random.default_rng(seed).standard_normal((count, 2 * channels)).view(complex)
        return min(problem.cost(problem.exact(start, updates)) for start in starts)

    searches = {
        "Spinsmith's default": lambda seed: problem.cost(final_state(jobs[seed]).best[0].weights[0]),
        "Plain Gerchberg-Saxton, 350 updates": partial(plain, updates=350),
        "The same with 1,400 updates": partial(plain, updates=1400),
    }
    found, seconds = {}, {}
    for name, search in searches.items():
        started = time.process_time()
        found[name] = np.sqrt([search(seed) for seed in range(seeds)])
        seconds[name] = (time.process_time() - started) / seeds
    best = min(errors.min() for errors in found.values())
    rows = [
        [name, np.median(errors), errors.max(), f"{np.sum(errors < 1.005 * best)} of {seeds}", seconds[name]]
        for name, errors in found.items()
    ]
    print_table(
        [f"Best of {count} starts", "Median NRMSE", "Worst", "Seeds within 0.5% of the best", "CPU s"], rows
    )


def compare_with_sigpy(b1: np.ndarray, mask: np.ndarray) -> None:
    try:
        from sigpy.mri.rf import calc_shims
    except ImportError:
        print("Skipped: the comparison needs SigPy; install the extra `peers`.\n")
        return
    start, matrix, rows = STARTS[0], b1[mask], []
    bound = 8 * matrix.size * multiplication_seconds(np.float32)  # A complex product there, and one back.
    # SigPy works on the whole grid, so it is also given the mask's voxels alone, as Spinsmith is.
    forms = {
        "whole grid": (b1 * mask[..., None], mask),
        "mask's voxels": (b1[mask][:, None], mask[mask][:, None]),
    }
    for form, (maps, region) in forms.items():
        maps = np.ascontiguousarray(np.moveaxis(maps, -1, 0))
        ours = cpu_seconds(lambda: MagnitudeProblem(matrix, 1.0).exact(start, 350), 21) / 350
        theirs = cpu_seconds(
            lambda m=maps, r=region: calc_shims(r * 1.0, m, start[:, None].copy(), 4e-6, 0, 350), 3
        )
        rows.append(
            [f"SigPy on the {form}", 1e6 * theirs / 350, 1e6 * ours, 1e6 * bound, theirs / 350 / ours]
        )
    print_table(
        ["One of 350 updates, with set-up", "SigPy (µs)", "Spinsmith (µs)", "Bound (µs)", "Ratio"], rows
    )


def run_cases(cases: Path, seeds: int) -> None:
    rows = []
    for name, document in SPECS.items():
        seconds = cpu_seconds(partial(run_inline, document, cases), 3)
        errors = []
        for seed in range(seeds):
            job = local_job(document | {"seed": seed}, cases)
            weights = final_state(job).best[0].weights[0]
            assert all(use.ratio <= 1 for use in job.spec.budget.measure(weights[None]))
            errors.append(MagnitudeProblem(job.spec.parts[0].b1(), 1.0).cost(weights) ** 0.5)
        rows.append(
            [
                name,
                f"{max(errors):.5f}",
                f"{np.sum(np.array(errors) <= 1.001 * min(errors))} of {seeds}",
                seconds,
            ]
        )
    print_table(["Case", "Worst NRMSE", "Seeds at the optimum", "CPU s with report"], rows)

    spokes = SPOKES | {"power_weight": 1e-4}
    run_inline(spokes | {"starts": 1}, cases)
    started = time.process_time()
    metrics = run_inline(spokes, cases).metrics
    row = ["Two spokes", metrics["nrmse"], metrics["power"], time.process_time() - started]
    print_table(["7 T slice", "NRMSE", "Power", "CPU s with report"], [row])


def compare_envelope_weights(cases: Path) -> None:
    envelope = MAPS | {
        "kind": "envelope-design",
        "spiral": {"turns": 4, "samples": 128, "max_k": 0.125},
        "disc": {"radius_px": 10, "centre_px": [0, -10]},
    }
    choices = {"Derived": {}, "Smoothness 1, power 0": {"smoothness_weight": 1, "power_weight": 0}}
    rows = []
    for name, weights in choices.items():
        started = time.process_time()
        metrics = run_inline(envelope | weights, cases).metrics
        figures = [metrics[key] for key in ("iterations", "nrmse", "peak", "power")]
        rows.append([name, *figures, time.process_time() - started])
    print_table(["Envelopes of 1,024 unknowns", "Iterations", "NRMSE", "Peak", "Power", "CPU s"], rows)


def check_exports(cases: Path) -> None:
    heart = SPECS["shim_heart_sar"]
    spokes = SPOKES | {"flip_deg": 30, "starts": 8, "centre_mm": [10, -20, 50], "limits": {"total_power": 30}}
    rows = []
    for name, design in ("Shim of the heart", heart), ("Two spokes, 50 mm off centre", spokes):
        with tempfile.TemporaryDirectory() as folder:
            files = run_inline(design, cases).files
            document, needed = export_spec(json.loads(files["result.json"]))
            for file in needed:
                Path(folder, file).write_bytes(files[file])
            metrics = run_inline(document, Path(folder)).metrics
        drive = [
            share for key, share in metrics["fraction_of_limit"].items() if key not in ("gradient", "slew")
        ]
        changes = [100 * metrics[key] for key in ("flip_change", "flip_change_per_us")]
        rows.append([name, *changes, f"{max(drive):.5f}"])
    header = ["Exported and read back", "Change of flip (%)", "With 1 µs of delay (%)", "Tightest limit used"]
    print_table(header, rows)


def time_service(cases: Path) -> None:
    rows = []
    with Client.local(workers=1) as client:
        for name, document in SPECS.items():
            seconds = []
            for _ in range(4):
                started = time.perf_counter()
                job = client.submit(document, folder=cases).wait(progress=False)
                seconds.append(time.perf_counter() - started)
                assert job.state == "succeeded"
            rows.append([name, seconds[0], float(np.median(seconds[1:]))])
    print_table(["Submission to result, one worker", "First job (wall s)", "Later jobs (wall s)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="seeds for each reference case")
    seeds, job = parser.parse_args().seeds, local_job(SPECS["shim_brain"], reference.CASES)
    region = job.spec.regions[0]
    with threadpool_limits(1):
        problem = MagnitudeProblem(region.b1[region.mask], 1.0, 1e-8)
        compare_methods(problem, final_state(job).best[0].costs[0])
        compare_searches(problem, region.b1.shape[-1], seeds)
        compare_with_sigpy(region.b1.squeeze(), region.mask.squeeze())
        run_cases(reference.CASES, seeds)
        compare_envelope_weights(reference.CASES)
        check_exports(reference.CASES)
    time_service(reference.CASES)


if __name__ == "__main__":
    main()
