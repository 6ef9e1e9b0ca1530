"""A slice's solver against BART's `pics`, on one thread. It needs the reference data, and `bart` on the PATH.

usage: python benchmarks/reconstruction_bart.py [--scans FOLDER] [RUN ...]     (about five minutes)

BART gets our virtual coils, coil maps, basis, density weights, step and first guess, and its images go through our own
match. Each RUN has the options of `pics` for its prior and its iterations, such as "-R W:3:64:0.002 -i 30".
"""

import argparse
import io
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bart
from reconstruction_noise import NOISE_SD, played, with_noise
from spinsmith_kernels.mrf.recon.coils import normalised
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import SliceInWork, Subspace
from spinsmith_workers.inline import local_job
from timing import cpu_seconds, print_table
from virtual_scanner import score

MOST_GIGABYTES = 8
RUNS = [
    "-R T:3:64:0.0001 -u 0.6 -C 3 -i 12",
    "-R T:3:64:0.0001 -u 0.6 -C 3 -i 18",
    "-R T:3:64:0.0001 -u 0.6 -C 3 -i 24",
    "-R W:3:64:0.0002 -i 25",
    "-R L:3:3:0.00003 -i 25",
]
"""Joint total variation by ADMM, wavelets, and locally low rank, each at the best of a few weights."""
SMOOTHINGS = 0.6, 1.0
"""Our default, and about the weight that is BART's best. These tissues are flat, so they gain from a strong prior."""


@dataclass(frozen=True)
class NoisySlice:
    """The scan of `reconstruction_noise.py` at ordinary noise, as far as both solvers share it."""

    scan: Path
    spec: Any
    subspace: Subspace
    gridded: SliceInWork

    @classmethod
    def of(cls, scans: Path, folder: Path) -> "NoisySlice":
        scan = played(scans)
        np.savez(path := folder / "scan.npz", **scan | {"kspace": with_noise(scan["kspace"], NOISE_SD)})
        files = {"pulseq": {"file": str(scans / "brain_std.seq")}, "kspace": {"file": str(path)}}
        job = local_job({"kind": "mrf-reconstruction"} | files)
        subspace = job.steps.find_subspace(np.random.default_rng(0))
        return cls(path, job.spec, subspace, job.steps.calibrate(subspace, 0))

    def solved(self, smoothing: float, *, with_set_up: bool) -> SliceInWork:
        """New steps have nothing of the operator yet. The set-up finds the step, and calibrates the coils too."""
        steps, work = self.spec.model_copy(update={"smoothing": smoothing}).reconstruction(), self.gridded
        if with_set_up:
            steps.data.norm(0, self.subspace, np.random.default_rng(0))
            work = steps.calibrate(self.subspace, 0)
        return steps.solve(self.subspace, [], work)

    def errors(self, work: SliceInWork) -> list[str]:
        steps = self.spec.reconstruction()
        values = steps.match(self.subspace, [], work, work.voxels).values
        maps = {f"{name}_ms": 1000 * values[name].reshape(steps.data.shape) for name in ("t1", "t2")}
        np.savez(stream := io.BytesIO(), **maps)
        found = score(self.scan, stream.getvalue())
        return [f"{found['rms_t1']:.2f} / {found['rms_t2']:.2f}", f"{found['worst_bias']:.2f}"]

    def write(self, folder: Path) -> None:
        """BART's transform is unitary, so the weights that make its operator ours make its images larger."""
        data, gridded = self.spec.reconstruction().data, self.gridded.data
        sampling, gain = data.played(self.subspace.reading), np.sqrt(np.prod(data.shape))
        k, samples = sampling.k[sampling.arm], gridded.virtual(data.frames_of(0, self.subspace.reading))
        bart.write_problem(
            folder,
            np.stack([k.real, k.imag, np.zeros(k.shape)], axis=-1),
            samples.swapaxes(0, 1) / (gridded.scale * gain),
            self.subspace.weights[sampling.arm],
            normalised(gridded.coil_maps)[0][..., None],
            self.subspace.basis,
        )
        bart.write(folder, start=np.moveaxis(gridded.first_guess, 0, -1)[:, :, None, None, None, None])


def _times(seconds: list[float], own_s: list[float]) -> list[str]:
    return [f"{value:.1f}" for each, own in zip(seconds, own_s, strict=True) for value in (each, each / own)]


@threadpool_limits.wrap(1)
def compare(scans: Path, folder: Path, runs: list[str]) -> None:
    """Print the table."""
    case = NoisySlice.of(scans, folder)
    rows, own_s = [], []
    for smoothing in SMOOTHINGS:
        ours = case.solved(smoothing, with_set_up=False)
        seconds = [
            cpu_seconds(partial(case.solved, smoothing, with_set_up=each), 3) for each in (False, True)
        ]
        own_s = own_s or seconds
        name = f"Spinsmith, `smoothing: {smoothing:g}`"
        rows.append([name, len(ours.history.changes), *case.errors(ours), *_times(seconds, own_s)])
    case.write(folder)
    shared, images = f"-w 1 -W start -s {1 / case.subspace.norm}", ours.iterate.images
    set_up_s = bart.pics(folder, f"{shared} -i 1 -R W:3:64:0 --psf_export psf", MOST_GIGABYTES)[0]
    # This run reads the files and grids the samples, which is no part of iterating.
    start_s = bart.pics(folder, f"{shared} -i 1 -R W:3:64:0 --psf_import psf", MOST_GIGABYTES)[0]
    for run in runs:
        seconds = bart.pics(folder, f"{shared} {run} --psf_import psf", MOST_GIGABYTES)[0] - start_s
        theirs = np.ascontiguousarray(
            np.moveaxis(bart.images(folder, (*images.shape[1:], len(images))), -1, 0)
        )
        prior, _, iterations = run.rpartition(" -i ")
        errors = case.errors(replace(ours, iterate=SolverState(theirs)))
        rows.append([f"BART, `{prior}`", iterations, *errors, *_times([seconds, seconds + set_up_s], own_s)])
        print(rows[-1], file=sys.stderr)
    header = [
        "Iterations",
        "T1 / T2",
        "Worst bias (%)",
        "Iterating (CPU s)",
        "Times ours",
        "With set-up",
        "Times ours",
    ]
    print_table(["Solver", *header], rows)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("runs", nargs="*", default=RUNS)
    parser.add_argument("--scans", type=Path)
    options = parser.parse_args()
    if bart.is_there():
        with tempfile.TemporaryDirectory() as scratch:
            compare((options.scans or Path(scratch)).resolve(), Path(scratch), options.runs)


if __name__ == "__main__":
    main()
