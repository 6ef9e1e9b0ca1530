import numpy as np
import scipy.io

from tests.manual.pages.scanned_brain import check_maps, metrics, scan

PICTURES = {"reconstruction-maps.png": "scan/maps.png", "reconstruction-misfit.png": "scan/misfit.png"}


def prepare(folder):
    data = scan(folder)
    scipy.io.savemat(folder / "scan.mat", {"raw": data.frames_of(0), "k": data.sampling.k})
    np.savetxt(folder / "flips.txt", np.degrees(data.scan.schedule.flip))
    np.savetxt(folder / "trs.txt", 1e3 * data.scan.schedule.tr)


def check(folder):
    assert check_maps(folder / "scan")["residual_over_noise"] < 1.5
    check_maps(folder / "arrays")
    white, *others = metrics(folder / "trial")["tissues"]
    assert len(others) == 2
    assert all(white[f"{time}_rms_error_ms"] < 0.1 * white[f"{time}_ms"] for time in ("t1", "t2"))
