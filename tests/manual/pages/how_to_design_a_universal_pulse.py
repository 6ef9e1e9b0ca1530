from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"ptx-universal.png": "universal/maps.png"}


def check(folder):
    pulse = metrics_of(folder / "universal")
    assert pulse["nrmse"] < pulse["left_out_nrmse"] < pulse["circular_nrmse"]
    assert pulse["nrmse"] < 0.1 * pulse["circular_nrmse"]
    assert (folder / "universal/worst.png").exists()
