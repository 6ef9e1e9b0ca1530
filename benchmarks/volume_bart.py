"""A volume's solver against BART's `pics`, on one thread. It needs the reference data, and `bart` on the PATH.

usage: python benchmarks/volume_bart.py [--size N] [--groups N] [--weights A,B,...] [--keep FOLDER]

BART gets our virtual coils, coil maps, basis, density weights and step, and its images go through our own match.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bart
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.volume.state import VolumeInWork
from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import local_job
from timing import print_table
from volume import ERRORS, errors, projection

MOST_GIGABYTES = 12
"""Of BART's address space."""
ITERATIONS = 30
"""BART's default."""


def until_stage(job: Any, volume: VolumeInWork, stage: str) -> tuple[VolumeInWork, float]:
    """The state before a stage, and the CPU seconds that it took."""
    state, started = replace(job.start(), volume=volume), time.process_time()
    while state.volume.stage != stage:
        state = rounds.advance(job, state, [rounds.run_task(job, task, 0, 0) for task in job.tasks(state)], 0)
    return state.volume, time.process_time() - started


def scored(job: Any, settled: VolumeInWork, spec: dict[str, Any], root: Path) -> list[Any]:
    """The errors of the maps of some images."""
    state = replace(job.start(), volume=until_stage(job, settled, "done")[0])
    (root / "maps.npz").write_bytes(rounds.finish(job, state).files["maps.npz"])
    return errors(spec, root / "maps.npz")


def write_inputs(job: Any, placed: VolumeInWork, folder: Path) -> None:
    """BART's images are the box round the head, as ours are, but with even sides. Each readout is a frame."""
    data, points, box = job.steps.data, placed.points, np.array(placed.outline.box)
    k = data.k(np.arange(len(data.frame)), placed.subspace.reading.lag)
    middle = box[:, 0] + np.ptp(box, axis=1) // 2 - np.floor_divide(data.whole, 2)
    samples = np.concatenate(placed.parts, axis=1) * np.exp(2j * np.pi * k @ middle)
    maps, weights = (
        np.pad(placed.maps, [(0, 0), *((side % 2, 0) for side in points.shape)]),
        np.zeros(k.shape[:2]),
    )
    weights.flat[points.order] = points.weights
    bart.write_problem(folder, k, samples, weights, maps, placed.subspace.basis[:, data.frame])


def with_images(settled: VolumeInWork, folder: Path) -> VolumeInWork:
    """BART's images in the place of ours, and at their scale."""
    ours = np.concatenate([slab.images for slab in settled.slabs])
    planes, rank, rows, columns = ours.shape
    shape = *(side + side % 2 for side in (planes, rows, columns)), rank
    theirs = bart.images(folder, shape)
    theirs = np.moveaxis(theirs[-planes:, -rows:, -columns:], 3, 1)
    theirs = np.ascontiguousarray(theirs * np.linalg.norm(ours) / np.linalg.norm(theirs), np.complex64)
    edges = np.cumsum([len(slab.images) for slab in settled.slabs])[:-1]
    return replace(settled, slabs=[SolverState(each) for each in np.split(theirs, edges)])


@threadpool_limits.wrap(1)
def compare(root: Path, size: int, groups: int, weights: list[str]) -> None:
    """Print the table."""
    spec = projection(root, size, groups)
    job = local_job(spec)
    until_stage(job, VolumeInWork(), "done")  # It loads the kernels.
    outlined, before_s = until_stage(job, VolumeInWork(), "place")
    placed, placing_s = until_stage(job, outlined, "grid")
    settled, solving_s = until_stage(job, placed, "focus")
    own_s, after_s = placing_s + solving_s, until_stage(job, settled, "done")[1]
    rows = [["Spinsmith", len(settled.history.changes), *scored(job, settled, spec, root), f"{own_s:.1f}", 1]]
    with tempfile.TemporaryDirectory() as name:
        write_inputs(job, placed, Path(name))
        setting_up_s, gigabytes = bart.pics(Path(name), "-i 1 -R L:7:7:0 --psf_export psf", MOST_GIGABYTES)
        for weight in weights:
            options = f"--psf_import psf -s {0.95 / settled.scales.norm} -i {ITERATIONS} -R L:7:7:{weight}"
            seconds = bart.pics(Path(name), options, MOST_GIGABYTES)[0]
            found = scored(job, with_images(settled, Path(name)), spec, root)
            rows.append(
                [f"BART, `-R L:7:7:{weight}`", ITERATIONS, *found, f"{seconds:.0f}", f"{seconds / own_s:.0f}"]
            )
            print(rows[-1], file=sys.stderr)
    print_table(["Solver", "Iterations", *ERRORS, "CPU s", "Times ours"], rows)
    print(
        f"BART's point-spread function takes a run of {setting_up_s:.0f} CPU s and {gigabytes:.1f} GB beforehand."
    )
    print(
        f"The basis, the calibration and the match, which both use, take another {before_s + after_s:.0f} CPU s."
    )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--groups", type=int, default=2)
    parser.add_argument("--weights", default="0.0003,0.001,0.003")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if not bart.is_there():
        return
    with tempfile.TemporaryDirectory() as scratch:
        compare(
            (options.keep or Path(scratch)).resolve(),
            options.size,
            options.groups,
            options.weights.split(","),
        )


if __name__ == "__main__":
    main()
