import numpy as np
import pytest
import scipy.io

from spinsmith import read_pulseq
from spinsmith_kernels.mrf import simulate_signals
from spinsmith_kernels.mrf.recon.simulation import complex_noise
from tests.manual.pages.scanned_brain import LABELS, PIXEL_MM, SIDE, check_maps, scan
from tests.workers.formats.scanner_files import image, phase_image, write_dicom

PICTURES = {"reconstruction-fields.png": "measured/misfit.png"}
DELAY_US, ECHO_STEP = 3.0, 7.38e-3 - 4.92e-3


def fields(side, pixel_mm):
    """B1 and B0, which are round about the isocentre, so that no order of the axes matters."""
    squares = np.sum((pixel_mm * (np.indices((side, side)) - side // 2)) ** 2, axis=0)
    return 0.8 + 0.35 * np.exp(-squares / 70**2), 25 * np.exp(-squares / 40**2)


def prepare(folder):
    hz = np.linspace(-1e5, 1e5, 2001)
    response = np.exp(-2j * np.pi * hz * DELAY_US / 1e6)[:, None].repeat(3, axis=1)
    scipy.io.savemat(folder / "girf.mat", {"H": response, "f": hz})
    girf = {"response": {"file": "girf.mat", "key": "H"}, "frequency_hz": {"file": "girf.mat", "key": "f"}}
    b1, b0 = fields(SIDE, PIXEL_MM)
    scan(folder, "meas_MID00123_FID04567_pulseq.dat", girf=girf, b1_map=b1.tolist(), b0_hz=b0.tolist())

    b1, b0 = fields(64, 4.0)
    place = {"ImagePositionPatient": [-128, -128, 0], "PixelSpacing": [4, 4]}
    write_dicom(folder / "b1_series", [image(800 * b1, **place)])
    write_dicom(folder / "field_series", [phase_image(2 * np.pi * ECHO_STEP * b0, **place)])
    signals = simulate_signals(read_pulseq(folder / "sequence.seq"), [0.8, 1.4, 3.0], [0.04, 0.06, 2.0])
    frames = 3e4 * np.vstack([0 * signals[0], signals]).T[:, LABELS]
    frames = np.abs(frames + complex_noise(frames.shape, 30, np.random.default_rng(0)))
    write_dicom(folder / "frames", [image(frame, number) for number, frame in enumerate(frames, 1)])


def check(folder):
    assert check_maps(folder / "measured")["gradient_delays_us"] == pytest.approx([DELAY_US] * 2, abs=0.5)
    assert "gradient_delays_us" not in check_maps(folder / "response")
    check_maps(folder / "frames")
