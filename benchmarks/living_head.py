"""Scans of the virtual volunteer, whose brain has a bound pool and whose scalp has fat. They need the reference data.

usage: python benchmarks/living_head.py [TABLE] [--keep FOLDER]     (ten minutes for each table)

TABLE is `schedules`, `seeds`, `people`, `corrections`, `knee`, `shim` or `dictionary`. With --keep, designs and scans
that are in the folder are used again.
"""

import argparse
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import reference
import virtual_knee
from sequence_closed_loop import STANDARD, design, pair, published, saved
from spinsmith import read_pulseq
from spinsmith_kernels.mrf import spiral_scan, standard_schedule
from spinsmith_kernels.mrf.signal.detuned import detuned_model
from spinsmith_kernels.mrf.signal.fisher import fitted_steps
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers import registry
from spinsmith_workers.inline import run_inline
from timing import cpu_seconds, print_table

EVEN, UNEVEN, ALL = "fat,b1,b0,gradients", "gradients", ""
"""The effects that a scan is without."""
DEFAULT = design(bound_pool={}, unknowns=["b1"])
MAPS = "b1_map", "b0_hz"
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


def mapped(folder: Path, scan: Path, given: tuple[str, ...], **settings: Any) -> dict[str, Any]:
    """Write a scan's maps into the folder of its export."""
    spec = {
        "kind": "mrf-reconstruction",
        "pulseq": {"file": str(folder / "export/sequence.seq")},
        "matrix": 256,
    }
    spec |= {key: {"file": str(scan), "key": key} for key in ("kspace", *given)}
    if "girf" in spec:
        spec["girf"] = {"response": spec["girf"], "time_us": spec["girf"] | {"key": "girf_time_us"}}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(reconstructed, (spec | settings, folder / "maps.npz"))


def scores(
    folder: Path,
    without: str,
    given: tuple[str, ...] = (),
    seed: int = 0,
    view: str = "axial",
    **settings: Any,
) -> dict[str, Any]:
    """The referee's, and the share of pure voxels whose true T1 and T2 lie within two stated deviations."""
    sequence, scan = folder / "export/sequence.seq", folder / f"head_{without}_{seed}_{view}.npz"
    if not scan.exists():
        effects = ["--without", without] * bool(without)
        reference.referee("play_head.py", sequence, scan, *effects, "--seed", seed, "--view", view)
    found = mapped(folder, scan, given, **settings)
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
        "Default design": ("default", DEFAULT),
        "Design with `unknowns: []`": ("mapped", design(bound_pool={})),
        "That at the standard's power": ("gentle", design(bound_pool={}, max_b1_rms_ut=round(power, 2))),
        "Standard schedule": ("standard", STANDARD),
        "Jiang et al.": ("jiang", published("jiang")),
        "Cao et al.": ("cao", published("cao")),
    }
    rows = []
    for title, (name, spec) in specs.items():
        rms = exported(root / name, spec)["b1_rms_ut"]
        found = [scores(root / name, ALL, given) for given in ((), (*MAPS, "girf"))]
        rows.append(
            [title, f"{rms:.2f}", *(cell for each in found for cell in (pair(each), each["worst_bias"]))]
        )
    columns = (
        "T1 / T2 from the scan alone",
        "Worst bias (%)",
        "T1 / T2 with both maps and `girf`",
        "Worst bias (%)",
    )
    print_table(["Schedule", "RMS B1 (µT)", *columns], rows)


def seeds(root: Path) -> None:
    rows = []
    for seed in range(4):
        folder = root / (f"seed_{seed}" if seed else "default")
        rms = exported(folder, DEFAULT | {"seed": seed})["b1_rms_ut"]
        cost = json.loads((folder / "result.json").read_text())["metrics"]["linearised_cost"]
        found = scores(folder, ALL)
        rows.append([seed, f"{cost:.0f}", f"{rms:.2f}", pair(found), found["worst_bias"]])
    print_table(
        ["Seed", "The design's cost", "RMS B1 (µT)", "T1 / T2 from the scan alone", "Worst bias (%)"], rows
    )


