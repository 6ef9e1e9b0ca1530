"""Whether a scan tells fat from water, and the time courses that the solver needs for that beside the water's.

Fat has a time course of its own if the echo times differ, or if pulses saturate it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, IntArray
from spinsmith_kernels.base.constants import fat_hz
from spinsmith_kernels.mrf.recon.measurability import BRAIN
from spinsmith_kernels.mrf.recon.recording import Recording, Sampled
from spinsmith_kernels.mrf.recon.state import FatKind
from spinsmith_kernels.mrf.recon.subspace import unit_rows
from spinsmith_kernels.mrf.scan.convention import Convention
from spinsmith_kernels.mrf.signal.detuned import PoorlyShimmed, fat_model, fat_times
from spinsmith_kernels.mrf.signal.fisher import fitted_steps
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TIMES, Tissues

B1_NODES = np.array([0.5, 0.8, 1.0, 1.2, 1.5])
"""Fat's signal is simulated at these factors on the RF. The outer two are rare, and do not shape its basis."""
_PUBLISHED_FACTORS, _OWN_FACTORS = ([1, 0.75, 1.2], [1, 0.75, 1.8]), ([1, 0.9, 1.1], [1, 0.85, 1.2])
"""Factors on fat's T1 and T2 that its basis must hold: how far published values differ, and how far the fat within one
slice does."""
_FIT_STEPS, _MOST_LOG_CHANGE = 3, (0.5, 1.0)
"""The steps that fit a slice's own fat, and how far the logarithms of its T1 and T2 may move from the usual ones."""
_RANK = 2
"""Of fat's basis. It holds the published range of fat's times to 7%. A third component adds more noise to the water
than it takes fat from it."""
LEAST_RANK_BESIDE_FAT = 7
"""The least rank of the water. At a rank of 3, which a narrow dictionary may have, liver shows several per cent of
false fat."""
_LEAST_OWN_SHARE = 0.25
"""The share of fat's amplitude that must lie outside the water's basis. One over this share is the factor on the noise
of fat."""
_STRONG_ROWS, _MANY_ARMS = 3, 25
"""Within the frames of one arm, fat must differ from so many leading rows of the water's basis. So many per cent of the
arms may fail that."""
_MOST_MIMICKED = 0.03
"""The fat that water in a usual shim may mimic, over its own signal. Varied TRs make far more."""
_FIELD_HZ = 100.0
"""The added rows also hold water that is about so far off resonance."""
_LEAST_STRENGTH, _MOST_ROWS = 0.03, 6
"""The least singular value of an added row, and the most such rows. A weaker row takes less aliasing from the water
than it adds noise. Two echo times need four rows."""
_FAINT_STRENGTH, _AMPLE_RANK = 0.005, 12
"""Rows down to this singular value are added too, while the solver has fewer than so many in all."""
_WATERS = Tissues([0.4, 0.85, 1.4, 1.4, 3.0], [0.05, 0.06, 0.035, 0.09, 1.0])
"""Liver at a low field, white matter, muscle, grey matter and fluid."""


@dataclass(frozen=True, eq=False)
class Fat:
    """One `kind` of fat, as the `data` hold it."""

    data: Recording
    kind: FatKind

    @property
    def hz(self) -> float:
        """It turns a sample by `exp(-2 pi i hz t)`."""
        return -self.kind.convention.rf_phase_sign * fat_hz(self.kind.field_strength)

    @cached_property
    def signals(self) -> ComplexArray:
        """(B1_NODES, tissues, frames). The first tissue is the likeliest."""
        times, factors = self.kind.times, _OWN_FACTORS if self.kind.times else _PUBLISHED_FACTORS
        t1, t2 = np.meshgrid(*np.multiply(factors, np.c_[list(times or fat_times(self.kind.field_strength))]))
        tissues = Tissues(t1.ravel(), t2.ravel(), b1=B1_NODES[:, None])
        return self._model.signals(tissues.reshape(-1)).astype(complex).reshape(*tissues.shape, -1)

    def fitted(self, course: ComplexArray, b1: float) -> "Fat":
        """The fat whose times explain the time `course` of voxels that hold nothing else."""
        usual, change = np.array(fat_times(self.kind.field_strength)), np.zeros(2)
        for _ in range(_FIT_STEPS):
            tissue = Tissues(*(usual * np.exp(change))[:, None], b1=b1)
            change += fitted_steps(self._model, tissue, TIMES, course[None])[0]
            change = np.clip(change, np.negative(_MOST_LOG_CHANGE), _MOST_LOG_CHANGE)
        t1, t2 = (usual * np.exp(change)).tolist()
        return Fat(self.data, replace(self.kind, times=(t1, t2)))

    @cached_property
    def _model(self) -> SignalModel:
        return self.data.recorded(fat_model(self.data.scan, self.kind.field_strength), self.kind.convention)

    @property
    def family(self) -> ComplexArray:
        """The likely signals, each of length 1."""
        return unit_rows(self.signals[1:-1].reshape(-1, self.signals.shape[2]))

    @cached_property
    def basis(self) -> ComplexArray:
        """The orthonormal rows that span them best."""
        return np.asarray(np.linalg.svd(self.family, full_matrices=False)[2][:_RANK])


def fat_rows(
    data: Sampled, water: SignalModel, basis: NDArray[Any], convention: Convention
) -> NDArray[Any] | None:
    """The rows to add to the `water`'s basis; None if the scan cannot tell fat."""
    scan, later = data.scan, data.echo_offsets

    def outside(rows: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(rows - rows @ basis.conj().T @ basis)

    fat = data.recorded(fat_model(scan, scan.field_strength), convention)
    course = unit_rows(fat.signals(Tissues(*fat_times(scan.field_strength)).reshape(1)))[0]
    own = outside(course)
    if (share := np.linalg.norm(own)) < _LEAST_OWN_SHARE or _keeps_step(data.arms, basis, course):
        return None
    poorly_shimmed = data.recorded(PoorlyShimmed(scan), convention).signals(BRAIN)
    if np.abs(unit_rows(poorly_shimmed) @ own.conj()).max() > _MOST_MIMICKED * share**2:
        return None
    turned = unit_rows(water.signals(_WATERS)) * np.exp(2j * np.pi * _FIELD_HZ * later)
    families = Fat(data, FatKind(scan.field_strength, convention)).family, turned
    wanted = outside(np.vstack([rows / np.sqrt(len(rows)) for rows in families]))
    # Real rows halve the solver's work, and serve either sense of the data's frequencies.
    _, strengths, rows = np.linalg.svd(
        np.vstack([wanted.real, wanted.imag]) if np.isrealobj(basis) else wanted, full_matrices=False
    )
    strong, faint = (int(np.sum(strengths > least)) for least in (_LEAST_STRENGTH, _FAINT_STRENGTH))
    count = max(_RANK + int(later.any()), min(strong, _MOST_ROWS), min(faint, _AMPLE_RANK - len(basis)))
    return np.asarray(rows[:count], basis.dtype)


def _keeps_step(arms: list[IntArray], basis: NDArray[Any], fat: NDArray[Any]) -> bool:
    """Whether echo times or saturations repeat with the arms. Fat then looks like the aliasing of water."""
    shares = []
    for frames in arms:
        if len(frames) >= 2 * _STRONG_ROWS:
            rows, own = basis[:_STRONG_ROWS, frames].T, unit_rows(fat[frames])
            shares.append(np.linalg.norm(own - rows @ np.linalg.lstsq(rows, own)[0]))
    return bool(shares and np.percentile(shares, _MANY_ARMS) < _LEAST_OWN_SHARE / 2)
