import numpy as np
import scipy.io


def write_maps(path):
    """The reader's own file: eight coils around a disc."""
    axis = np.linspace(-1, 1, 24)
    place = axis[:, None, None] + 1j * axis[None, :, None]
    coils = 1.5 * np.exp(2j * np.pi * np.arange(8) / 8)
    b1 = 0.3 * np.exp(-2j * np.abs(place - coils)) / (place - coils)
    scipy.io.savemat(path, {"b1": b1, "mask": np.abs(place[..., 0]) < 0.9})


def prepare(folder):
    write_maps(folder / "maps.mat")


def check(folder):
    assert len((folder / "shim/shim.csv").read_text().splitlines()) == 9
