"""The finished maps as volumes, and how far they can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_workers.kinds.mrf.recon.phantom import true_slice
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished

Volumes = dict[str, NDArray[Any]]
"""Arrays (slices, rows, columns) by their keys in `maps.npz`."""

_FOREGROUND = 0.08
"""Of the signal's 99th percentile. Density will not do: noise that matches a faint atom has much of it."""
_MOST_TISSUES = 12
_AXES = "t1_ms", "t2_ms", "b1", "off_resonance_hz"


def axis_values(spec: ReconstructionSpec) -> dict[str, FloatArray]:
    """The values of each of the dictionary's axes, in the units of its map."""
    axes = spec.dictionary.axes()
    t1, t2 = (1000 * np.unique(times) for times in axes.grid.pairs())
    return dict(zip(_AXES, (t1, t2, axes.b1, axes.off_resonance), strict=True))


def found_volumes(spec: ReconstructionSpec, finished: list[Finished]) -> Volumes:
    """The maps. A voxel with no signal at all is zero in each."""
    density = np.array([work.maps.density for work in finished]).reshape(-1, *spec.shape)
    values = np.stack([work.maps.values for work in finished], axis=1).reshape(4, *density.shape)
    volumes = {
        name: np.where(density != 0, volume, np.float32(0))
        for (name, axis), volume in zip(axis_values(spec).items(), values, strict=True)
        if name in _AXES[:2] or len(axis) > 1
    }
    signal = np.array([work.maps.signal for work in finished]).reshape(density.shape)
    volumes |= {"proton_density": np.abs(density), "phase_rad": np.angle(density)}
    volumes["foreground"] = signal > _FOREGROUND * np.percentile(signal, 99)
    return volumes


def edges(spec: ReconstructionSpec, volumes: Volumes) -> dict[str, BoolArray]:
    """The foreground voxels nearer to an end of an axis than to its next value, by the end's name."""
    found = {}
    for name, axis in axis_values(spec).items():
        if len(axis) > 1 and not (name == "b1" and spec.b1_map):
            found[f"least {name}"] = volumes["foreground"] & (volumes[name] < axis[:2].mean())
            found[f"greatest {name}"] = volumes["foreground"] & (volumes[name] > axis[-2:].mean())
    return found


@dataclass(frozen=True)
class Comparison:
    """True maps beside the found ones, whose density is brought to the truth's scale."""

    truth: Volumes
    found: Volumes
    scored: BoolArray
    """The tissue whose T1 and T2 lie within the dictionary's range."""

    @classmethod
    def of(cls, spec: ReconstructionSpec, volumes: Volumes) -> "Comparison":
        slices = [true_slice(spec, index) for index in range(spec.slices)]
        truth: Volumes = {
            name: 1000 * np.array([s.tissues[row] for s in slices]) for row, name in enumerate(_AXES[:2])
        }
        truth["proton_density"] = np.array([phantom.density for phantom in slices])
        scored = truth["proton_density"] > 0
        for name, axis in list(axis_values(spec).items())[:2]:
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
