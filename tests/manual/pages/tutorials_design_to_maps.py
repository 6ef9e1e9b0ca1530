import numpy as np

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
    t1_ms, t2_ms = map(float, (folder / "printed.txt").read_text().split()[-2:])
    assert 0.95 * 800 < t1_ms < 1.05 * 1400
    assert 0.95 * 40 < t2_ms < 1.05 * 60
