"""Fingerprinting reconstruction: the methods, the normal operator, and the dictionary's simulation.

usage: reconstruction.py [--coils] [--large]

`--coils` adds a scan with eight coils (half a minute more), and `--large` one of 256 x 256 pixels, 1000 frames
and 16 coils (a minute or two more).
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import finufft
import numpy as np
from threadpoolctl import threadpool_limits

from spinsmith_kernels.mrf.recon.encoding import Encoding, Sampling
from spinsmith_kernels.mrf.recon.subspace import temporal_basis
from spinsmith_kernels.mrf.signal.epg import PhaseGraph, simulate_fisp, states_needed
from spinsmith_kernels.mrf.signal.schedule import Schedule
from spinsmith_workers.inline import final_state, local_job
from timing import cpu_seconds, multiplication_seconds, print_table, reference_dir

METHODS = "matched-filter", "blip", "mbir", "flor", "flor-ii", "subspace-tv"
CHECKED_EVERY = 29


def referee(script: str, *arguments: object) -> bytes:
    command = [sys.executable, "-B", reference_dir() / "referee" / script, *arguments]
    return subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout


def scored_row(label: str, document: dict[str, Any], folder: Path) -> list[object]:
    """The time is that of all the job's rounds, without the figures."""
    job = local_job(document, reference_dir() / "cases")
    started = time.process_time()
    state = final_state(job)
    seconds = time.process_time() - started
    report = job.report(state)
    np.savez(folder / "maps.npz", **report.data["maps.npz"])
    errors = json.loads(referee("check_maps.py", folder / "maps.npz")).values()
    return [label, report.metrics["iterations"], f"{seconds:.1f}", *(f"{error:.2g}" for error in errors)]


def compare_methods(case: dict[str, Any], folder: Path, with_coils: bool) -> None:
    for method in METHODS[-2:]:
        final_state(local_job(case | {"method": method, "max_iterations": 1}, reference_dir() / "cases"))
    rows = [scored_row(f"`{method}`", case | {"method": method}, folder) for method in METHODS]
    if with_coils:
        referee("make_scan.py", folder / "scan.npz", 8)
        scan, case = {"file": str(folder / "scan.npz")}, case | {"method": "subspace-tv"}
        rows.append(
            scored_row(
                "`subspace-tv`, 8 coils, maps given", case | {"kspace": scan, "coil_maps": scan}, folder
            )
        )
        rows.append(scored_row("`subspace-tv`, 8 coils, maps estimated", case | {"kspace": scan}, folder))
    print_table(["Method", "Iterations", "CPU s", "NMSE T1", "T2", "Density"], rows)


def compared(ours: float, operations: float, theirs: float) -> list[str]:
    bound = operations * multiplication_seconds(np.float32)
    return [*(f"{1e3 * seconds:.1f}" for seconds in (ours, bound, theirs)), f"{theirs / ours:.0f}"]


def normal_operator_row(spec: Any) -> list[object]:
    """The baseline plans each arm's transforms once, in single precision, and applies them to every frame."""
    axes, rng = spec.dictionary.axes(), np.random.default_rng(0)
    basis = temporal_basis(spec.played(spec.convention).signals(axes.tissues(np.arange(axes.size))), 10, rng)[
        0
    ]
    sampling = Sampling.of(spec.trajectory.k.values, spec.schedule.length)
    weights = sampling.weights().astype(np.float32)
    toeplitz = Encoding(sampling, weights, basis, spec.scan.shape).normal(np.ones((1, *spec.scan.shape)))
    images = (rng.standard_normal((len(basis), *spec.scan.shape, 2)) @ [1, 1j]).astype(np.complex64)
    plans = []
    for arm in (2 * np.pi * sampling.k).astype(np.complex64):
        plans.append(
            [finufft.Plan(kind, spec.scan.shape, eps=1e-5, dtype="complex64", nthreads=1) for kind in (2, 1)]
        )
        for plan in plans[-1]:
            plan.setpts(arm.real.copy(), arm.imag.copy())

    def frame_by_frame() -> Any:
        frames = np.tensordot(basis.T, images, 1)
        for frame, arm in zip(frames, sampling.arm, strict=True):
            plans[arm][1].execute(weights[arm] * plans[arm][0].execute(frame), out=frame)
        return np.tensordot(basis, frames, 1)

    ours, theirs = cpu_seconds(lambda: toeplitz(images), 21), cpu_seconds(frame_by_frame, 3)
    difference = np.linalg.norm(toeplitz(images) - frame_by_frame()) / np.linalg.norm(toeplitz(images))
    # Each padded image goes there and back through three quarters of a 2D FFT, and is mixed with the others.
    points = 4 * np.prod(spec.scan.shape)
    operations = len(basis) * points * (2 * 0.75 * 3.5 * np.log2(points) + 2 * len(basis))
    times = compared(ours, operations, theirs)
    return [
        "Normal operator at rank 10, against a NUFFT for each frame",
        *times,
        f"equal to {difference:.0e}",
    ]


