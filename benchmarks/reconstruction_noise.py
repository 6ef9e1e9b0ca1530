"""Reconstruction of noisy scans: a brain from the virtual scanner, and the maps of a living one.

usage: reconstruction_noise.py [--sweep] [--scans FOLDER]     (about five minutes)

`--sweep` adds other weights of the prior. `--scans` keeps the played scans in a folder, for the next run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import reference
from reconstruction import scored_row
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.inline import run_inline
from timing import print_table
from virtual_scanner import MATRIX, NOISE, play, score

NOISE_SD = NOISE * MATRIX
JOB = """
import json, pathlib, sys, time
from spinsmith_workers.inline import run_inline
outcome = run_inline(json.loads(sys.argv[1]))
pathlib.Path("maps.npz").write_bytes(outcome.files["maps.npz"])
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
print(outcome.metrics["iterations"], time.process_time(), int(status["VmHWM"].split()[0]) // 1000)
"""


def played(folder: Path, *, fields: bool = False) -> dict[str, Any]:
    """The standard export on the brain, without noise."""
    sequence, scan = folder / "brain_std.seq", folder / f"brain_std{'_b1b0' * fields}.npz"
    if not sequence.exists():
        sequence.write_bytes(run_inline({"kind": "sequence-export"}).files["sequence.seq"])
    play(sequence, scan, "brain", ("b1", "b0") * fields, noise=0)
    return dict(np.load(scan))


def with_noise(kspace: Any, sd: float) -> Any:
    return kspace + complex_noise(kspace.shape, sd, np.random.default_rng(0))


def brain_row(label: str, scans: Path, folder: Path, noise: float, **fields: Any) -> list[object]:
    """A process of its own does the whole job: imports, files, dictionary, figures and report."""
    scan = played(scans, fields="b1_map" in fields)
    np.savez(folder / "scan.npz", **scan | {"kspace": with_noise(scan["kspace"], noise * NOISE_SD)})
    given = {"pulseq": {"file": str(scans / "brain_std.seq")}, "kspace": {"file": "scan.npz"}}
    command = [sys.executable, "-c", JOB, json.dumps({"kind": "mrf-reconstruction"} | given | fields)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=os.environ | threads, check=True, capture_output=True)
    iterations, seconds, megabytes = map(float, done.stdout.split())
    found = score(folder / "scan.npz", (folder / "maps.npz").read_bytes())
    errors = (f"{found[name]:.1f}" for name in ("rms_t1", "rms_t2", "worst_bias"))
    return [label, f"{noise:g}", *errors, int(iterations), f"{seconds:.1f}", int(megabytes)]


def brain_table(scans: Path, folder: Path, weights: list[float]) -> None:
    rows = []
    for noise in 0.25, 1, 4:
        rows.append(brain_row("`subspace-tv`", scans, folder, noise))
        rows.append(brain_row("`matched-filter`", scans, folder, noise, method="matched-filter"))
    rows.append(brain_row("`flor-ii`", scans, folder, 1, method="flor-ii"))
    maps = {name: {"file": "scan.npz"} for name in ("b1_map", "b0_hz")}
    rows.append(brain_row("`subspace-tv`, uneven B1 and B0, maps given", scans, folder, 1, **maps))
    rows += [brain_row(f"`smoothing: {weight}`", scans, folder, 1, smoothing=weight) for weight in weights]
    header = [
        "Method",
        "Noise",
        "RMS T1 (%)",
        "RMS T2 (%)",
        "Worst bias (%)",
        "Iterations",
        "CPU s",
        "Peak MB",
    ]
    print_table(header, rows)


def living_table(folder: Path, weights: list[float]) -> None:
    case = reference.case("reconstruction", {})
    kspace = np.load(reference.FOLDER / "data" / "mrf" / "flor_scan.npz")["kspace"]
    np.save(folder / "noisy.npy", with_noise(kspace, np.sqrt(np.mean(np.abs(kspace) ** 2)) / 100))
    case["kspace"] = {"file": str(folder / "noisy.npy")}
    methods = "subspace-tv", "matched-filter", "flor-ii"
    rows = [scored_row(f"`{method}`", case | {"method": method}, folder) for method in methods]
    for weight in weights:
        rows.append(
            scored_row(f"`smoothing: {weight}`", case | {"method": methods[0], "smoothing": weight}, folder)
        )
    print_table(["A living brain at 40 dB", "Iterations", "CPU s", "NMSE T1", "T2", "Density"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweep", action="store_true")
    parser.add_argument("--scans", type=Path)
    options = parser.parse_args()
    weights = [0.3, 1.2] if options.sweep else []
    with tempfile.TemporaryDirectory() as name:
        run_inline(
            {"kind": "mrf-reconstruction", "matrix": 32, "simulation": {"coils": 2}}
        )  # It compiles the kernels.
        if reference.FOLDER:
            living_table(Path(name), weights)
        brain_table((options.scans or Path(name)).resolve(), Path(name), weights)


if __name__ == "__main__":
    main()
