"""FISP by the extended phase graph in float32, with its adjoint.

In the frame of the RF phase, with `a[k] = F[k]` and `b[k] = conj(F[-k])`, a pulse is a real map of
`(a[k], b[k], Z[k])`. So one loop serves two layouts of 16 lanes: 16 tissues when the RF phase is constant,
and otherwise the real and imaginary parts of 8, with a twist between pulses. Dephasing moves an offset,
and no data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.jit import inlined, kernel
from spinsmith_kernels.lanes import WIDTH, exp, fma, load, splat, store, total
from spinsmith_kernels.mrf.schedule import Schedule

_ROW = 2 * WIDTH
_COS, _SIN, _TR, _TE, _COS_TWIST, _SIN_TWIST = range(6)


def simulate_fisp(
    schedule: Schedule, t1: ArrayLike, t2: ArrayLike, initial_mz: float = -0.95, max_states: int | None = None
) -> NDArray[Any]:
    """Signals (tissues, pulses) at unit m0, in single precision; T1 and T2 are in seconds.

    Each tissue gets as many states as its T2 needs for an error below 1e-5 of m0, unless `max_states` caps
    them. The signal is `(Mx + i My) / i` at each TE, which is real when every RF phase is zero. A receiver
    that follows the RF phase records it times `exp(i phase)`.
    """
    t1, t2 = np.broadcast_arrays(np.ravel(t1).astype(float), np.ravel(t2).astype(float))
    order = np.argsort(t2, kind="stable")
    states = np.minimum(np.ceil(5 * t2 / schedule.tr.min()) + 2, max_states or schedule.pulses)
    phased = bool(schedule.phase.any())
    signals = np.empty((len(t1), schedule.pulses), np.complex64 if phased else np.float32)
    for start in range(0, len(t1), 80):
        chosen = order[start : start + 80]
        parts = PhaseGraph(t1[chosen], t2[chosen], states[chosen], initial_mz).signals(schedule, phased)
        signals[chosen] = (
            (parts[0] + 1j * parts[1]).T * np.exp(-1j * schedule.phase) if phased else parts[0].T
        )
    return signals


@dataclass(frozen=True)
class PhaseGraph:
    """A fixed set of tissues. Each run of 16 takes the most `states` among them, so sort them by T2."""

    t1: FloatArray
    t2: FloatArray
    states: FloatArray
    initial_mz: float

    def signals(self, schedule: Schedule, phased: bool) -> Float32Array:
        """Signals in the frame of the RF phase, as (parts, pulses, tissues): real, and imaginary if `phased`."""
        rates, states = self._blocks(phased)
        out = np.empty((1 + phased, schedule.pulses, rates.shape[0] * _ROW // (1 + phased)), np.float32)
        _forward(_pulse_table(schedule), rates, states, float(self.initial_mz), out)
        return out[:, :, : len(self.t1)]

    def gradient(self, schedule: Schedule, seeds: Float32Array) -> FloatArray:
        """Derivatives of `sum(seeds * signals)` by each pulse's flip, phase and TR, as (3, pulses)."""
        rates, states = self._blocks(len(seeds) == 2)
        padded = np.zeros((*seeds.shape[:2], rates.shape[0] * _ROW // len(seeds)), np.float32)
        padded[:, :, : len(self.t1)] = seeds
        flip, twist, tr = _backward(_pulse_table(schedule), rates, states, float(self.initial_mz), padded)
        return np.array([flip, twist - np.append(twist[1:], 0), tr])

    def _blocks(self, phased: bool) -> tuple[Float32Array, IntArray]:
        width = WIDTH if phased else _ROW
        index = np.minimum(np.arange(-(-len(self.t1) // width) * width), len(self.t1) - 1).reshape(-1, width)
        index = np.tile(index, _ROW // width)
        rates = -1 / np.stack([self.t1[index], self.t2[index]], axis=1)
        return rates.astype(np.float32), self.states[index].max(axis=1).astype(np.int64)


def _pulse_table(schedule: Schedule) -> Float32Array:
    table = np.empty((6, schedule.pulses), np.float32)
    twist = np.diff(schedule.phase, prepend=schedule.phase[0]).astype(np.float32)
    table[_COS], table[_SIN] = np.cos(schedule.flip), np.sin(schedule.flip)
    table[_TR], table[_TE] = schedule.tr, schedule.te
    table[_COS_TWIST], table[_SIN_TWIST] = np.cos(twist), np.sin(twist)
    return table


@inlined
def _aligned(size: int) -> Float32Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + _ROW, np.float32)
    start = -spare.ctypes.data // 4 % _ROW
    return spare[start : start + size]


@inlined
def _twist(states: Float32Array, start: int, count: int, cosine: float, sine: float) -> None:
    cos, sin = splat(cosine), splat(sine)
    for at in range(start, start + count * _ROW, _ROW):
        real, imag = load(states, at), load(states, at + WIDTH)
        store(states, at, cos * real - sin * imag)
        store(states, at + WIDTH, fma(sin, real, cos * imag))


@inlined
def _decays(
    table: Float32Array, rates: Float32Array, block: int, p: int, fresh: bool, out: Float32Array
) -> None:
    """Rows of decay: longitudinal over TR, transverse over TR, and over TE. Runs of equal times reuse them."""
    for row, time, rate in (0, _TR, 0), (1, _TR, 1), (2, _TE, 1):
        if fresh or table[time, p] != out[3 * _ROW + row]:
            out[3 * _ROW + row] = table[time, p]
            for half in 0, WIDTH:
                exponent = splat(table[time, p]) * load(rates, (2 * block + rate) * _ROW + half)
                store(out, row * _ROW + half, exp(exponent))


@inlined
def _evolve(
    table: Float32Array,
    rates: Float32Array,
    block: int,
    most: int,
    initial_mz: float,
    out: Float32Array,
    tape: Float32Array,
    record: bool,
) -> None:
    parts, pulses, tissues = out.shape
    phased = parts == 2
    a, b, z = _aligned((pulses + most) * _ROW), _aligned((pulses + most) * _ROW), _aligned(most * _ROW)
    decay = _aligned(4 * _ROW)
    z[: _ROW // parts] = initial_mz
    for p in range(pulses):
        # Higher states are still empty, or can no longer return in time to be seen.
        count = min(most, p + 1, pulses - p)
        at_a, at_b = (pulses - p) * _ROW, p * _ROW
        _decays(table, rates, block, p, p == 0, decay)
        if phased:
            _twist(a, at_a, count, table[_COS_TWIST, p], -table[_SIN_TWIST, p])
            _twist(b, at_b, count, table[_COS_TWIST, p], table[_SIN_TWIST, p])
        cos, sin, one_half = splat(table[_COS, p]), splat(table[_SIN, p]), splat(0.5)
        keep = one_half * cos - one_half
        for half in range(0, _ROW, WIDTH):
            imaginary = phased and half > 0
            sign = splat(-1.0 if imaginary else 1.0)
            e1, e2 = load(decay, half), load(decay, _ROW + half)
            first = load(a, at_a + half)
            echo = first + fma(keep, first + load(b, at_b + half), sin * load(z, half))
            place = p * tissues + block * _ROW // parts + (pulses * tissues if imaginary else half)
            store(out, place, sign * echo * load(decay, 2 * _ROW + half))
            plane_plane, plane_z = keep * e2, sin * e2
            z_plane, z_z = splat(-0.5) * sin * e1, cos * e1
            for k in range(half, count * _ROW, _ROW):
                plus, minus, stored = load(a, at_a + k), load(b, at_b + k), load(z, k)
                both = plus + minus
                gain = fma(plane_plane, both, plane_z * stored)
                store(a, at_a + k, fma(plus, e2, gain))
                store(b, at_b + k, fma(minus, e2, gain))
                store(z, k, fma(z_plane, both, z_z * stored))
                if record:
                    at = 3 * (p * most * _ROW + k)
                    store(tape, at, one_half * (plus - minus))
                    store(tape, at + WIDTH, fma(cos, one_half * both, sin * stored))
                    store(tape, at + 2 * WIDTH, cos * stored - sin * one_half * both)
            if not imaginary:
                store(z, half, load(z, half) + (splat(1.0) - e1))
            store(a, at_a - _ROW + half, sign * load(b, at_b + _ROW + half))


@kernel
def _forward(
    table: Float32Array, rates: Float32Array, states: IntArray, initial_mz: float, out: Float32Array
) -> None:
    for block in range(len(states)):
        _evolve(table, rates, block, states[block], initial_mz, out, out, False)


@kernel
def _backward(
    table: Float32Array, rates: Float32Array, states: IntArray, initial_mz: float, seeds: Float32Array
) -> FloatArray:
    # Relaxation cannot be undone, so each block is run again onto a tape: (x, y, z) just after each pulse.
    parts, pulses, tissues = seeds.shape
    phased = parts == 2
    gradient, unused = np.zeros((3, pulses)), np.empty_like(seeds)
    tape = _aligned(3 * pulses * states.max() * _ROW)
    for block in range(len(states)):
        most = states[block]
        _evolve(table, rates, block, most, initial_mz, unused, tape, True)
        a, b, z = _aligned((pulses + most) * _ROW), _aligned((pulses + most) * _ROW), _aligned(most * _ROW)
        decay = _aligned(4 * _ROW)
        for p in range(pulses - 1, -1, -1):
            count = min(most, p + 1, pulses - p)
            at_a, at_b = (pulses - p) * _ROW, p * _ROW
            _decays(table, rates, block, p, p == pulses - 1, decay)
            cos, sin, one_half = splat(table[_COS, p]), splat(table[_SIN, p]), splat(0.5)
            by_flip, by_twist, by_tr = splat(0.0), splat(0.0), splat(0.0)
            for half in range(0, _ROW, WIDTH):
                imaginary = phased and half > 0
                sign = splat(-1.0 if imaginary else 1.0)
                e1, e2 = load(decay, half), load(decay, _ROW + half)
                at = at_b + _ROW + half
                store(b, at, fma(sign, load(a, at_a - _ROW + half), load(b, at)))
                place = p * tissues + block * _ROW // parts + (pulses * tissues if imaginary else half)
                seed = sign * load(seeds, place) * load(decay, 2 * _ROW + half)
                by_e1 = splat(0.0) if imaginary else splat(-1.0) * e1 * load(z, half)
                by_e2 = splat(0.0)
                for k in range(half, count * _ROW, _ROW):
                    at = 3 * (p * most * _ROW + k)
                    mx, my, mz = load(tape, at), load(tape, at + WIDTH), load(tape, at + 2 * WIDTH)
                    plus, minus = load(a, at_a + k), load(b, at_b + k)
                    dx, dy, dz = e2 * (plus - minus), e2 * (plus + minus), e1 * load(z, k)
                    by_e1, by_e2 = fma(dz, mz, by_e1), by_e2 + fma(dx, mx, dy * my)
                    dx, dy, seed = dx + seed, dy + seed, splat(0.0)
                    by_flip = by_flip + (dy * mz - dz * my)
                    before = cos * dy - sin * dz
                    store(z, k, fma(sin, dy, cos * dz))
                    store(a, at_a + k, one_half * (before + dx))
                    store(b, at_b + k, one_half * (before - dx))
                    if phased:
                        at = 3 * (p * most * _ROW + (k ^ WIDTH))
                        other_y = cos * load(tape, at + WIDTH) - sin * load(tape, at + 2 * WIDTH)
                        by_twist = fma(sign, fma(before, load(tape, at), dx * other_y), by_twist)
                by_tr = fma(by_e1, load(rates, 2 * block * _ROW + half), by_tr)
                by_tr = fma(by_e2, load(rates, (2 * block + 1) * _ROW + half), by_tr)
            gradient[0, p] += total(by_flip)
            gradient[1, p] += total(by_twist)
            gradient[2, p] += total(by_tr)
            if phased:
                _twist(a, at_a, count, table[_COS_TWIST, p], table[_SIN_TWIST, p])
                _twist(b, at_b, count, table[_COS_TWIST, p], -table[_SIN_TWIST, p])
    return gradient
