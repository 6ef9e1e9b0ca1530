"""Plays a Pulseq file on a phantom, and scores the maps.

The reference folder's scanner knows nothing but the file. Without it, Spinsmith's own simulation stands in, which
shares the reconstruction's signal model: so it shows noise and aliasing, but no error of that model.
"""

import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

import reference
from spinsmith_kernels.mrf.design.brain import brain_labels, resampled
from spinsmith_workers.inline import local_job, run_inline
from spinsmith_workers.kinds.mrf.sections.phantom import brain_tissues

MATRIX, NOISE = 256, 0.01
"""The noise is that of a fully sampled image, at unit density."""
_VIALS = (350, 30), (600, 55), (900, 45), (1100, 110), (1500, 75), (1900, 200)
_FLUID_MS = 1000


def play(
    sequence: Path,
    scan: Path,
    phantom: str,
    fields: tuple[str, ...] = (),
    noise: float = NOISE,
    coils: int = 8,
) -> None:
    """Write `kspace`, the maps of the `fields` b1 and b0, and the truth; unless the scan is there already."""
    if scan.exists():
        return
    if reference.FOLDER:
        options = "--phantom", phantom, "--noise", noise, "--coils", coils, *(f"--{each}" for each in fields)
        reference.referee("play_scan.py", sequence, scan, *options)
        return
    place = np.add.outer(axis := np.linspace(-1, 1, MATRIX), 1j * axis)
    if phantom == "brain":
        labels = resampled(brain_labels(), place.shape)
        tissues = [(t.t1_ms, t.t2_ms, t.m0) for t in sorted(brain_tissues(), key=lambda t: t.label)]
    else:
        centres = 0.45 * np.exp(2j * np.pi * np.arange(len(_VIALS)) / len(_VIALS))
        labels = sum(label * (abs(place - centre) < 0.17) for label, centre in enumerate(centres, 1))
        tissues = [(*times, 1.0) for times in _VIALS]
    maps = dict(
        zip(("t1_ms", "t2_ms", "proton_density"), np.vstack([[0, 0, 0], tissues]).T[:, labels], strict=True)
    )
    maps["b1"] = 1 + ("b1" in fields) * np.round(8 * np.exp(-6 * abs(place) ** 2) - 4) / 20
    maps["off_resonance_hz"] = ("b0" in fields) * (80 * np.exp(-10 * abs(place - 0.4) ** 2) - 20)
    simulation = {name: values.tolist() for name, values in maps.items()}
    simulation |= {"coils": coils, "kspace_noise_sd": noise * MATRIX, "phase": {"edge_rad": 6}}
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": str(sequence)}, "simulation": simulation}
    kspace = local_job(spec).steps.data.frames_of(0)
    np.savez(
        scan, kspace=kspace, b1_map=maps["b1"], b0_hz=maps["off_resonance_hz"], labels=labels, tissues=tissues
    )


def score(scan: Path, maps: bytes) -> dict[str, Any]:
    """In per cent, a voxel away from the borders: each tissue's bias and RMS, their means, and the worst bias."""
    if reference.FOLDER:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "maps.npz")).write_bytes(maps)
            return json.loads(reference.referee("check_scan.py", scan, path))
    truth, found, rows = np.load(scan), np.load(io.BytesIO(maps)), []
    for label, times in enumerate(truth["tissues"][:, :2], 1):
        inside = binary_erosion(truth["labels"] == label)
        for name, value in zip(("t1_ms", "t2_ms"), times, strict=True) if times[1] < _FLUID_MS else ():
            errors = 100 * np.clip(found[name][inside] / value - 1, -1, 1)
            rows.append(
                {"map": name, "bias": float(np.median(errors)), "rms": float(np.sqrt(np.mean(errors**2)))}
            )
    means = {f"rms_t{n}": np.mean([row["rms"] for row in rows if row["map"] == f"t{n}_ms"]) for n in (1, 2)}
    return means | {"tissues": rows, "worst_bias": max(abs(row["bias"]) for row in rows)}


def reconstructed(sequence: Path, scan: Path, given: tuple[str, ...] = (), **settings: Any) -> dict[str, Any]:
    """The `score` of a reconstruction that is `given` some of the scan's maps, with its metrics and its `seconds`."""
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": str(sequence)}, "matrix": [MATRIX, MATRIX]}
    spec |= {key: {"file": str(scan), "key": key} for key in ("kspace", *given)}
    started, outcome = time.process_time(), run_inline(spec | settings)
    return (
        outcome.metrics | {"seconds": time.process_time() - started} | score(scan, outcome.files["maps.npz"])
    )
