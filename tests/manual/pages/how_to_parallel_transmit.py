from tests.manual.pulses_and_shims import metrics_of, write_head

PICTURES = {"ptx-spokes.png": "spokes/maps.png"}


def prepare(folder):
    write_head(folder / "maps.mat")


def check(folder):
    spokes = metrics_of(folder / "spokes")
    assert spokes["nrmse"] < 0.25 * spokes["circular_nrmse"]
    assert spokes["peak_rf_ut"] <= 6
