"""Sixteen slices of the virtual scanner's brain, on a running service with one worker and with two.

usage: reconstruction_slices.py [--scans FOLDER]     (six minutes; needs two idle cores)
"""

import argparse
import contextlib
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from reconstruction_noise import NOISE_SD, played
from spinsmith import Client
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from timing import print_table

COUNTS = 4, 16
TURNS = 3
"""The services take turns, since a shared machine changes its pace."""


def timed_job(client: Client, scans: Path, stack: Path) -> tuple[float, int, bytes]:
    """Seconds from the upload's end to the report, a Ray worker's most memory of its own in MB, and the maps."""
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "brain_std.seq"}, "kspace": {"file": str(stack)}}
    job, sizes, done = client.submit(spec, folder=scans), [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            for process in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if process.name().startswith("ray::"):
                        memory = process.memory_info()
                        sizes.append(memory.rss - memory.shared)

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    job.wait(progress=False)
    done.set()
    return time.perf_counter() - started, max(sizes) // 10**6, job.read("t2_ms.nii.gz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=Path)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name, Client.local(1) as one, Client.local(2) as two:
        scans, rows, same = (options.scans or Path(name)).resolve(), [], True
        clean = played(scans)["kspace"]
        for count in 2, *COUNTS:  # The first job loads the kernels into every worker.
            stack = Path(name) / f"{count}.npy"
            np.save(stack, clean + complex_noise((count, *clean.shape), NOISE_SD, rng))
            runs = [[timed_job(client, scans, stack) for client in (one, two)] for _ in range(TURNS)]
            alone, shared = np.median([[seconds for seconds, _, _ in turn] for turn in runs], axis=0)
            megabytes = max(second[1] for _, second in runs)
            rows.append([count, f"{alone:.1f}", f"{shared:.1f}", f"{alone / shared:.2f}", megabytes])
            same &= all(first[2] == second[2] for first, second in runs)
    print_table(["Slices", "One worker (s)", "Two workers (s)", "Speed-up", "A worker's own MB"], rows[1:])
    print(f"The maps are {'identical' if same else 'NOT identical'}.")


if __name__ == "__main__":
    main()
