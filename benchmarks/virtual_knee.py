"""The virtual volunteer's scanner, on a slice of a knee with a piece of fatty liver in it. It needs the reference data.

usage: python benchmarks/virtual_knee.py SEQUENCE.seq OUT.npz [the options of play_head.py]
"""

import importlib
import sys
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import reference

PLACES = {"Cartilage": 0, "Muscle": 1, "Liver": 3}
"""Of the scored tissues, among the volunteer's six."""
FAT, LIVER_FAT = 4, 0.2
_TISSUES = {
    "white": (1240, 37, 0.7, 0.146),
    "grey": (1420, 32, 0.75, 0.069),
    "fluid": (2900, 700, 1.0, 0.0),
    "lesion": (809, 34, 0.7, 0.065),
    "fat": (340, 85, 0.9, 0.0),
    "skin": (1200, 32, 0.6, 0.0),
}
"""T1 and T2 in ms, the density and the bound fraction. The fat's times are not those that a reconstruction assumes."""


def fractions(dimensions: int, size: int, fine: int, fov: float, *_: Any) -> Any:
    """Marrow in 6 mm of cartilage, in muscle with a streak of fat, under 12 mm of fat."""
    x, y = (np.indices((fine, fine)) - fine // 2) * 1e3 * fov / fine
    leg = np.hypot(x, y / 1.1) * (1 + 0.03 * np.cos(3 * np.arctan2(x, y)))
    bone = np.hypot(x - 22, y + 10) * (1 + 0.1 * np.cos(2 * np.arctan2(x - 22, y + 10)))
    streak, liver = (np.abs(y - 0.3 * x - 45) < 2) & (leg < 82), np.hypot(x + 48, y + 15) < 22
    inside = [liver, bone < 30, bone < 36, bone < 38, streak, leg < 82, leg < 94, leg < 96]
    parts = (np.select(inside, [3, FAT, 0, 2, FAT, 1, FAT, 5], -1) == np.arange(6)[:, None, None]) * 1.0
    parts[3, liver], parts[FAT, liver] = 1 - LIVER_FAT, LIVER_FAT
    return gaussian_filter(parts.astype(np.float32), (0, 0.5, 0.5))


def main() -> None:
    """Write the scan."""
    assert reference.FOLDER
    sys.dont_write_bytecode = True
    sys.path.append(str(reference.FOLDER / "referee"))
    volunteer = importlib.import_module("volunteer")
    tissues = {
        name: volunteer.Tissue(*values, 27, 730, 14.2, -430 * (name == "fat"))
        for name, values in _TISSUES.items()
    }
    vars(volunteer).update(tissues=lambda rng: tissues, fractions=fractions)
    importlib.import_module("play_head").main()


if __name__ == "__main__":
    main()
