"""Whether a sequence can measure T1 and T2 at all."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.mrf.signal.fisher import cramer_rao
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TIMES, Tissues

BRAIN = Tissues([0.8, 1.4], [0.04, 0.06])
"""White and grey matter."""
_LEAST_SENSITIVITY = 0.04
"""Under this, an error of 1% in the signal moves a time by over a quarter. Fingerprinting scans have 0.1 to 1."""
_NEAR_CENTRE, _LEAST_VISITS = 1.5, 4
"""A scan needs `_LEAST_VISITS` frames that come within `_NEAR_CENTRE` steps of its innermost k: one each for the
density and the two times, and one to spare."""


@dataclass(frozen=True)
class Unmeasured:
    """The `times` that a sequence cannot tell, and the `reason`."""

    times: tuple[str, ...] = ()
    reason: str = ""

    @property
    def warnings(self) -> list[str]:
        """One, unless it tells both."""
        times = " and ".join(map(str.upper, self.times))
        maps = "those maps" if len(self.times) > 1 else "that map"
        return [
            f"This sequence cannot measure {times}, since {self.reason}. Do not use {maps}. "
            "A fingerprinting scan opens with an inversion, varies its flip angles widely, and reads the centre of "
            "k-space many times."
        ] * bool(self.times)


def by_signal(model: SignalModel, tissues: Tissues, wanted: tuple[str, ...] = TIMES) -> Unmeasured:
    """Those of the `wanted` times that change the fingerprint of none of the `tissues` in a way of its own."""
    found = dict(zip(TIMES, 1 / cramer_rao(model, tissues, TIMES).min(axis=0), strict=True))
    times = tuple(time for time in wanted if found[time] < _LEAST_SENSITIVITY)
    return Unmeasured(times, f"its signal hardly depends on {'them' if len(times) > 1 else 'it'}")


def by_sampling(k: ComplexArray, frames: int, shape: tuple[int, ...]) -> Unmeasured | None:
    """Both times, if the frames, which take the rows of `k` in turn, hardly see the image's contrast change."""
    steps = np.hypot(k.real * shape[0], k.imag * shape[1]).min(axis=1)
    if np.sum(np.resize(steps, frames) < steps.min() + _NEAR_CENTRE) >= _LEAST_VISITS:
        return None
    return Unmeasured(TIMES, "it does not return to the centre of k-space as the signal changes")
