import numpy as np
import pytest

from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"pulse-slice.png": "pulse/slices.png"}


def check(folder):
    assert metrics_of(folder / "pulse")["mean_flip_deg"] == pytest.approx(40, rel=0.025)
    assert metrics_of(folder / "band")["slice_widths_mm"] == pytest.approx([30], rel=0.04)
    with np.load(folder / "band/pulse.npz") as band:
        gradient = band["gradient_mt_per_m"]
    assert np.mean(gradient > 0.99 * gradient.max()) > 0.9
