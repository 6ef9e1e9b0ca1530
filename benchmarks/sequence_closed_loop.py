"""Designs and published schedules in the closed loop: exported, played by the virtual scanner, and reconstructed.

usage: python benchmarks/sequence_closed_loop.py [TABLE] [--keep FOLDER]     (ten minutes for each table)

TABLE is `schedules`, `durations`, `objectives` or `b1`. With --keep, designs and scans that are in the folder are
used again.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import reference
from spinsmith_workers import registry
from spinsmith_workers.inline import run_inline
from timing import print_table
from virtual_scanner import play, reconstructed

SECONDS = 6.25
STANDARD = {"kind": "sequence-export"}


def design(**fields: Any) -> dict[str, Any]:
    """For the virtual scanner's phantoms, which have no bound pool, and whose map of B1 is given."""
    usual = {"max_duration_s": SECONDS, "bound_pool": {"fraction": 0}, "closed_loop": {"enabled": False}}
    return {"kind": "sequence-design", "unknowns": []} | usual | fields


def published(name: str) -> dict[str, Any]:
    """As much of a published schedule as fits into the same time."""
    flip, tr = (np.loadtxt(reference.FOLDER / f"data/mrf/{name}_{column}.txt") for column in ("fa", "tr"))
    fits = np.cumsum(tr) <= 1e3 * SECONDS
    return STANDARD | {
        "schedule": {"flip_deg": flip[fits].tolist(), "tr_ms": tr[fits].tolist()},
        "round_to_raster": True,
    }


def saved(spec: dict[str, Any], source: Path, target: Path) -> dict[str, Any]:
    """The result of a spec whose files are in `source`; it is run unless `target` has it."""
    if not (target / "result.json").exists():
        started, outcome = time.process_time(), run_inline(spec, source)
        print(target.name, f"took {time.process_time() - started:.0f} CPU s", file=sys.stderr)
        target.mkdir(parents=True, exist_ok=True)
        for name, content in outcome.files.items():
            (target / name).write_bytes(content)
    return json.loads((target / "result.json").read_text())


def errors(
    folder: Path, spec: dict[str, Any], phantom: str = "brain", fields: bool = True, **recon: Any
) -> dict[str, Any]:
    """The scores, with the export's duration. Without `fields`, there is no B0, and B1 is not given."""
    if spec["kind"] == "sequence-design":
        spec = registry.export_spec(saved(spec, folder, folder))[0]
    duration = saved(spec, folder, folder / "export")["metrics"]["duration_s"]
    sequence, scan = folder / "export/sequence.seq", folder / f"{phantom}{'' if fields else '_b1'}.npz"
    play(sequence, scan, phantom, ("b1", "b0") if fields else ("b1",))
    found = reconstructed(sequence, scan, ("b1_map", "b0_hz") * fields, **recon)
    print(folder.name, phantom, recon, found["rms_t1"], found["rms_t2"], file=sys.stderr)
    return found | {"duration_s": duration}


def pair(scores: dict[str, Any]) -> str:
    return f"{scores['rms_t1']:.2f} / {scores['rms_t2']:.2f}"


def schedules(root: Path) -> None:
    specs = {
        "Design": ("design", design()),
        "Design for living tissue": ("living", design(bound_pool={})),
        "Standard schedule": ("standard", STANDARD),
    }
    if reference.FOLDER:
        specs |= {f"{name.title()} et al.": (name, published(name)) for name in ("jiang", "cao")}
    rows = []
    for title, (name, spec) in specs.items():
        brain, matched = errors(root / name, spec), errors(root / name, spec, method="matched-filter")
        vials = pair(errors(root / name, spec, "vials")) if name in ("design", "living", "standard") else ""
        rows.append([title, round(brain["duration_s"], 2), pair(brain), vials, pair(matched)])
    print_table(["Schedule", "Duration (s)", "Brain", "Vials", "Brain, by the matched filter"], rows)


def durations(root: Path) -> None:
    found = {
        seconds: errors(root / f"design_{seconds}", design(max_duration_s=seconds))
        for seconds in (2.5, 4.0, 5.0)
    }
    print_table(["Design of (s)", "Brain"], [[seconds, pair(scores)] for seconds, scores in found.items()])


def objectives(root: Path) -> None:
    specs = {
        "`aliasing_weights: [1, 1]`": ("aliasing", design(aliasing_weights=[1, 1])),
        "`objective: precision`, with steps of 1°": (
            "precision",
            design(objective="precision", max_flip_step_deg=1),
        ),
    }
    print_table(
        ["Design with", "Brain"], [[title, pair(errors(root / n, s))] for title, (n, s) in specs.items()]
    )


def b1(root: Path) -> None:
    scores = errors(root / "b1", design(unknowns=["b1"]), fields=False)
    print_table(
        ["Design with", "Brain", "Worst bias (%)"],
        [["`unknowns: [b1]`", pair(scores), f"{scores['worst_bias']:.2f}"]],
    )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (schedules, durations, objectives, b1)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=tables, nargs="?", default="schedules")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tables[options.table](options.keep or Path(scratch))
