"""The object of a simulated scan, or the one whose true maps a spec gives."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.kinds.mrf.recon.sections import usable_b0, usable_b1
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.sections.phantom import brain_labels, brain_tissues, resampled

_B1_DIGITS = 3
"""Voxels of one B1 are simulated together, and this rounding moves T2 by 0.1% at most."""
_LEAST_MS = 1e-6
"""Stands for zero in air, which no model can divide by."""


@dataclass(frozen=True)
class Phantom:
    """One slice: `tissues` (4, rows, columns) as a signal model takes them, and a density that is zero in air."""

    tissues: FloatArray
    density: FloatArray
    b0: FloatArray | None
    """The off-resonance that blurs a FISP scan's readout."""


def true_slice(spec: ReconstructionSpec, index: int) -> Phantom:
    """The true maps of a spec that has a `simulation` or a `truth`."""
    scan, section = spec.scan, "simulation" if spec.simulation else "truth"
    given = [scan.map(f"{section}.{name}", index) for name in ("t1_ms", "t2_ms", "proton_density")]
    if maps := [np.nan_to_num(each) for each in given if each is not None]:
        t1, t2, density = maps
    else:
        labels = resampled(brain_labels(), scan.shape)
        t1, t2, density = np.sum(
            [np.multiply.outer([t.t1_ms, t.t2_ms, t.m0], labels == t.label) for t in brain_tissues()], axis=0
        )
    b1, b0 = (
        scan.map(own if own in scan.given else other, index)
        for own, other in (("simulation.b1", "b1_map"), ("simulation.off_resonance_hz", "b0_hz"))
    )
    b1 = np.ones(scan.shape) if b1 is None else np.round(usable_b1(b1), _B1_DIGITS)
    balanced = spec.sequence == "bssfp"
    off_resonance = usable_b0(b0) if balanced and b0 is not None else np.zeros(scan.shape)
    return Phantom(
        np.array([*np.maximum([t1, t2], _LEAST_MS) / 1000, b1, off_resonance]),
        np.where((t1 > 0) & (t2 > 0), density, 0),
        None if balanced else b0,
    )
