from scipy.io import savemat

from tests.manual.pulses_and_shims import metrics_of, write_head

PICTURES = {"shim-l-curve.png": "shim/l_curve.png"}


def prepare(folder):
    savemat(folder / "sar.mat", {"VOP": write_head(folder / "maps.mat").local_sar})


def check(folder):
    shim = metrics_of(folder / "shim")
    assert shim["nrmse"] < 0.5 * shim["circular_nrmse"]
    assert max(shim["sar"]["local_sar"][key] for key in ("direct", "transposed")) <= 12
    powers = [point["power"] for point in shim["l_curve"]]
    assert len(powers) == 5
    assert powers == sorted(powers, reverse=True)