def exact_signals(schedule: Schedule, t1: Any, t2: Any) -> Any:
    """After a full inversion, at TE 0. With more spins than pulses, no spurious echo can form."""
    twist = np.exp(2j * np.pi * np.arange(schedule.pulses + 1) / (schedule.pulses + 1))
    plane, z, signals = np.zeros((len(t1), len(twist)), complex), -1.0, []
    for flip, tr in zip(schedule.flip, schedule.tr, strict=True):
        plane.real, z = (
            np.cos(flip) * plane.real + np.sin(flip) * z,
            np.cos(flip) * z - np.sin(flip) * plane.real,
        )
        signals.append(plane.real.mean(axis=1))
        plane *= twist * np.exp(-tr / t2)[:, None]
        z = 1 + (z - 1) * np.exp(-tr / t1)[:, None]
    return np.transpose(signals)


def dictionary_rows(spec: Any) -> list[list[object]]:
    """Each side's time is its best of four turns. Errors are the largest at unit m0, over a sample of atoms."""
    if importlib.util.find_spec("torchsim") is None:
        print("Skipped: the comparison needs torchsim; install the extra `peers`.\n")
        return []
    import torch
    from torchsim.simulators import MRFSimulator

    torch.set_num_threads(1)
    given, (t1, t2) = spec.played(spec.convention).schedule, spec.dictionary.grid().pairs()
    schedule = Schedule(given.flip, given.phase, given.tr, np.zeros(given.pulses))
    exact = exact_signals(schedule, t1[::CHECKED_EVERY], t2[::CHECKED_EVERY])
    flip, tr, t1_ms, t2_ms = (
        torch.tensor(values, dtype=torch.float32)
        for values in (np.rad2deg(given.flip), 1e3 * given.tr, 1e3 * t1, 1e3 * t2)
    )
    rows: list[list[object]] = []
    for label, our_states, their_states in ("21 states", 21, 20), ("a job's states", None, 80):
        simulate = partial(simulate_fisp, schedule, t1, t2, -1, our_states)
        peer = partial(
            MRFSimulator(flip=flip, TR=tr, TI=0.0, states=their_states).simulate, T1=t1_ms, T2=t2_ms
        )
        ours, theirs = np.min([[cpu_seconds(simulate, 5), cpu_seconds(peer, 1)] for _ in range(4)], axis=0)
        errors = [np.abs(np.asarray(work())[::CHECKED_EVERY] - exact).max() for work in (simulate, peer)]
        graph = PhaseGraph(t1, t2, np.sort(states_needed(schedule, t2, our_states)), -1)
        times = compared(ours, 6 * 8 * graph.work(schedule.pulses), theirs)
        name = f"Dictionary with {label}, against torchsim with {their_states}"
        rows.append([name, *times, f"errors {errors[0]:.1e} and {errors[1]:.1e}"])
    return rows


def large_scan(folder: Path) -> None:
    """The whole command, which also simulates the scan."""
    simulation = {"coils": 16, "estimate_coil_maps": True}
    spec = {
        "kind": "mrf-reconstruction",
        "matrix": 256,
        "schedule": {"pulses": 1000},
        "simulation": simulation,
    }
    (folder / "large.json").write_text(json.dumps(spec))
    command = [
        Path(sys.executable).with_name("spinsmith"),
        "run",
        "large.json",
        "--out",
        "large",
        "--workers",
        "1",
    ]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    iterations = json.loads((folder / "large" / "result.json").read_text())["metrics"]["iterations"]
    row = [
        "256 x 256, 1000 frames, 16 coils",
        iterations,
        round(usage.ru_utime + usage.ru_stime),
        usage.ru_maxrss // 1000,
    ]
    print_table(["Scan", "Iterations", "CPU s", "Peak MB"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coils", action="store_true")
    parser.add_argument("--large", action="store_true")
    options = parser.parse_args()
    case = json.loads((reference_dir() / "cases" / "reconstruction.json").read_text())
    spec = local_job(case, reference_dir() / "cases").spec
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        if options.large:
            large_scan(Path(folder))  # First, because a child's peak memory starts at its parent's.
        compare_methods(case, Path(folder), options.coils)
        rows = [normal_operator_row(spec), *dictionary_rows(spec)]
    print_table(["Step", "Spinsmith (ms)", "Bound (ms)", "Baseline (ms)", "Ratio", "Accuracy"], rows)


if __name__ == "__main__":
    main()
