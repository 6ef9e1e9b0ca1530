import numpy as np
import pytest

from tests.manual.pages.sequence_files import metrics_of

PICTURES = {"tutorial-schedule.png": "design/schedule.png"}


def check(folder):
    design, export, trial = (metrics_of(folder / name) for name in ("design", "design/scanner", "trial"))
    schedule = np.genfromtxt(folder / "design/schedule.csv", delimiter=",", names=True)
    assert 2.9 < design["duration_s"] <= 3
    assert schedule["flip_deg"].max() > 60
    assert np.ptp(schedule["tr_ms"]) == 0
    assert export["peak_gradient_mt_per_m"] <= 40
    assert export["peak_slew_t_per_m_per_s"] <= 150
    assert export["peak_b1_ut"] <= 20
    assert trial["bound_pool"] == "none"
    medians = [float(word) for word in (folder / "printed.txt").read_text().split()[-2:]]
    assert medians == pytest.approx([1400, 60], rel=0.1)