def corrections(root: Path) -> None:
    exported(root / "default", DEFAULT)
    flat, fixed = {"b0_hz": np.zeros((256, 256)).tolist()}, {"fit_gradients": False}
    steps: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
        "One pool, and nothing corrected": (
            (),
            flat | fixed | {"dictionary": {"b1": [1]}, "bound_pool": {"fraction": 0}},
        ),
        "The bound pool": ((), flat | fixed | {"dictionary": {"b1": [1]}}),
        "And B1 fitted": ((), flat | fixed),
        "And the lag fitted": ((), flat),
        "And B0 estimated, which is the default": ((), {}),
        "With `girf`": (("girf",), {}),
    }
    rows = []
    for title, (given, settings) in steps.items():
        found = scores(root / "default", ALL, given, **settings)
        rows.append(
            [
                title,
                pair(found),
                *(found[name] + 0.0 for name in ("worst_bias", "turn_deg", "stretch_percent")),
            ]
        )
    print_table(["Reconstruction", "T1 / T2", "Worst bias (%)", "Turn (°)", "Stretch (%)"], rows)


def people(root: Path) -> None:
    rows = []
    for name, spec, without in ("standard", STANDARD, EVEN), ("default", DEFAULT, ALL):
        exported(root / name, spec)
        for seed, view in PEOPLE:
            found = scores(root / name, without, (), seed, view)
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


def knee(root: Path) -> None:
    saturations = [{"kind": "inversion", "delay_ms": 7.15}, {"kind": "fat", "before_pulse": 20, "every": 25}]
    fields: dict[str, tuple[str, dict[str, Any]]] = {
        "Two echo times, the default": ("knee", {}),
        # The volunteer's scanner counts a readout that has no pulse of its own from the saturation.
        "Fat saturation": (
            "saturated",
            {"protocol": {"preparations": saturations}, "flip_range_deg": [1, 114]},
        ),
        "Neither": ("unseparated", {"te_step_ms": 0}),
    }
    rows = []
    for title, (name, own) in fields.items():
        folder, scan = root / name, root / name / "knee.npz"
        exported(folder, design(bound_pool={}, organ="knee", **own))
        if not scan.exists():
            files = virtual_knee.__file__, folder / "export/sequence.seq", scan
            subprocess.run([sys.executable, *files, "--without", UNEVEN], check=True)
        warnings, truth, maps = (
            mapped(folder, scan, MAPS)["warnings"],
            np.load(scan),
            np.load(folder / "maps.npz"),
        )
        errors = []
        for place in virtual_knee.PLACES.values():
            part = gaussian_filter(truth["fractions"][place] / 255, 0.5)
            pure = part > 0.93 * part.max()
            both = np.array([maps["t1_ms"][pure], maps["t2_ms"][pure]]) / truth["tissues"][place, :2, None]
            errors.append(
                "{:.1f} / {:.1f}".format(*100 * np.sqrt(np.mean((both - 1).clip(max=1) ** 2, axis=1)))
            )
        fat = f"{np.median(maps['fat_fraction'][pure]):.3f}" if "fat_fraction" in maps else ""
        rows.append([title, *errors, fat, warnings])
    print_table(["Design with", *virtual_knee.PLACES, "The liver's fat fraction", "Warnings"], rows)


def shim(root: Path) -> None:
    specs = {
        "Default design": ("default", DEFAULT),
        "Design with `vary_tr: true`": ("varied", design(bound_pool={}, vary_tr=True)),
        "Standard schedule": ("standard", STANDARD),
    }
    tissue, names, rows = Tissues([0.9], 0.055, bound_fraction=0.15), ("t1", "t2", "bound_fraction"), []
    for title, (name, spec) in specs.items():
        exported(root / name, spec)
        scan, cells = read_pulseq(root / name / "export/sequence.seq"), []
        for hz in 10, 30, 100:
            seen = detuned_model(scan.timeline, hz).signals(tissue) * np.exp(
                -2j * np.pi * hz * scan.echo_times
            )
            found = tissue
            for _ in range(20):
                t1, t2, fraction = fitted_steps(signal_model(scan), found, names, seen)[0].clip(-0.2, 0.2)
                found = Tissues(
                    found.t1 * np.exp(t1),
                    found.t2 * np.exp(t2),
                    bound_fraction=(found.bound_fraction + fraction).clip(0),
                )
            cells.append(
                "{:+.1f} / {:+.1f}".format(*100 * (np.r_[found.t1 / tissue.t1, found.t2 / tissue.t2] - 1))
            )
        rows.append([title, *cells])
    print_table(["Schedule", "10 Hz", "30 Hz", "100 Hz"], rows)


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
    tables = {
        table.__name__: table for table in (schedules, seeds, people, corrections, knee, shim, dictionary)
    }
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
