"""A scan's signal model as a reconstruction uses it: fast for many tissues, and in the scanner's convention."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.scan_model import ScanModel
from spinsmith_kernels.mrf.signal.steps import steps_of
from spinsmith_kernels.mrf.signal.timeline import Timeline

_FEW_TISSUES = 200
"""So many cost about as much as the nodes of a table."""
_TIMES_S = 1e-4, 100.0
"""The range of a dictionary's T1 and T2. A table over more would only spend nodes."""
_CLEAR_GAIN = 1.0001
"""Another convention must explain this much more of the data, so that rounding does not choose."""


@dataclass(frozen=True)
class Convention:
    """What scanners differ in, and no sequence file states."""

    receiver_follows_rf: bool
    rf_phase_sign: int
    """1 if the data turn as Pulseq's phases do, and -1 if the other way."""

    def of(self, signals: NDArray[Any], receiver: FloatArray) -> NDArray[Any]:
        """Rows of signals in this convention, from those of sign 1 with the `receiver`'s phases taken off."""
        if not self.receiver_follows_rf and receiver.any():
            signals = (signals * np.exp(1j * receiver)).astype(np.complex64)
        return signals.conj() if self.rf_phase_sign < 0 else signals

    def undone(self, signals: NDArray[Any], receiver: FloatArray) -> NDArray[Any]:
        """The inverse of `of`."""
        upright = signals.conj() if self.rf_phase_sign < 0 else signals
        return Convention(self.receiver_follows_rf, 1).of(upright, -receiver)


def best_convention(
    candidates: list[Convention], probes: NDArray[Any], basis: NDArray[Any], receiver: FloatArray
) -> tuple[Convention, NDArray[Any]]:
    """The convention whose subspace holds most of the time courses `probes`, and its basis.

    `basis` is that of the first candidate, which wins a tie.
    """
    plain, probes = candidates[0].undone(basis, receiver), probes.astype(complex)
    best, most = (candidates[0], basis), np.linalg.norm(probes @ basis.conj().T)
    for candidate in candidates[1:]:
        rows = candidate.of(plain, receiver)
        if (held := np.linalg.norm(probes @ rows.conj().T)) > _CLEAR_GAIN * most:
            best, most = (candidate, rows), held
    return best


@dataclass(frozen=True, eq=False)
class InConvention:
    """A model of sign 1, as a scanner of this `convention` records it."""

    model: SignalModel
    convention: Convention
    receiver: FloatArray

    def signals(self, tissues: FloatArray) -> NDArray[Any]:
        return self.convention.of(self.model.signals(tissues), self.receiver)


def _fine_model(timeline: Timeline) -> ScanModel:
    return ScanModel(timeline, steps=steps_of(timeline, fine=True))


class Tabulated:
    """A timeline's signals within `bounds` (3, 2) of T1, T2 and B1. A tissue beyond them counts as on the edge."""

    def __init__(self, timeline: Timeline, bounds: FloatArray) -> None:
        self._bounds = bounds
        self._table = _fine_model(timeline).table(*((low, high) for low, high in bounds.tolist()))

    def signals(self, tissues: FloatArray) -> NDArray[Any]:
        return self._table.signals(np.clip(tissues[:3], self._bounds[:, :1], self._bounds[:, 1:]))


@dataclass(frozen=True, eq=False)
class Untabulated:
    """A timeline's signals for any tissues: few are simulated themselves, and many through a table of their range."""

    timeline: Timeline

    def signals(self, tissues: FloatArray) -> NDArray[Any]:
        if tissues.shape[1] <= _FEW_TISSUES:
            return _fine_model(self.timeline).signals(tissues)
        bounds = np.column_stack([tissues[:3].min(axis=1), tissues[:3].max(axis=1)])
        bounds[:2] = np.clip(bounds[:2], *_TIMES_S)
        return Tabulated(self.timeline, bounds).signals(tissues)
