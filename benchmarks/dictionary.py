"""The default dictionary for another lab's Pulseq file, from its bytes to every atom's signal, on one thread."""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from spinsmith_workers.framework.spec import validate
from spinsmith_workers.kinds.mrf.recon.acquisition import Acquisition
from spinsmith_workers.kinds.mrf.recon.sections import AtomsSpec
from timing import print_table, reference_dir

TEN_B1 = "0.75:0.05:1.2"
CASES = [("openmrf_brain.seq", 1.0), ("openmrf_brain.seq", TEN_B1), ("openmrf_cardiac.seq", 1.0)]
TISSUE = 0.8, 0.04


def ours(path: Path, b1: str | float) -> tuple[int, float, float, np.ndarray]:
    """The atoms, the seconds and the megabytes, and one tissue's signal. It runs in a process of its own."""

    def acquisition() -> Acquisition:
        return validate(Acquisition, {"pulseq": {"file": path.name}}, lambda name: path.read_bytes())

    tissue = np.array([[TISSUE[0]], [TISSUE[1]], [1.0], [0.0]])
    with threadpool_limits(1):
        warm = acquisition()
        warm.played(warm.convention).signals(tissue)  # This loads the kernels, or compiles them.
        started, scan, axes = time.process_time(), acquisition(), AtomsSpec(b1=b1).axes()
        model = scan.played(scan.convention, axes)
        for run in axes.blocks():
            model.signals(axes.tissues(np.arange(*run)))
        seconds = time.process_time() - started
    return (
        axes.size,
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        model.signals(tissue)[0],
    )


def referee(path: Path) -> tuple[float, np.ndarray]:
    """The seconds that the virtual scanner takes for one tissue, and its signal."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(reference_dir() / "referee"))
    import play_scan
    import pypulseq

    sequence = pypulseq.Sequence()
    sequence.read(str(path))
    steps, fov = play_scan.timeline(sequence)[0], np.array(sequence.definitions["FOV"])
    play_scan.fingerprint(steps[:3], fov, 1, 1)
    started = time.process_time()
    signal = play_scan.fingerprint(steps, fov, 1e3 * TISSUE[0], 1e3 * TISSUE[1])
    return time.process_time() - started, signal


def main() -> None:
    """Print the table."""
    folder, rows = reference_dir() / "data" / "mrf", []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, b1 in CASES:
            atoms, seconds, megabytes, signal = pool.apply(ours, (folder / name, b1))
            each, expected = pool.apply(referee, (folder / name,))
            expected = expected[-len(signal) :]
            turned = signal * np.exp(1j * np.angle(np.vdot(signal, expected)))
            error = f"{np.linalg.norm(turned - expected) / np.linalg.norm(expected):.2%}"
            rows.append(
                [f"`{name}`", atoms, f"{seconds:.1f}", round(megabytes), round(each * atoms / seconds), error]
            )
    print_table(["File", "Atoms", "Time (s)", "Peak memory (MB)", "Ratio to the referee", "Difference"], rows)


if __name__ == "__main__":
    main()
