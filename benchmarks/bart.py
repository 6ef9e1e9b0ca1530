"""What the comparisons with BART share: its files, and a timed run of its `pics` on one thread."""

import os
import resource
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import reference


def is_there() -> bool:
    """If not, it says that the benchmark is skipped."""
    if not (found := bool(reference.FOLDER and shutil.which("bart"))):
        print("Skipped: it needs the reference data, and BART.")
    return found


def write(folder: Path, **arrays: Any) -> None:
    """Each array under its name, with its axes in BART's order."""
    for name, values in arrays.items():
        (folder / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
        values.astype(np.complex64).T.tofile(folder / f"{name}.cfl")


def write_problem(folder: Path, k: Any, samples: Any, weights: Any, maps: Any, basis: Any) -> None:
    """The inputs of `pics`. Each readout is a frame.

    `k` (readouts, samples, 3) is in cycles per voxel, `samples` are (coils, readouts, samples), their density
    `weights` (readouts, samples), the `maps` (coils, x, y, z), and the `basis` (rank, readouts).
    """
    write(
        folder,
        trajectory=(k * maps.shape[1:]).T[:, :, None, None, None],
        samples=samples.transpose(2, 0, 1)[None, :, None, :, None],
        weights=np.sqrt(weights * maps[0].size).T[None, :, None, None, None],
        maps=np.moveaxis(maps, 0, 3),
        basis=basis.T[None, None, None, None, None],
    )


def pics(folder: Path, options: str, most_gigabytes: int) -> tuple[float, float]:
    """Its CPU seconds, and its most memory in GB. It fails if it needs more address space than it is given."""
    command = f"bart pics -S {options} -B basis -t trajectory -p weights samples maps images"
    process = subprocess.Popen(
        command.split(),
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (most_gigabytes * 10**9,) * 2),
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit(f"BART failed. It may need over {most_gigabytes} GB, so try a smaller scan.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def images(folder: Path, shape: tuple[int, ...]) -> Any:
    """What `pics` has found, as (..., rank)."""
    return np.fromfile(folder / "images.cfl", np.complex64).reshape(shape, order="F")
