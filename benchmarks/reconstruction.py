"""Fingerprinting reconstruction: the methods, and the normal operator.

usage: reconstruction.py [--coils] [--large]

`--coils` adds a scan with eight coils (half a minute more), and `--large` one of 256 x 256 pixels, 1000 frames
and 16 coils (a minute or two more).
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import finufft
import numpy as np
from threadpoolctl import threadpool_limits

import reference
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.recon.subspace import temporal_basis
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_workers.inline import final_state, local_job
from timing import cpu_seconds, multiplication_seconds, print_table

METHODS = "matched-filter", "blip", "mbir", "flor", "flor-ii", "subspace-tv"
PACKAGED = {
    "kind": "mrf-reconstruction",
    "matrix": 128,
    "schedule": {"pulses": 500},
    "simulation": {"snr_db": 67},
}


def scored_row(label: str, document: dict[str, Any], folder: Path) -> list[object]:
    """The time is that of all the job's rounds, without the figures."""
    job = local_job(document, reference.CASES)
    started = time.process_time()
    state = final_state(job)
    seconds = time.process_time() - started
    report = job.report(state)
    errors = [report.metrics.get(f"nmse_{name}") for name in ("t1", "t2", "proton_density")]
    if reference.FOLDER:
        np.savez(folder / "maps.npz", **report.data["maps.npz"])
        errors = list(json.loads(reference.referee("check_maps.py", folder / "maps.npz")).values())
    return [label, report.metrics["iterations"], f"{seconds:.1f}", *(f"{error:.2g}" for error in errors)]


def compare_methods(case: dict[str, Any], folder: Path, with_coils: bool) -> None:
    for method in METHODS[-2:]:
        final_state(local_job(case | {"method": method, "max_iterations": 1}, reference.CASES))
    rows = [scored_row(f"`{method}`", case | {"method": method}, folder) for method in METHODS]
    if with_coils and reference.FOLDER:
        reference.referee("make_scan.py", folder / "scan.npz", 8)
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
    steps, rng = spec.reconstruction(), np.random.default_rng(0)
    basis = temporal_basis(
        signal_model(steps.data.scan).signals(steps.space.atoms(np.arange(steps.space.size))), 10, rng
    )[0]
    sampling = steps.data.sampling
    weights = sampling.weights().astype(np.float32)
    toeplitz = Encoding(sampling, weights, basis, spec.inputs.shape).normal(np.ones((1, *spec.inputs.shape)))
    images = (rng.standard_normal((len(basis), *spec.inputs.shape, 2)) @ [1, 1j]).astype(np.complex64)
    plans = []
    for arm in (2 * np.pi * sampling.k).astype(np.complex64):
        plans.append(
            [
                finufft.Plan(kind, spec.inputs.shape, eps=1e-5, dtype="complex64", nthreads=1)
                for kind in (2, 1)
            ]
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
    points = 4 * np.prod(spec.inputs.shape)
    operations = len(basis) * points * (2 * 0.75 * 3.5 * np.log2(points) + 2 * len(basis))
    times = compared(ours, operations, theirs)
    return [
        "Normal operator at rank 10, against a NUFFT for each frame",
        *times,
        f"equal to {difference:.0e}",
    ]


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
    case = reference.case("reconstruction", PACKAGED)
    spec = local_job(case, reference.CASES).spec
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        if options.large:
            large_scan(Path(folder))  # First, because a child's peak memory starts at its parent's.
        compare_methods(case, Path(folder), options.coils)
        rows = [normal_operator_row(spec)]
    print_table(["Step", "Spinsmith (ms)", "Bound (ms)", "Baseline (ms)", "Ratio", "Accuracy"], rows)


if __name__ == "__main__":
    main()
