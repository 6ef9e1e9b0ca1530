"""From a Pulseq file to maps: the virtual scanner plays it on vials, and a spec of three fields reconstructs it.

usage: python benchmarks/closed_loop.py [--keep FOLDER] [CASE ...]     (a kept scan is not played again)
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import reference
from spinsmith_kernels.mrf import standard_schedule
from spinsmith_workers.inline import run_inline
from spinsmith_workers.registry import export_spec
from timing import print_table
from virtual_scanner import play, reconstructed

PULSE = np.arange(480)
STANDARD = standard_schedule(len(PULSE))
COLUMNS = {"flip_deg": np.rad2deg(STANDARD.flip).tolist(), "tr_ms": np.round(1e3 * STANDARD.tr, 2).tolist()}
PREPARATIONS = [
    {"kind": "inversion", "delay_ms": 21},
    {"kind": "inversion", "beat": 6, "delay_ms": 100},
    {"kind": "saturation", "beat": 9, "delay_ms": 200},
    *(
        {"kind": "t2", "beat": b, "echo_time_ms": te}
        for b, te in {3: 45, 4: 70, 5: 120, 8: 45, 10: 100}.items()
    ),
]
EXPORTS: dict[str, dict[str, Any]] = {
    "standard": {},
    "smooth_phases": {"schedule": COLUMNS | {"phase_deg": (40 * np.sin(PULSE / 9)).tolist()}},
    "quadratic_phases": {"schedule": COLUMNS | {"phase_deg": (PULSE * (PULSE + 1) % 360).tolist()}},
    "thin_slice": {
        "excitation": {"slice_thickness_mm": 3, "duration_ms": 2.4, "time_bandwidth": 7},
        "te_ms": 2.6,
        "spoiler_cycles": 2,
    },
    "t2_prepared": {
        "schedule": {"flip_deg": (8 + 17 * np.sin(np.pi * (PULSE % 48 + 1) / 49)).tolist(), "tr_ms": 10},
        "protocol": {"heartbeat": {"pulses": 48}, "preparations": PREPARATIONS},
        "noise_readouts": 8,
    },
}
CASES = [*EXPORTS, "designed", *["openmrf_brain", "openmrf_cardiac"] * bool(reference.FOLDER)]


def sequence_file(case: str, folder: Path) -> bytes:
    """The case's Pulseq file."""
    if case in EXPORTS:
        return run_inline({"kind": "sequence-export"} | EXPORTS[case]).files["sequence.seq"]
    if case != "designed":
        return (reference.FOLDER / "data" / "mrf" / f"{case}.seq").read_bytes()
    design = run_inline({"kind": "sequence-design", "closed_loop": {"enabled": False}}).files
    (folder / "schedule.csv").write_bytes(design["schedule.csv"])
    return run_inline(export_spec(json.loads(design["result.json"]))[0], folder).files["sequence.seq"]


def row(case: str, folder: Path) -> list[object]:
    """Play, reconstruct and score one case."""
    sequence, scan = (folder / f"vials_{case}{ending}" for ending in (".seq", ".npz"))
    if not scan.exists():
        sequence.write_bytes(sequence_file(case, folder))
    play(sequence, scan, "vials", noise=0.002, coils=4)
    found = reconstructed(sequence, scan)
    worst = [
        max((t["bias"] for t in found["tissues"] if t["map"] == name), key=abs) for name in ("t1_ms", "t2_ms")
    ]
    print(case, *worst, file=sys.stderr)
    return [
        case.replace("_", " "),
        *(f"{bias:+.2f}" for bias in worst),
        found.get("rf_phase_sign", ""),
        round(found["seconds"]),
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row(case, options.keep or Path(scratch)) for case in options.cases]
    print_table(["File", "Worst T1 bias (%)", "Worst T2 bias (%)", "Sign told", "Time (s)"], rows)


if __name__ == "__main__":
    main()
