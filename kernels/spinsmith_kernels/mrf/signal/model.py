"""The signal of a tissue in a scan."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.signal.bssfp import simulate_bssfp
from spinsmith_kernels.mrf.signal.epg import simulate_fisp
from spinsmith_kernels.mrf.signal.schedule import Schedule


class SignalModel(Protocol):
    """What a dictionary or a simulated scan needs to know of a scan."""

    def signals(self, tissues: FloatArray) -> NDArray[Any]:
        """Signals (tissues, frames) at unit m0, for rows of T1 and T2 in seconds, B1, and hertz off resonance."""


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
