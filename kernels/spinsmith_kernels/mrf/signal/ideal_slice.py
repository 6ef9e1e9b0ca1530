"""A schedule on a sharp slice that is tipped in no time. No scanner plays that, but the papers do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, Schedule
from spinsmith_kernels.mrf.signal.bssfp import simulate_bssfp
from spinsmith_kernels.mrf.signal.epg import simulate_fisp
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues


@dataclass(frozen=True)
class IdealSlice(SignalModel):
    """FISP, or `balanced` SSFP. Mz is `initial_mz` at `inversion_time` seconds before the first pulse."""

    schedule: Schedule
    balanced: bool = False
    initial_mz: float = INVERTED_MZ
    inversion_time: float = 0.0

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        real = not (self.balanced or self.schedule.phase.any())
        signals = np.empty((len(tissues), self.schedule.pulses), np.float32 if real else np.complex64)
        order = np.argsort(tissues.b1, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(tissues.b1[order])) + 1) if len(order) else []:
            own = tissues[chosen]
            schedule = self._played(own.b1[0])
            if self.balanced:
                found = simulate_bssfp(schedule, own.t1, own.t2, own.off_resonance, self.initial_mz)
            else:
                found = simulate_fisp(schedule, own.t1, own.t2, self.initial_mz)
            signals[chosen] = found[:, -self.schedule.pulses :]
        if not real:
            signals *= np.exp(-1j * self.schedule.phase).astype(np.complex64)
        return signals

    def _played(self, b1: float) -> Schedule:
        # The two kernels count phases the other way round from a timeline.
        given = replace(self.schedule, flip=b1 * self.schedule.flip, phase=-self.schedule.phase)
        if not self.inversion_time:
            return given
        columns = given.flip, given.phase, given.tr, given.te
        wait = 0.0, 0.0, self.inversion_time, 0.0
        return Schedule(*(np.append(first, rest) for first, rest in zip(wait, columns, strict=True)))
