"""The errors of the maps, where the truth is known."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.mrf.recon.state import Volumes
from spinsmith_kernels.mrf.tissues import TIMES, TissueSpace
from spinsmith_workers.kinds.mrf.recon.recording import true_maps
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec

_MOST_TISSUES = 12
"""Rows of a table that can still be read."""


@dataclass(frozen=True)
class Comparison:
    """True maps beside the found ones, whose density is brought to the truth's scale."""

    truth: Volumes
    found: Volumes
    scored: BoolArray
    """The tissue whose T1 and T2 lie within the dictionary's range."""

    @classmethod
    def of(cls, spec: ReconstructionSpec, space: TissueSpace, volumes: Volumes) -> "Comparison":
        slices = [
            true_maps(spec.inputs, "simulation" if spec.simulation else "truth", at)
            for at in range(spec.inputs.slices)
        ]
        truth = {f"{name}_ms": 1000 * np.array([s.tissues.values[name] for s in slices]) for name in TIMES}
        truth["proton_density"] = np.array([phantom.density for phantom in slices])
        scored = truth["proton_density"] > 0
        for name in TIMES:
            times, (low, high) = truth[f"{name}_ms"] / 1000, space.ranges[name]
            scored &= (times >= low * (1 - 1e-9)) & (times <= high * (1 + 1e-9))
        found = {name: volumes[name].astype(float) for name in truth}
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
