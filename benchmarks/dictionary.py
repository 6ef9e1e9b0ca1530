"""Dictionaries on one thread: of an ideal slice against torchsim, and of a Pulseq file from its bytes to every atom."""

import importlib.util
import multiprocessing
import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import reference
from spinsmith.pulseq import read_pulseq
from spinsmith_kernels.mrf import Grid, Schedule, simulate_fisp, standard_schedule
from spinsmith_kernels.mrf.recon.compressed_dictionary import block_runs
from spinsmith_kernels.mrf.signal.simulation import signal_model, simulate_signals
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.inline import run_inline
from spinsmith_workers.kinds.mrf.recon.sections import AtomsSpec
from timing import cpu_seconds, print_table

TEN_B1 = "0.75:0.05:1.2"
TISSUE = 0.8, 0.04
PULSES, CHECKED = 1000, 120
GRIDS = {
    "Mazor et al.": Grid(
        np.r_[100:2001:20, 2300:5001:300] / 1e3, np.r_[20:101:5, 110:201:10, 300:1901:200] / 1e3
    ),
    "Sequence design": Grid(
        np.r_[20:3001:20] / 1e3, np.r_[2:71, 72:101:2, 110:201:10, 250:501:50, 600:2001:100] / 1e3
    ),
}


def exact_signals(schedule: Schedule, t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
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


def against_torchsim() -> None:
    """Each side's time is its best of three turns. Errors are the largest at unit m0, over a sample of atoms."""
    if importlib.util.find_spec("torchsim") is None:
        print("Skipped: the comparison needs torchsim; install the extra `peers`.\n")
        return
    import torch
    from torchsim.simulators import MRFSimulator

    torch.set_num_threads(1)
    schedule, rows, rng = standard_schedule(PULSES, te=0.0), [], np.random.default_rng(0)
    tissues = {name: grid.pairs() for name, grid in GRIDS.items()}
    tissues["Random tissues"] = (t1 := rng.uniform(0.3, 3, 3000)), t1 * rng.uniform(0.02, 0.2, len(t1))
    for name, (t1, t2) in tissues.items():
        checked = rng.choice(len(t1), CHECKED, replace=False)
        exact = exact_signals(schedule, t1[checked], t2[checked])
        flip, tr, t1_ms, t2_ms = (
            torch.tensor(values, dtype=torch.float32)
            for values in (np.rad2deg(schedule.flip), 1e3 * schedule.tr, 1e3 * t1, 1e3 * t2)
        )
        for our_states, their_states in (21, 20), (None, 80):
            simulate = partial(simulate_fisp, schedule, t1, t2, -1, our_states)
            peer = partial(
                MRFSimulator(flip=flip, TR=tr, TI=0.0, states=their_states).simulate, T1=t1_ms, T2=t2_ms
            )
            times = np.min([[cpu_seconds(simulate, 5), cpu_seconds(peer, 1)] for _ in range(3)], axis=0)
            errors = (np.abs(np.asarray(work())[checked] - exact).max() for work in (simulate, peer))
            states = f"{our_states or 'as needed'} / {their_states}"
            pairs = (
                " / ".join(f"{1e3 * each:.1f}" for each in times),
                " / ".join(f"{each:.1e}" for each in errors),
            )
            rows.append([name, len(t1), states, *pairs, round(times[1] / times[0])])
    print_table(["Tissues", "Atoms", "States, ours / torchsim", "Time (ms)", "Error", "Ratio"], rows)


def ours(path: Path, b1: str | float) -> tuple[int, float, float, np.ndarray]:
    """The atoms, the seconds and the megabytes, and one tissue's signal. It runs in a process of its own."""

    tissue = Tissues([TISSUE[0]], TISSUE[1])
    with threadpool_limits(1):
        signal_model(read_pulseq(path)).signals(tissue)  # This loads the kernels, or compiles them.
        started, scan, axes = time.process_time(), read_pulseq(path), AtomsSpec(b1=b1).space()
        model = signal_model(scan, axes.ranges)
        for run in block_runs(axes):
            model.signals(axes.atoms(np.arange(*run)))
        seconds = time.process_time() - started
    return (
        axes.size,
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        model.signals(tissue)[0],
    )


def referee(path: Path) -> tuple[float, np.ndarray]:
    """The seconds that the virtual scanner, or else our own Bloch spins, take for one tissue, and its signal."""
    if not reference.FOLDER:
        signals = partial(simulate_signals, read_pulseq(path), *TISSUE[:2])
        return cpu_seconds(signals), signals()[0]
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(reference.FOLDER / "referee"))
    import play_scan
    import pypulseq

    sequence = pypulseq.Sequence()
    sequence.read(str(path))
    steps, fov = play_scan.timeline(sequence)[0], np.array(sequence.definitions["FOV"])
    play_scan.fingerprint(steps[:3], fov, 1, 1)
    started = time.process_time()
    signal = play_scan.fingerprint(steps, fov, 1e3 * TISSUE[0], 1e3 * TISSUE[1])
    return time.process_time() - started, signal


def of_files(scratch: Path) -> None:
    """OpenMRF's files, or else our standard export."""
    if reference.FOLDER:
        paths = [reference.FOLDER / "data" / "mrf" / f"openmrf_{name}.seq" for name in ("brain", "cardiac")]
    else:
        paths = [scratch / "standard.seq"]
        paths[0].write_bytes(run_inline({"kind": "sequence-export"}).files["sequence.seq"])
    rows, referees = [], {}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for path, b1 in (paths[0], 1.0), (paths[0], TEN_B1), *((path, 1.0) for path in paths[1:]):
            name, (atoms, seconds, megabytes, signal) = path.name, pool.apply(ours, (path, b1))
            each, expected = referees[name] = referees.get(name) or pool.apply(referee, (path,))
            expected = expected[-len(signal) :]
            turned = signal * np.exp(1j * np.angle(np.vdot(signal, expected)))
            error = f"{np.linalg.norm(turned - expected) / np.linalg.norm(expected):.2%}"
            rows.append(
                [f"`{name}`", atoms, f"{seconds:.1f}", round(megabytes), round(each * atoms / seconds), error]
            )
    print_table(["File", "Atoms", "Time (s)", "Peak memory (MB)", "Ratio to the referee", "Difference"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        of_files(Path(folder))  # First, because a child's peak memory starts at its parent's.
    against_torchsim()
