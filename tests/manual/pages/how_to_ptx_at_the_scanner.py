import numpy as np
from scipy.io import savemat

from spinsmith_kernels.ptx.head_phantom import simulated_head
from tests.manual.pulses_and_shims import metrics_of
from tests.workers.kinds.ptx import plain_seq
from tests.workers.kinds.ptx.test_scanner_files import FORWARD, SYSTEM

PICTURES = {"shim-slices.png": "shim/maps.png"}
HEAD = simulated_head(32, 3)
VOPS, MOST_SAR = 1e-2 * HEAD.local_sar, 2.0


def prepare(folder):
    """As MATLAB holds the maps: S(pixel, channel, slice), with the pixels counted down the columns."""
    across = 1e3 * HEAD.voxel_size[0] * np.arange(-16, 16)
    adjustment = {
        "S": 0.1 * HEAD.b1.transpose(1, 0, 3, 2).reshape(-1, 8, 3),
        "W": HEAD.mask,
        "B0": HEAD.b0,
        "image_m": 32,
        "image_n": 32,
        "values_m": across,
        "values_n": across,
        "values_s": [-33.0, 0, 33],
    }
    matrices = {
        "ZZ": np.moveaxis(np.concatenate([[FORWARD], VOPS]), 0, -1),
        "ZZtype": [8] + [6] * len(VOPS),
        "VOPTypeLimitID": [8, 6],
        "VOPTypeLimit": [30, MOST_SAR],
    }
    savemat(folder / "AdjDataUser.mat", {"Adj": adjustment})
    savemat(folder / "SarDataUser.mat", matrices)
    savemat(folder / "SysDataUser.mat", SYSTEM | {"UCoilLimit": 175})


def check(folder):
    shim = metrics_of(folder / "shim")
    assert shim["nrmse"] < shim["default_mode_nrmse"]
    assert metrics_of(folder / "scan")["flip_change"] < 0.01
    assert np.loadtxt(folder / "scan/shim.txt").shape == (3, 16)
    shots = plain_seq.shots_of((folder / "scan/pulse.seq").read_bytes())
    assert max(plain_seq.mean_sar(shot, VOPS, 90 / 500) for shot in shots) <= MOST_SAR
