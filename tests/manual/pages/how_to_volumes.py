import finufft
import nibabel
import numpy as np
import pytest

from spinsmith import read_pulseq
from spinsmith_kernels.mrf import simulate_signals
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from tests.manual.pages.scanned_brain import metrics
from tests.workers.formats.scanner_files import readout, write_twix

PICTURES = {"volume-maps.png": "volume/maps.png"}
SIDE, B1 = 32, 0.9
T1_MS, T2_MS = np.array([800, 1400, 500]), np.array([50, 90, 30])
PLACES = np.moveaxis(np.indices([SIDE] * 3) - SIDE // 2, 0, -1)
BALLS = ((0, 0, 0), 13), ((5, 0, 3), 5), ((0, -6, -4), 4.5)
LABELS = np.max(
    [n * (np.linalg.norm(PLACES - at, axis=-1) < r) for n, (at, r) in enumerate(BALLS, 1)], axis=0
)


def after(block, folder):
    """Play the exported file on a ball with two inserts."""
    if "spinsmith export" not in block.text:
        return
    scan = read_pulseq(folder / "design/scanner/sequence.seq")
    k = scan.readouts.volume.k(np.arange(scan.frames)) * scan.readouts.thickness / SIDE
    points = np.ascontiguousarray(2 * np.pi * k.reshape(-1, 3).T, float)
    shapes = finufft.nufft3d2(
        *points, np.array([n == LABELS for n in (1, 2, 3)], complex), eps=1e-5, nthreads=1
    )
    signals = simulate_signals(scan, T1_MS / 1e3, T2_MS / 1e3, b1=B1)
    samples = np.einsum("tf,tfs->fs", signals, shapes.reshape(3, *k.shape[:2]))[:, None]
    samples += complex_noise(samples.shape, 1.0, np.random.default_rng(0))
    write_twix(folder / "scan.dat", [*map(readout, samples)], signature=scan.signature)
    affine = np.array([[20, 0, 0, -140], [0, 20, 0, -140], [0, 0, 20, -140], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(np.full([15] * 3, B1), affine), folder / "b1.nii.gz")


def check(folder):
    metrics(folder / "volume")
    with np.load(folder / "volume/maps.npz") as maps:
        for key, truth in ("t1_ms", T1_MS), ("t2_ms", T2_MS):
            assert [np.median(maps[key][n == LABELS]) for n in (1, 2, 3)] == pytest.approx(truth, rel=0.1)
