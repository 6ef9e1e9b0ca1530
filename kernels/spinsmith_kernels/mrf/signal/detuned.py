"""The signals of spins that are off resonance through the whole of a spoiled scan: fat, and water in a poor shim."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.constants import fat_hz
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.timeline import Timeline
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.signal.steps import steps_of
from spinsmith_kernels.mrf.tissues import Tissues

USUAL_OFFSET_HZ = 30.0
"""The RMS of the field over a shimmed brain at 3 T."""
_FAT_TIMES = {0.55: (0.187, 0.093), 1.5: (0.343, 0.058), 3.0: (0.382, 0.068), 7.0: (0.583, 0.046)}
"""T1 and T2 of subcutaneous fat by the field: from Campbell-Washburn et al. 2019 at 0.55 T, de Bazelaire et al. 2004
at 1.5 and 3 T, and Jordan et al. 2013 at 7 T."""
USUAL_FIELDS = tuple(_FAT_TIMES)


def detuned_model(timeline: Timeline, hz: float) -> SignalModel:
    """The model of spins whose frequency is `hz` above the scanner's; see `Timeline.seen_at`."""
    seen = timeline.seen_at(hz)
    return SlabModel(seen, steps=steps_of(seen, fine=True))


def fat_model(scan: Scan, field_strength: float) -> SignalModel:
    """That of fat, as one line, at a field in tesla."""
    assert scan.timeline is not None
    return detuned_model(scan.timeline, fat_hz(field_strength))


def fat_times(field_strength: float) -> tuple[float, float]:
    """Its usual T1 and T2."""
    t1, t2 = (
        np.interp(field_strength, USUAL_FIELDS, times) for times in zip(*_FAT_TIMES.values(), strict=True)
    )
    return float(t1), float(t2)


@dataclass(frozen=True, eq=False)
class PoorlyShimmed(SignalModel):
    """Water that is `USUAL_OFFSET_HZ` off resonance, less the phase of each echo, which a reconstruction takes out."""

    scan: Scan

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        assert self.scan.timeline is not None
        turns = np.exp(-2j * np.pi * USUAL_OFFSET_HZ * self.scan.echo_times).astype(np.complex64)
        return np.asarray(detuned_model(self.scan.timeline, USUAL_OFFSET_HZ).signals(tissues) * turns)
