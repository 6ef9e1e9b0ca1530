"""The signal model of any scan, and of the data in which a scanner recorded it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray
from spinsmith_kernels.base.shelf import kept
from spinsmith_kernels.mrf.scan.convention import Convention
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.signal.ideal_slice import IdealSlice
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.slab import CHUNK
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.signal.steps import steps_of
from spinsmith_kernels.mrf.signal.table import tabulate
from spinsmith_kernels.mrf.tissues import MAX_B1, MAX_BOUND_FRACTION, TIMES, Ranges, Tissues, TissueSpace

_FEW_TISSUES = 200
"""So many cost about as much as the nodes of a table."""
_TIMES_S = 1e-4, 100.0
"""The range of a dictionary's T1 and T2. A table over more would only spend nodes."""
_POOL_RANGES = {
    "bound_fraction": (0.0, MAX_BOUND_FRACTION, "a share, not per cent"),
    "exchange_rate": (5.0, 500.0, "a rate per second"),
    "bound_t1": (0.05, 10.0, "seconds"),
    "lineshape": (1e-6, 1e-4, "seconds"),
}


def simulate_signals(scan: Scan, t1: ArrayLike, t2: ArrayLike, **others: ArrayLike) -> Complex64Array:
    """The fingerprints (tissues, frames) of a scan, from Bloch spins through its slice.

    `t1` and `t2` are in seconds, and `b1` is the factor on all RF. They broadcast, and the frames are added as a last
    axis. A signal is `(Mx + i My) / i` at the echo, less the receiver's phase; a perfect slice that is tipped by 90
    degrees gives 1. Over 200 tissues are interpolated between simulated ones, to 0.1%.

    With a `bound_fraction`, `t1` is the observed T1 and `t2` that of the free pool. The pool's constants are
    `exchange_rate` (27 per second), `bound_t1` (0.73 s) and `lineshape` (14.2e-6 s).
    """
    tissues = Tissues(np.atleast_1d(t1), t2, **others)
    flat = tissues.reshape(-1)
    for name in TIMES:
        if not np.all((flat.values[name] >= _TIMES_S[0]) & (flat.values[name] <= _TIMES_S[1])):
            raise ValueError(f"{name} should lie within {_TIMES_S[0]:g} to {_TIMES_S[1]:g}; give seconds")
    if not np.all((flat.b1 >= 0) & (flat.b1 <= MAX_B1)):
        raise ValueError(f"b1 should lie within 0 to {MAX_B1:g}; give factors on the flip angle, near 1")
    if flat.off_resonance.any() and not scan.balanced:
        raise ValueError("off_resonance is no part of the model of a spoiled scan; leave it out")
    check_pool(flat)
    if flat.bound_fraction.any() and not scan.has_real_pulses:
        raise ValueError(
            "bound_fraction needs the energy of each pulse, and this scan's are ideal; leave it out"
        )
    signals = signal_model(scan, keep_phase=True).signals(flat)
    return signals.astype(np.complex64, copy=False).reshape(*tissues.shape, scan.frames)


def check_pool(tissues: Tissues) -> None:
    """Raise a `ValueError` for a quantity of the bound pool that is out of range, or in another unit."""
    for name, (low, high, unit) in _POOL_RANGES.items():
        if not np.all((tissues.values[name] >= low) & (tissues.values[name] <= high)):
            raise ValueError(f"{name} should lie within {low:g} to {high:g}; give {unit}")


def signal_model(scan: Scan, ranges: Ranges | None = None, *, keep_phase: bool = False) -> SignalModel:
    """The model of a scan. With `ranges`, it is quick for many calls, and holds within those; see `tabulate`."""
    if scan.timeline is None:
        return IdealSlice(scan.schedule, scan.balanced, scan.initial_mz, scan.inversion_time)
    slab = SlabModel(scan.timeline, steps=steps_of(scan.timeline, fine=True))
    if not ranges:
        return _AnyTissues(slab, keep_phase)
    rough = SlabModel(scan.timeline, steps=slab.steps, most_spins=CHUNK)
    return tabulate(_KeptSlab(slab), ranges, keep_phase=keep_phase, rough=_KeptSlab(rough))


@dataclass(frozen=True, eq=False)
class _KeptSlab(SignalModel):
    """The nodes of a dictionary are the same for each scan of a sequence, so a service keeps their signals."""

    model: SlabModel

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        return kept(SlabModel.signals, self.model, tissues)


@dataclass(frozen=True, eq=False)
class _AnyTissues(SignalModel):
    """Few tissues are simulated themselves, and many through a table of their own ranges."""

    model: SignalModel
    keep_phase: bool

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        if len(tissues) <= _FEW_TISSUES:
            return self.model.signals(tissues)
        inside = tissues.clipped(dict.fromkeys(TIMES, _TIMES_S))
        return tabulate(self.model, TissueSpace(inside.values).ranges, keep_phase=self.keep_phase).signals(
            tissues
        )


@dataclass(frozen=True, eq=False)
class RecordedModel(SignalModel):
    """A model as a scanner of this `convention` records it, in the frames of `framing`."""

    model: SignalModel
    convention: Convention
    receiver: FloatArray
    framing: Framing

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        if self.convention.rf_phase_sign < 0:  # Off-resonance has its sign in the data, which are conjugated.
            tissues = tissues.changed(off_resonance=-tissues.off_resonance)
        return self.framing.of(self.convention.of(self.model.signals(tissues), self.receiver))
