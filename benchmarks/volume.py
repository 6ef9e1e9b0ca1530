"""Volumes of the virtual volunteer by spiral projection. They need the reference data, and two idle cores.

usage: python benchmarks/volume.py [TABLE] [--keep FOLDER]     (up to half an hour for each table)

TABLE is `scans`, `whole` or `designs`. With --keep, designs and scans that are in the folder are used again.
"""

import argparse
import contextlib
import json
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import reference
import task_log
from living_head import MAPS, exported, reconstructed
from sequence_closed_loop import pair
from spinsmith import Client
from timing import print_table

sys.path.append(str(Path(__file__).parents[1]))  # The harness that starts services.
from tests.service.harness import Processes, family, until

WITHOUT = {"plain": "mt,fat,b1,b0,gradients", "living": "gradients"}
ERRORS = "Worst bias (%)", "T1 / T2", "Least lesion contrast"
TURNS = 3
"""The services take turns, since a shared machine changes its pace."""


def played(sequence: Path, scan: Path, size: int, person: str) -> dict[str, Any]:
    """The spec that reconstructs a scan, which is played unless it is there."""
    if not scan.exists():
        options = "--size", size, "--coils", 6, "--without", WITHOUT[person]
        reference.referee("play_head.py", sequence, scan, *options)
    arrays = {key: {"file": str(scan), "key": key} for key in ("kspace", *MAPS * (person == "living"))}
    return {"kind": "mrf-reconstruction", "pulseq": {"file": str(sequence)}, "matrix": [size] * 3} | arrays


def projection(root: Path, size: int, groups: int, person: str = "plain") -> dict[str, Any]:
    """The same for the referee's own sequence."""
    if not (sequence := root / f"{size}_{groups}.seq").exists():
        reference.referee("make_projection.py", sequence, "--size", size, "--groups", groups)
    return played(sequence, root / f"{size}_{groups}_{person}.npz", size, person)


def errors(spec: dict[str, Any], maps: Path) -> list[Any]:
    """The cells under `ERRORS`."""
    found = json.loads(reference.referee("check_head.py", spec["kspace"]["file"], maps))
    return [found["worst_bias"], pair(found), min(found["lesion_contrast"])]


def alone(spec: dict[str, Any], maps: Path) -> dict[str, Any]:
    """The price of a job in a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(reconstructed, (spec, maps))


def wall_seconds(client: Client, spec: dict[str, Any]) -> tuple[float, bytes]:
    """From the upload's end to the report; and a map."""
    job, started = client.submit(spec), time.perf_counter()
    job.wait(progress=False)
    return time.perf_counter() - started, job.read("t2_ms.nii.gz")


def scans(root: Path) -> None:
    rows, same = [], True
    specs = {"No effects": projection(root, 96, 4), "Living, with maps": projection(root, 96, 4, "living")}
    with Client.local(1) as one, Client.local(2) as two:
        for client in one, two:  # The first job loads the kernels into every worker.
            wall_seconds(client, projection(root, 64, 2))
        for (title, spec), turns in zip(specs.items(), (TURNS, 1), strict=True):
            runs = [[wall_seconds(client, spec) for client in (one, two)] for _ in range(turns)]
            single, shared = np.median([[seconds for seconds, _ in turn] for turn in runs], axis=0)
            same &= all(first[1] == second[1] for first, second in runs)
            price = alone(spec, root / "maps.npz")
            times = (f"{seconds:.0f}" for seconds in (price["seconds"], single, shared))
            rows.append(
                [title, *errors(spec, root / "maps.npz"), price["warnings"], *times, f"{single / shared:.2f}"]
            )
    print_table(["Scan", *ERRORS, "Warnings", "CPU s", "One worker (s)", "Two workers (s)", "Speed-up"], rows)
    print(f"The maps of one worker and of two are {'identical' if same else 'NOT identical'}.")


def whole(root: Path) -> None:
    spec, peaks = projection(root, 224, 16), np.zeros(3)
    with tempfile.TemporaryDirectory() as name, contextlib.closing(Processes(Path(name))) as processes:
        state, log = Path(name) / "state", Path(name) / "tasks.jsonl"
        command = sys.executable, task_log.__file__, "serve", "--state", state, "--workers", 2
        service, api = processes.serve_as(command, **task_log.environment(log))
        with api, Client(str(api.base_url)) as client:
            api.wait_for_workers(2)
            job, started = client.submit(spec), time.perf_counter()

            def has_ended() -> bool:
                with contextlib.suppress(psutil.Error, FileNotFoundError):
                    memories = [each.memory_full_info() for each in family(service)]
                    disk = sum(each.stat().st_size for each in state.glob("work/*/*"))
                    np.maximum(peaks, [sum(each.pss for each in memories), 0, disk], out=peaks)
                return api.job(job.id)["finished_at"] is not None

            until(has_ended, timeout_s=7200, every_s=2)
            seconds, peaks[1] = time.perf_counter() - started, _most_bytes(service.pid)
            (root / "maps.npz").write_bytes(job.wait(progress=False).read("maps.npz"))
            warnings = len(job.status["warnings"])
            print(*job.status["warnings"], sep="\n", file=sys.stderr)
        tasks = task_log.read(log)
    price = f"{seconds / 60:.1f}", f"{peaks[0] / 1e9:.1f}", round(peaks[1] / 1e6), f"{peaks[2] / 1e9:.1f}"
    header = "Minutes on two cores", "All processes (GB)", "The service (MB)", "Disk (GB)"
    print_table([*ERRORS, "Warnings", *header], [[*errors(spec, root / "maps.npz"), warnings, *price]])
    task_log.print_simulation(tasks)


def _most_bytes(pid: int) -> int:
    """That a process has ever had in memory, by Linux's own count."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def designs(root: Path) -> None:
    usual = {"kind": "sequence-design", "matrix": [96] * 3, "protocol": {"shots": 4}}
    rows, folder = [], root / "design"
    seconds = exported(folder, usual)["duration_s"]
    sequence = folder / "export/sequence.seq"
    for person in WITHOUT:
        specs = {
            f"Default design, {seconds:.0f} s": played(sequence, folder / f"{person}.npz", 96, person),
            "The referee's, 36 s": projection(root, 96, 4, person),
        }
        for title, spec in specs.items():
            warnings = alone(spec, root / "maps.npz")["warnings"]
            rows.append([title, person, *errors(spec, root / "maps.npz"), warnings])
    print_table(["Sequence", "Person", *ERRORS, "Warnings"], rows)


def main() -> None:
    """Print one table."""
    tables = {table.__name__: table for table in (scans, whole, designs)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", nargs="?", default="scans", choices=tables)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if not reference.FOLDER:
        print("Skipped: the virtual volunteer is part of the reference data.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        tables[options.table]((options.keep or Path(scratch)).resolve())


if __name__ == "__main__":
    main()
