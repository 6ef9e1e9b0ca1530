"""A small scan, made by direct Fourier sums, whose arms together fill k-space so that the truth can be found."""

import io

import numpy as np
from nibabel import Nifti1Image

from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal.epg import simulate_fisp
from spinsmith_workers.inline import final_state
from spinsmith_workers.registry import parse_job
from tests.kernels.mrf.scan.test_nufft import fourier_matrix

SHAPE, FRAMES = (16, 12), 160
FLIP_DEG = 8 + 55 * np.sin(np.arange(FRAMES) * np.pi / 55) ** 2
TR_MS = 13 + 1.5 * np.sin(np.arange(FRAMES) / 7)
DICTIONARY = {"t1_ms": ["300:100:2000"], "t2_ms": ["30:10:150"]}

ROWS, COLUMNS = np.meshgrid(*(np.arange(n) - n // 2 for n in SHAPE), indexing="ij")
LABELS = np.where(np.hypot(ROWS / 7, COLUMNS / 5) < 1, 1 + (ROWS > 0) + (COLUMNS > 1), 0)
T1_MS, T2_MS, DENSITY = np.moveaxis(
    np.array([[0, 0, 0], [600, 50, 0.7], [1000, 80, 1], [1500, 120, 0.5]])[LABELS], -1, 0
)
TISSUE = LABELS > 0
K = (ROWS / SHAPE[0] + 1j * COLUMNS / SHAPE[1]).reshape(4, 4, -1).transpose(1, 0, 2).reshape(4, -1)


def schedule(b1=1.0, phase_deg=0.0):
    phase = np.deg2rad(phase_deg) + np.zeros(FRAMES)
    return Schedule(b1 * np.deg2rad(FLIP_DEG), phase, TR_MS / 1000, np.full(FRAMES, 2e-3))


def series(b1=1.0, phase_deg=0.0):
    """(rows, columns, frames)."""
    signals = simulate_fisp(schedule(b1, phase_deg), np.maximum(T1_MS, 1) / 1000, np.maximum(T2_MS, 1) / 1000)
    return DENSITY[..., None] * signals.reshape(*SHAPE, FRAMES)


def kspace(images, coil_maps=None, k=K):
    """(frames, coils, samples)."""
    coils = np.ones((1, LABELS.size)) if coil_maps is None else coil_maps.reshape(LABELS.size, -1).T
    matrices = [fourier_matrix(arm, SHAPE) for arm in k]
    return np.array([coils * images[..., t].ravel() @ matrices[t % len(k)].T for t in range(FRAMES)])


def job(stated=None, **fields):
    """The job of a spec for this scan. Arrays go into files, with any `stated` axes; a field of None is left out."""
    files = {}

    def stored(value):
        if isinstance(value, dict):
            return {key: stored(item) for key, item in value.items() if item is not None}
        if isinstance(value, bytes | Nifti1Image):
            files[name := f"{len(files)}.dat"] = io.BytesIO(
                value if isinstance(value, bytes) else value.to_bytes()
            )
            return {"file": name}
        if not isinstance(value, np.ndarray):
            return value
        name = f"{len(files)}.npy"
        np.save(files.setdefault(name, io.BytesIO()), value)
        return {"file": name}

    document = {
        "kind": "mrf-reconstruction",
        "schedule": {"flip_deg": FLIP_DEG, "tr_ms": TR_MS},
        "dictionary": DICTIONARY,
    }
    if "images" not in fields:
        document |= {"trajectory": {"k": K}, "matrix": SHAPE}
    document = stored(document | fields)
    for field, axes in (stated or {}).items():
        document[field]["axes"] = axes
    return parse_job(document, lambda name: files[name].getvalue())


def reconstruct(**fields):
    """The maps and the report."""
    made = job(**fields)
    report = made.report(final_state(made))
    return dict(report.data["maps.npz"]), report


def doubts(report):
    """The warnings, but for the one that these scans of an ideal slice all get."""
    return [warning for warning in report.warnings if not warning.startswith("No pulse shape")]


def assert_true_maps(maps, rtol=1e-6, density_rtol=0.02):
    np.testing.assert_allclose(maps["t1_ms"][TISSUE], T1_MS[TISSUE], rtol=rtol)
    np.testing.assert_allclose(maps["t2_ms"][TISSUE], T2_MS[TISSUE], rtol=rtol)
    np.testing.assert_allclose(maps["proton_density"][TISSUE], DENSITY[TISSUE], rtol=density_rtol)
