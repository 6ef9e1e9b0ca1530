"""The finished maps as volumes, and how far they can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.recon.compressed_dictionary import Axes
from spinsmith_kernels.mrf.recon.faint import FOREGROUND
from spinsmith_workers.kinds.mrf.recon.phantom import true_slice
from spinsmith_workers.kinds.mrf.recon.settings import matches_continuously, settings_of
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished

Volumes = dict[str, NDArray[Any]]
"""Arrays (slices, rows, columns) by their keys in `maps.npz`."""

_ABOVE_NOISE = 4.0
"""In air, the best match to gridded noise is longer than so many times that noise in under 1% of voxels."""
_EDGE = 0.01
"""A continuous match within this share of an end of its range has been stopped by it."""
_MOST_TISSUES = 12
"""Rows of a table that can still be read."""
_REGION_MAPS = "t1_ms", "t2_ms", "proton_density", "misfit"
_AXES = "t1_ms", "t2_ms", "b1", "off_resonance_hz"


def axis_values(axes: Axes) -> dict[str, FloatArray]:
    """The values of each of the dictionary's axes, in the units of its map."""
    t1, t2 = (1000 * np.unique(times) for times in axes.grid.pairs())
    return dict(zip(_AXES, (t1, t2, axes.b1, axes.off_resonance), strict=True))


def found_volumes(spec: ReconstructionSpec, axes: Axes, finished: list[Finished]) -> Volumes:
    """The maps. A voxel with no signal at all is zero in each."""
    density = np.array([work.maps.density for work in finished]).reshape(-1, *spec.scan.shape)
    values = np.stack([work.maps.values for work in finished], axis=1).reshape(4, *density.shape)
    volumes = {
        name: np.where(density != 0, volume, np.float32(0))
        for (name, axis), volume in zip(axis_values(axes).items(), values, strict=True)
        if name in _AXES[:2] or len(axis) > 1 or (name == "b1" and spec.b1_map)
    }
    # Density will not do for the foreground: noise that matches a faint atom has much of it.
    signal = np.array([work.maps.signal for work in finished]).reshape(density.shape)
    volumes |= {"proton_density": np.abs(density), "phase_rad": np.angle(density)}
    volumes["misfit"] = np.array([work.maps.misfit for work in finished]).reshape(density.shape)
    # The prior takes the noise out of air, but the other methods leave it there.
    noise = np.array([work.noise.gridded_sd if work.noise else 0.0 for work in finished])[:, None, None]
    smoothed = settings_of(spec).smoothing > 0
    least = np.maximum(FOREGROUND * np.percentile(signal, 99), (1 if smoothed else _ABOVE_NOISE) * noise)
    volumes["foreground"] = signal > least
    return volumes


def edges(spec: ReconstructionSpec, axes: Axes, volumes: Volumes) -> dict[str, BoolArray]:
    """The foreground voxels at an end of an axis, by the end's name. Among atoms, the nearest one decides."""
    found = {}
    for name, axis in axis_values(axes).items():
        if len(axis) > 1 and not (name == "b1" and spec.b1_map):
            low, high = axis[:2].mean(), axis[-2:].mean()
            if matches_continuously(spec):
                low, high = axis[0] * (1 + _EDGE), axis[-1] * (1 - _EDGE)
            found[f"least {name}"] = volumes["foreground"] & (volumes[name] < low)
            found[f"greatest {name}"] = volumes["foreground"] & (volumes[name] > high)
    return found


def region_statistics(spec: ReconstructionSpec, volumes: Volumes) -> list[dict[str, Any]]:
    """The mean, standard deviation and median of the maps over the object's voxels in each of the user's regions."""
    rows = []
    for name, mask in spec.scan.regions.items():
        inside = mask & volumes["foreground"]
        row: dict[str, Any] = {"name": name, "voxels": int(inside.sum())}
        for key in _REGION_MAPS:
            values = volumes[key][inside].astype(float)
            found = (values.mean(), values.std(), np.median(values)) if values.size else (None,) * 3
            row[key] = dict(zip(("mean", "sd", "median"), found, strict=True))
        rows.append(row)
    return rows


@dataclass(frozen=True)
class Comparison:
    """True maps beside the found ones, whose density is brought to the truth's scale."""

    truth: Volumes
    found: Volumes
    scored: BoolArray
    """The tissue whose T1 and T2 lie within the dictionary's range."""

    @classmethod
    def of(cls, spec: ReconstructionSpec, volumes: Volumes) -> "Comparison":
        slices = [true_slice(spec, index) for index in range(spec.scan.slices)]
        truth: Volumes = {
            name: 1000 * np.array([s.tissues[row] for s in slices]) for row, name in enumerate(_AXES[:2])
        }
        truth["proton_density"] = np.array([phantom.density for phantom in slices])
        scored = truth["proton_density"] > 0
        for name, axis in list(axis_values(spec.scan.axes).items())[:2]:
            scored &= (truth[name] >= axis[0] * (1 - 1e-9)) & (truth[name] <= axis[-1] * (1 + 1e-9))
        found: Volumes = {name: volumes[name].astype(float) for name in truth}
        density = found["proton_density"][scored]
        found["proton_density"] *= density @ truth["proton_density"][scored] / (density @ density or 1.0)
        return cls(truth, found, scored)

    def nmse(self) -> dict[str, float | None]:
        """Equation 8 of Mazor et al.: the mean squared error over the truth's variance, where it has any."""
        scores: dict[str, float | None] = {}
        for name, truth in self.truth.items():
            expected, found = truth[self.scored], self.found[name][self.scored]
            varies = expected.size and np.ptp(expected) > 0
            scores[name] = float(np.mean((found - expected) ** 2) / expected.var()) if varies else None
        return scores

    def tissues(self) -> list[dict[str, float]]:
        """The errors in each tissue, if the object is made of few."""
        inside = self.truth["proton_density"] > 0
        pairs, which = np.unique(
            self.truth["t1_ms"][inside] + 1j * self.truth["t2_ms"][inside], return_inverse=True
        )
        rows = []
        for index, pair in enumerate(pairs if len(pairs) <= _MOST_TISSUES else []):
            row = {"t1_ms": pair.real, "t2_ms": pair.imag, "voxels": int(np.sum(which == index))}
            for name in "t1", "t2":
                errors = self.found[f"{name}_ms"][inside][which == index] - row[f"{name}_ms"]
                row |= {f"{name}_bias_ms": errors.mean(), f"{name}_rms_error_ms": np.sqrt(np.mean(errors**2))}
            rows.append(row)
        return rows
