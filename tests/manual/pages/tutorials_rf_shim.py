from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"shim-maps.png": "free/maps.png", "shim-summary.png": "limited/summary.png"}


def check(folder):
    free, limited = metrics_of(folder / "free"), metrics_of(folder / "limited")
    assert free["nrmse"] < limited["nrmse"] < free["circular_nrmse"]
    assert 1.7 < free["power"] / free["circular_power"] < 2.3
    assert limited["power"] < free["power"]
    assert 0.999 < max(limited["fraction_of_limit"].values()) <= 1
    assert limited["starts_within_1_percent"] > 2
