"""Scans of the virtual volunteer, whose brain has a bound pool and whose scalp has fat. They need the reference data.

usage: python benchmarks/living_head.py [TABLE] [--keep FOLDER]     (ten minutes for each table)

TABLE is `schedules`, `people` or `dictionary`. With --keep, designs and scans that are in the folder are used again.
"""

import argparse
import json
import multiprocessing
import resource
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import reference
from sequence_closed_loop import STANDARD, design, pair, published, saved
from spinsmith_kernels.mrf import spiral_scan, standard_schedule
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers import registry
from spinsmith_workers.inline import run_inline
from timing import cpu_seconds, print_table

EVEN, UNEVEN = "fat,b1,b0,gradients", "gradients"
"""The effects that a scan is without."""
PEOPLE = (0, "axial"), (1, "coronal"), (2, "sagittal"), (3, "axial")


def exported(folder: Path, spec: dict[str, Any]) -> dict[str, Any]:
    """The metrics of the export, which is in `folder`."""
    if spec["kind"] == "sequence-design":
        spec = registry.export_spec(saved(spec, folder, folder))[0]
    return saved(spec, folder, folder / "export")["metrics"]


def reconstructed(spec: dict[str, Any], maps: Path) -> dict[str, Any]:
    """It runs in a process of its own, so that the time includes the imports."""
    outcome = run_inline(spec)
    maps.write_bytes(outcome.files["maps.npz"])
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    warnings = json.loads(outcome.files["result.json"])["warnings"]
    return {"seconds": time.process_time(), "megabytes": megabytes, "warnings": len(warnings)}


def scores(folder: Path, without: str, seed: int = 0, view: str = "axial", **settings: Any) -> dict[str, Any]:
    """The referee's, and the share of pure voxels whose true T1 and T2 lie within two stated deviations."""
    sequence, scan = folder / "export/sequence.seq", folder / f"head_{without}_{seed}_{view}.npz"
    if not scan.exists():
        reference.referee(
            "play_head.py", sequence, scan, "--without", without, "--seed", seed, "--view", view
        )
    given = ("kspace",) if without == EVEN else ("kspace", "b1_map", "b0_hz")
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": str(sequence)}, "matrix": 256}
    spec |= {key: {"file": str(scan), "key": key} for key in given}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply(reconstructed, (spec | settings, folder / "maps.npz"))
    truth, maps = np.load(scan), np.load(folder / "maps.npz")
    pure = [gaussian_filter(part / 255, 0.5) > 0.93 for part in truth["fractions"][:2]]
    for column, name in enumerate(("t1", "t2")):
        within = (
            (np.abs(maps[f"{name}_ms"] - true) < 2 * maps[f"{name}_sd_ms"])[inside]
            for true, inside in zip(truth["tissues"][:, column], pure, strict=False)
        )
        found[f"within_{name}"] = 100 * np.concatenate(list(within)).mean()
    return found | json.loads(reference.referee("check_head.py", scan, folder / "maps.npz"))


def schedules(root: Path) -> None:
    power = exported(root / "standard", STANDARD)["b1_rms_ut"]
    specs = {
        "Default design": ("design", design(bound_pool={})),
        "Design at the standard's power": ("gentle", design(bound_pool={}, max_b1_rms_ut=round(power, 2))),
        "Standard schedule": ("standard", STANDARD),
        "Jiang et al.": ("jiang", published("jiang")),
        "Cao et al.": ("cao", published("cao")),
    }
    rows = []
    for title, (name, spec) in specs.items():
        rms = exported(root / name, spec)["b1_rms_ut"]
        found, plain = scores(root / name, UNEVEN), scores(root / name, UNEVEN, bound_pool={"fraction": 0})
        rows.append([title, f"{rms:.2f}", pair(found), found["worst_bias"], pair(plain)])
    print_table(["Schedule", "RMS B1 (µT)", "T1 / T2", "Worst bias (%)", "T1 / T2 with one pool"], rows)


def people(root: Path) -> None:
    rows = []
    for name, spec, without in ("standard", STANDARD, EVEN), ("design", design(bound_pool={}), UNEVEN):
        exported(root / name, spec)
        for seed, view in PEOPLE:
            found = scores(root / name, without, seed, view)
            errors = (
                pair(found),
                found["worst_bias"],
                found.get("bound_fraction_error", "not fitted"),
                min(found["lesion_contrast"]),
            )
            price = f"{found['seconds']:.1f}", round(found["megabytes"]), found["warnings"]
            within = f"{found['within_t1']:.0f} / {found['within_t2']:.0f}"
            rows.append([name.title(), f"{seed}, {view}", *errors, within, *price])
    errors_header = (
        "T1 / T2",
        "Worst bias (%)",
        "Error of the fraction",
        "Least lesion contrast",
        "Within 2 SD (%)",
    )
    print_table(["Scan", "Person", *errors_header, "CPU s", "Peak MB", "Warnings"], rows)


def dictionary(root: Path) -> None:
    model = SlabModel(spiral_scan(standard_schedule(480)).timeline)
    atoms = Tissues(np.geomspace(0.3, 3, 40)[:, None], np.geomspace(0.02, 0.3, 48)).reshape(-1)
    one, two = (
        cpu_seconds(partial(model.signals, atoms.changed(bound_fraction=f))) / len(atoms) for f in (0, 0.1)
    )
    print_table(
        ["One pool (ms an atom)", "Two pools (ms an atom)", "Ratio"],
        [[f"{1e3 * one:.2f}", f"{1e3 * two:.2f}", f"{two / one:.2f}"]],
    )


def main() -> None:
    """Print one table."""
    tables = {table.__name__: table for table in (schedules, people, dictionary)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", nargs="?", default="schedules", choices=tables)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if not reference.FOLDER and options.table != "dictionary":
        print("Skipped: the virtual volunteer is part of the reference data.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        tables[options.table]((options.keep or Path(scratch)).resolve())


if __name__ == "__main__":
    main()
