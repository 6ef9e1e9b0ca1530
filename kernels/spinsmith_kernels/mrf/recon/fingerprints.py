"""The signal of a tissue in a scan, and the subspace that such signals share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.arrays import FloatArray
from spinsmith_kernels.mrf.balanced import simulate_bssfp
from spinsmith_kernels.mrf.phase_graph import simulate_fisp
from spinsmith_kernels.mrf.schedule import Schedule

_OVERSAMPLING = 16


@dataclass(frozen=True)
class Sequence:
    """FISP, or `balanced` SSFP. Mz is `initial_mz` at `inversion_time` seconds before the first pulse."""

    schedule: Schedule
    balanced: bool = False
    initial_mz: float = -0.95
    inversion_time: float = 0.0
    receiver_follows_rf: bool = True

    def signals(self, tissues: FloatArray) -> NDArray[Any]:
        """Signals (tissues, frames) at unit m0, in single precision; they are real if the sequence allows.

        The rows of `tissues` are T1 and T2 in seconds, the factor on flip angles, and hertz off resonance.
        """
        real = not (self.balanced or self.schedule.phase.any())
        signals = np.empty((tissues.shape[1], self.schedule.pulses), np.float32 if real else np.complex64)
        order = np.argsort(tissues[2], kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(tissues[2, order])) + 1) if len(order) else []:
            t1, t2, b1, off_resonance = tissues[:, chosen]
            schedule = self._played(b1[0])
            if self.balanced:
                found = simulate_bssfp(schedule, t1, t2, off_resonance, self.initial_mz)
            else:
                found = simulate_fisp(schedule, t1, t2, self.initial_mz)
            signals[chosen] = found[:, -self.schedule.pulses :]
        if self.receiver_follows_rf and not real:
            signals *= np.exp(1j * self.schedule.phase).astype(np.complex64)
        return signals

    def _played(self, b1: float) -> Schedule:
        given = replace(self.schedule, flip=b1 * self.schedule.flip)
        if not self.inversion_time:
            return given
        columns = given.flip, given.phase, given.tr, given.te
        wait = 0.0, 0.0, self.inversion_time, 0.0
        return Schedule(*(np.append(first, rest) for first, rest in zip(wait, columns, strict=True)))


def unit_rows(rows: NDArray[Any]) -> NDArray[Any]:
    """The rows at unit length; rows of zeros stay so."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def temporal_basis(
    signals: NDArray[Any], most: int, rng: np.random.Generator
) -> tuple[NDArray[Any], FloatArray]:
    """Up to `most` orthonormal rows (rank, frames) that best span the signals, by a randomised SVD.

    With them comes the share of the normalised signals' energy that is lost at each rank from 1 on.
    """
    atoms = unit_rows(signals)
    sketch = rng.standard_normal((min(most + _OVERSAMPLING, *atoms.shape), len(atoms)), np.float32) @ atoms
    for _ in range(2):
        rows = np.linalg.qr(sketch.T)[0].T
        columns = np.linalg.qr(atoms @ rows.conj().T)[0]
        sketch = columns.conj().T @ atoms
    _, singular, rows = np.linalg.svd(sketch.astype(np.result_type(sketch, float)), full_matrices=False)
    outside = np.linalg.norm(atoms - columns @ sketch) ** 2
    beyond = np.append(np.cumsum(singular[::-1] ** 2)[::-1][1:], 0) + outside
    return rows[:most].astype(atoms.dtype), beyond[:most] / (np.sum(singular**2) + outside or 1.0)
