"""What scanners differ in, and no sequence file states. The kernels' own signs are those of `timeline`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.timeline import SAMPLE

_NO_PHASE = 1e-3
"""In radians: a file rounds 180 degrees by less."""
_CLEAR_GAIN = 1.0001
"""Another convention must explain this much more of the data, so that rounding does not choose."""


@dataclass(frozen=True)
class Convention:
    """How a scanner's data differ from the kernels' signals, which have a following receiver and a sign of 1."""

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
) -> Convention:
    """The convention whose subspace holds most of the time courses `probes`.

    `basis` is that of the first candidate, which wins a tie.
    """
    plain, probes = candidates[0].undone(basis, receiver), probes.astype(complex)
    best, most = candidates[0], np.linalg.norm(probes @ basis.conj().T)
    for candidate in candidates[1:]:
        rows = candidate.of(plain, receiver)
        if (held := np.linalg.norm(probes @ rows.conj().T)) > _CLEAR_GAIN * most:
            best, most = candidate, held
    return best


def receiver_phases(scan: Scan) -> FloatArray:
    """The phase of the receiver in each frame."""
    return np.resize(scan.schedule.phase, scan.frames) if scan.receiver is None else scan.receiver


def has_real_signals(scan: Scan) -> bool:
    """Whether all signals share one phase, which halves the work on them."""
    has_phases = np.abs(scan.schedule.phase).max() > _NO_PHASE or _has_complex_excitation(scan)
    return not (scan.balanced or receiver_turns(scan) or has_phases)


def receiver_turns(scan: Scan) -> bool:
    """Whether it matters if the receiver follows the RF."""
    return bool(np.abs(receiver_phases(scan)).max() > _NO_PHASE)


def sign_matters(scan: Scan) -> bool:
    """Whether it matters which way the phases turn."""
    phases = np.append(scan.schedule.phase, receiver_phases(scan))
    return bool(np.abs(np.sin(phases)).max() > _NO_PHASE) or _has_complex_excitation(scan)


def _has_complex_excitation(scan: Scan) -> bool:
    if (timeline := scan.timeline) is None:
        return False
    sampled = set(timeline.action[:-1][timeline.action[1:] == SAMPLE].tolist())
    return any(
        shape.selective and not shape.is_real for at, shape in enumerate(timeline.shapes) if at in sampled
    )
