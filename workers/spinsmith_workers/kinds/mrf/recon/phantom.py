"""The object of a simulated scan, or the one whose true maps a spec gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.kinds.mrf.recon.sections import MAX_B1
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec, of_slice
from spinsmith_workers.kinds.mrf.sections.phantom import brain_labels, brain_tissues

_B1_DIGITS = 3
_LEAST_MS = 1e-6


@dataclass(frozen=True)
class Phantom:
    """One slice: `tissues` (4, rows, columns) as in `Sequence.signals`, and a density that is zero in air."""

    tissues: FloatArray
    density: FloatArray


def true_slice(spec: ReconstructionSpec, index: int) -> Phantom:
    """The true maps of a spec that has a `simulation` or a `truth`."""
    known, simulation = spec.simulation or spec.truth, spec.simulation
    if known and known.t1_ms and known.t2_ms and known.proton_density:
        t1, t2, density = (
            of_slice(m.values, index) for m in (known.t1_ms, known.t2_ms, known.proton_density)
        )
    else:
        labels = _resampled(brain_labels(), spec.shape)
        t1, t2, density = np.sum(
            [np.multiply.outer([t.t1_ms, t.t2_ms, t.m0], labels == t.label) for t in brain_tissues()], axis=0
        )
    b1, off_resonance = np.ones(spec.shape), np.zeros(spec.shape)
    if given := (simulation and simulation.b1) or spec.b1_map:
        # Voxels of one B1 are simulated together.
        b1 = np.round(usable_b1(of_slice(given.values, index)), _B1_DIGITS)
    if simulation and simulation.off_resonance_hz:
        off_resonance = of_slice(simulation.off_resonance_hz.values, index)
    return Phantom(
        np.array([*np.maximum([t1, t2], _LEAST_MS) / 1000, b1, off_resonance]),
        np.where((t1 > 0) & (t2 > 0), density, 0),
    )


def usable_b1(b1: FloatArray) -> FloatArray:
    """A measured B1 map, with the nominal value in its holes."""
    return np.where(np.isfinite(b1) & (b1 > 0), np.minimum(b1, MAX_B1), 1.0)


def _resampled(labels: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any]:
    """The nearest labels on a matrix of square pixels whose longer side spans the image."""
    scale = len(labels) / max(shape)
    return labels[
        np.ix_(*(len(labels) // 2 + np.floor((np.arange(n) - n // 2) * scale).astype(int) for n in shape))
    ]
