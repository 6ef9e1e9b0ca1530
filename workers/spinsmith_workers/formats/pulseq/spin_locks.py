"""The spin locks of a Pulseq file, which the signal model plays as any other pulse."""

from dataclasses import dataclass

import numpy as np

from spinsmith_workers.formats.pulseq.events import Envelope, FileBlock

_STEADY, _STEADY_S = 0.02, 1e-3
"""A field is steady if it changes by under this share within this time. An adiabatic pulse's never is."""
_MOST_OFFSET = 2.0
"""Over the field's strength. Further off resonance, a locked spin lies mostly along z."""
_LONGEST_GAP_S = 1e-3
"""Between the pieces of one lock: several times a scanner's dead times."""
_SAME_AXIS_RAD = 0.05
_LEAST_S, _LEAST_TURNS = 4e-3, 1.5
"""A composite refocusing pulse turns at most once about one axis, and is shorter."""
_MOST_NAMED = 6


@dataclass
class _Lock:
    """Steady RF about one `axis`, from the `first` block to the `last`."""

    first: int
    last: int
    axis: float
    seconds: float = 0.0
    turns: float = 0.0


def lock_warnings(blocks: list[FileBlock], larmor_mhz: float) -> list[str]:
    """One warning that names the spin locks, if there are any."""
    locks = [
        lock
        for lock in _steady_runs(blocks, larmor_mhz)
        if lock.seconds >= _LEAST_S and lock.turns >= _LEAST_TURNS
    ]
    if not locks:
        return []
    named = [
        (f"block {lock.first}" if lock.first == lock.last else f"blocks {lock.first} to {lock.last}")
        + f" ({1e3 * lock.seconds:.3g} ms at {lock.turns / lock.seconds:.0f} Hz)"
        for lock in locks[:_MOST_NAMED]
    ]
    more = f" and {len(locks) - _MOST_NAMED} more" if len(locks) > _MOST_NAMED else ""
    return [
        f"The file has spin locks: {', '.join(named)}{more}. The model lets the spins decay with T2 there, but in "
        "tissue they follow T1rho, which is longer. The T2 map then lies between the two, and T1rho is not fitted."
    ]


def _steady_runs(blocks: list[FileBlock], larmor_mhz: float) -> list[_Lock]:
    runs: list[_Lock] = []
    known: dict[Envelope, tuple[float, complex]] = {}
    gap = np.inf
    for block in blocks:
        rf = block.rf
        if block.adc or any(block.gradients):
            gap = np.inf
        elif rf is None or not rf.amplitude:
            gap += block.duration
        else:
            if rf.envelope not in known:
                known[rf.envelope] = _steady_part(rf.envelope)
            seconds, value = known[rf.envelope]
            hertz, axis = abs(rf.amplitude * value), float(rf.phase + np.angle(value))
            if not seconds or abs(rf.offset_hz(larmor_mhz)) > _MOST_OFFSET * hertz:
                gap = np.inf
                continue
            # A rotary echo turns back about the same axis.
            if gap + rf.delay > _LONGEST_GAP_S or abs(np.sin(axis - runs[-1].axis)) > _SAME_AXIS_RAD:
                runs.append(_Lock(block.number, block.number, axis))
            run, gap = runs[-1], block.duration - rf.delay - rf.envelope.duration
            run.last = block.number
            run.seconds += seconds
            run.turns += seconds * hertz
    return runs


def _steady_part(envelope: Envelope) -> tuple[float, complex]:
    """For how long a pulse is steady, and its strongest value then."""
    values = envelope.samples
    lag = max(min(round(_STEADY_S / envelope.raster), len(values) // 2), 1)
    # Each sample is compared with two later ones, since a symmetric pulse passes every value twice.
    first, middle, last = values[:-lag], values[lag // 2 :][: len(values) - lag], values[lag:]
    steady = np.maximum(np.abs(middle - first), np.abs(last - first)) < _STEADY * np.abs(first)
    if not steady.any():
        return 0.0, 0j
    return (steady.sum() + lag) * envelope.raster, complex(first[steady][np.abs(first[steady]).argmax()])
