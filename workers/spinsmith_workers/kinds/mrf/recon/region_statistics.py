"""The statistics of the maps in the user's regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.mrf.recon.state import Volumes

REGION_MAPS = "t1_ms", "t2_ms", "proton_density", "misfit", "bound_fraction", "fat_fraction"


def region_statistics(regions: Mapping[str, BoolArray], volumes: Volumes) -> list[dict[str, Any]]:
    """The mean, standard deviation and median of the maps over the object's voxels in each region."""
    if not regions:
        return []
    inside = volumes["foreground"]
    places = {name: np.flatnonzero(mask & inside) for name, mask in regions.items()}
    rows: list[dict[str, Any]] = [{"name": name, "voxels": len(own)} for name, own in places.items()]
    for key in (key for key in REGION_MAPS if key in volumes):
        voxels = volumes[key].ravel()  # Each map is made or read when it is asked for.
        for row, own in zip(rows, places.values(), strict=True):
            values = voxels[own].astype(float)
            found = map(float, (values.mean(), values.std(), np.median(values))) if own.size else [None] * 3
            row[key] = dict(zip(("mean", "sd", "median"), found, strict=True))
    return rows
