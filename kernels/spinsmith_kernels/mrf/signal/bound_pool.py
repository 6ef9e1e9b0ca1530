"""The bound pool: protons of large molecules, which give no signal but exchange their Mz with the water's.

RF saturates them by its energy, whatever its flip angle (Graham and Henkelman 1997). Each pool's Mz counts in units
of its own equilibrium. A tissue's `t1` is the observed one, the slower of the two rates at which both pools recover.
"""

import functools

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.mrf.scan.timeline import RfShape
from spinsmith_kernels.mrf.tissues import Tissues

_BOUND_T2 = 12e-6
"""In seconds, as in white matter. It only sets how the absorption falls off resonance."""
_FLAT_HZ = 1000.0
"""The super-Lorentzian line has a pole on resonance. As is usual, it counts as flat within this offset."""
_LEAST_EXCHANGE = 2.5
"""Over 1 / T1. No pair of pools recovers faster than they exchange, so under a T1 of 200 ms the exchange is sped up."""


def exchange_rates(tissues: Tissues) -> FloatArray:
    """The matrix (2, 2, tissues) by which the free and the bound pool's distances from equilibrium change."""
    slow = 1 / tissues.t1
    exchange = (tissues.exchange_rate**4 + (_LEAST_EXCHANGE * slow) ** 4) ** 0.25
    out, back = exchange * tissues.bound_fraction, exchange * (1 - tissues.bound_fraction)
    bound = 1 / tissues.bound_t1 + back
    return np.array([[-slow - out * back / (bound - slow), out], [back, -bound]])


def recoveries(tissues: Tissues, gaps: FloatArray) -> Float32Array:
    """What each gap adds to the identity in the exponential of `exchange_rates`, as (2, 2, gaps, tissues)."""
    rates, slow = exchange_rates(tissues), 1 / tissues.t1
    fast = -np.trace(rates) - slow
    fast_share = ((rates + slow * np.eye(2)[:, :, None]) / (slow - fast)).astype(np.float32)[:, :, None]
    slowly, quickly = (np.expm1(-np.outer(gaps, rate).astype(np.float32)) for rate in (slow, fast))
    found = fast_share * (quickly - slowly)
    found[[0, 1], [0, 1]] += slowly
    return np.asarray(found)


@functools.lru_cache(maxsize=4096)
def absorption(shape: RfShape) -> float:
    """A pulse multiplies the bound pool's Mz by `exp(-absorption * lineshape * amplitude**2)`."""
    samples = shape.samples_hz
    # The square ignores a change of sign, which is no offset.
    turns = np.angle((samples[1:] * samples[:-1].conj()) ** 2) / 2
    offsets = np.abs(np.append(turns, turns[-1:] if len(turns) else 0)) / (2 * np.pi * shape.dt)
    shares = np.interp(offsets, *_line())
    return float(np.pi * shape.dt * shares @ np.abs(2 * np.pi * samples) ** 2)


@functools.cache
def _line() -> tuple[FloatArray, FloatArray]:
    """Offsets in hertz, and the super-Lorentzian line at each over its value on resonance."""
    offsets, cosines = np.geomspace(_FLAT_HZ, 1e5, 64), (np.arange(2000) + 0.5) / 2000
    widths = np.abs(3 * cosines**2 - 1)
    line = np.mean(np.exp(-2 * (2 * np.pi * _BOUND_T2 * offsets[:, None] / widths) ** 2) / widths, axis=1)
    return offsets, line / line[0]
