"""FISP by the extended phase graph in float32, with its adjoint.

In the frame of the RF phase, with `a[k] = F[k]` and `b[k] = conj(F[-k])`, a pulse is a real map of
`(a[k], b[k], Z[k])`. So at zero phase the graph is real, and otherwise the same loop runs on the real and on
the imaginary part, with a twist between pulses. Eight tissues share the vector lanes. Dephasing moves an
offset, and no data.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import inlined, kernel
from spinsmith_kernels.base.simd import WIDTH, Lanes, aligned, exp, fma, load, splat, store, total
from spinsmith_kernels.mrf.signal.schedule import Schedule

_COS, _SIN, _TR, _TE, _COS_TWIST, _SIN_TWIST = range(6)
_TISSUES_AT_ONCE = 264  # No power of two, whose rows would share cache sets.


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
    states = states_needed(schedule, t2, max_states)
    phased = bool(schedule.phase.any())
    signals = np.empty((len(t1), schedule.pulses), np.complex64 if phased else np.float32)
    for start in range(0, len(t1), _TISSUES_AT_ONCE):
        chosen = order[start : start + _TISSUES_AT_ONCE]
        parts = PhaseGraph(t1[chosen], t2[chosen], states[chosen], initial_mz).signals(schedule, phased)
        in_rf_frame = np.ascontiguousarray((parts[0] + 1j * parts[1] if phased else parts[0]).T)
        signals[chosen] = in_rf_frame * np.exp(-1j * schedule.phase) if phased else in_rf_frame
    return signals


def states_needed(schedule: Schedule, t2: FloatArray, max_states: int | None) -> FloatArray:
    """For each tissue, the states that it fills in five times its T2."""
    return np.asarray(np.minimum(np.ceil(5 * t2 / schedule.tr.min()) + 2, max_states or schedule.pulses))


class PhaseGraph:
    """A fixed set of tissues. Each run of eight takes the most `states` among them, so sort them by T2.

    With an even number of `spins`, a tissue that needs more than half as many states gets exactly the signal
    of so many evenly dephased spins: their graph closes on itself, as `F[k + spins] = -F[k]`.
    """

    def __init__(
        self, t1: FloatArray, t2: FloatArray, states: FloatArray, initial_mz: float, spins: int | None = None
    ) -> None:
        self._tissues = len(t1)
        index = np.minimum(np.arange(-(-len(t1) // WIDTH) * WIDTH), len(t1) - 1).reshape(-1, WIDTH)
        self._rates = (-1 / np.stack([t1[index], t2[index]], axis=1)).astype(np.float32)
        self._closed = spins // 2 + 1 if spins else 0
        self._states = np.minimum(states[index].max(axis=1), self._closed or np.inf).astype(np.int64)
        self._initial_mz = float(initial_mz)

    def signals(self, schedule: Schedule, phased: bool, most: IntArray | None = None) -> Float32Array:
        """Signals in the RF's frame as (parts, pulses, tissues): real, and imaginary if `phased`.

        `most` caps the states of each run of eight.
        """
        states = self._states if most is None else np.minimum(self._states, most)
        out = np.empty((1 + phased, schedule.pulses, len(self._states) * WIDTH), np.float32)
        _forward(_pulse_table(schedule), self._rates, states, self._closed, self._initial_mz, out)
        return out[:, :, : self._tissues]

    def gradient(self, schedule: Schedule, seeds: Float32Array) -> FloatArray:
        """Derivatives of `sum(seeds * signals)` by each pulse's flip, phase and TR, as (3, pulses)."""
        seeds = (
            np.pad(seeds, [(0, 0), (0, 0), (0, -self._tissues % WIDTH)]) if self._tissues % WIDTH else seeds
        )
        flip, twist, tr = _backward(
            _pulse_table(schedule),
            self._rates,
            self._states,
            self._closed,
            self._initial_mz,
            np.ascontiguousarray(seeds, np.float32),
        )
        return np.array([flip, twist - np.append(twist[1:], 0), tr])

    def work(self, pulses: int) -> int:
        """The number of vector steps in one run of the real graph."""
        states = np.minimum(self._states, (pulses + 1) // 2)
        return int((states * (pulses + 1 - states)).sum())


def _pulse_table(schedule: Schedule) -> Float32Array:
    table = np.empty((6, schedule.pulses), np.float32)
    twist = np.diff(schedule.phase, prepend=schedule.phase[0]).astype(np.float32)
    table[_COS], table[_SIN] = np.cos(schedule.flip), np.sin(schedule.flip)
    table[_TR], table[_TE] = schedule.tr, schedule.te
    table[_COS_TWIST], table[_SIN_TWIST] = np.cos(twist), np.sin(twist)
    return table


@inlined
def _twist(states: Float32Array, start: int, size: int, span: int, cos: Lanes, sin: Lanes) -> None:
    for at in range(start, start + span, WIDTH):
        real, imag = load(states, at), load(states, at + size)
        store(states, at, cos * real - sin * imag)
        store(states, at + size, fma(sin, real, cos * imag))


@inlined
def _fill_decays(table: Float32Array, rates: Float32Array, block: int, decays: Float32Array) -> None:
    """For each pulse: longitudinal decay over TR, and transverse decay over TR and over TE."""
    for row, time, rate in (0, _TR, 0), (1, _TR, 1), (2, _TE, 1):
        per_second, decay, last = load(rates, (2 * block + rate) * WIDTH), splat(0.0), -1.0
        for p in range(table.shape[1]):
            if table[time, p] != last:
                decay, last = exp(splat(table[time, p]) * per_second), table[time, p]
            store(decays, (3 * p + row) * WIDTH, decay)


@inlined
def _evolve(
    table: Float32Array,
    decays: Float32Array,
    most: int,
    closed: bool,
    initial_mz: float,
    parts: int,
    out: Float32Array,
    block: int,
    record: bool,
) -> int:
    """Run one block, and write its signals to `out`; or, to `record`, (x, y, z) after every pulse."""
    pulses = table.shape[1]
    size = (pulses + most + 1) * WIDTH
    a, b, z = aligned(parts * size), aligned(parts * size), aligned(parts * most * WIDTH)
    a[:], b[:], z[:] = 0, 0, 0
    z[:WIDTH] = initial_mz
    taped, half = 0, splat(0.5)
    for p in range(pulses):
        # Higher states are still empty, or can no longer return in time to be seen.
        span = min(most, p + 1, pulses - p) * WIDTH
        if parts == 2:
            cos, sin = splat(table[_COS_TWIST, p]), splat(table[_SIN_TWIST, p])
            _twist(a, (pulses - p) * WIDTH, size, span, cos, splat(0.0) - sin)
            _twist(b, p * WIDTH, size, span, cos, sin)
        cos, sin = splat(table[_COS, p]), splat(table[_SIN, p])
        e1, e2, keep = load(decays, 3 * p * WIDTH), load(decays, (3 * p + 1) * WIDTH), half * cos - half
        plane_plane, plane_z, z_plane, z_z = keep * e2, sin * e2, splat(-0.5) * sin * e1, cos * e1
        for part in range(parts):
            at_a, at_b, at_z = (
                part * size + (pulses - p) * WIDTH,
                part * size + p * WIDTH,
                part * most * WIDTH,
            )
            conjugate = splat(1 - 2 * part)
            if not record:
                echo = load(a, at_a) + fma(keep, load(a, at_a) + load(b, at_b), sin * load(z, at_z))
                place = (part * pulses + p) * out.shape[-1] + block * WIDTH
                store(out, place, conjugate * echo * load(decays, (3 * p + 2) * WIDTH))
            for k in range(0, span, WIDTH):
                plus, minus, stored = load(a, at_a + k), load(b, at_b + k), load(z, at_z + k)
                both = plus + minus
                gain = fma(plane_plane, both, plane_z * stored)
                store(a, at_a + k, fma(plus, e2, gain))
                store(b, at_b + k, fma(minus, e2, gain))
                store(z, at_z + k, fma(z_plane, both, z_z * stored))
                if record:
                    store(out, taped + 3 * k, half * (plus - minus))
                    store(out, taped + 3 * k + WIDTH, fma(half * cos, both, sin * stored))
                    store(out, taped + 3 * k + 2 * WIDTH, cos * stored - half * sin * both)
            taped += 3 * span
            store(a, at_a - WIDTH, conjugate * load(b, at_b + WIDTH))
            if closed:
                store(b, at_b + most * WIDTH, splat(2 * part - 1) * load(a, at_a + (most - 2) * WIDTH))
        store(z, 0, load(z, 0) + (splat(1.0) - e1))
    return taped


@kernel
def _forward(
    table: Float32Array,
    rates: Float32Array,
    states: IntArray,
    closed: int,
    initial_mz: float,
    out: Float32Array,
) -> None:
    decays = aligned(3 * table.shape[1] * WIDTH)
    for block in range(len(states)):
        _fill_decays(table, rates, block, decays)
        _evolve(
            table, decays, states[block], states[block] == closed, initial_mz, len(out), out, block, False
        )


@kernel
def _backward(
    table: Float32Array,
    rates: Float32Array,
    states: IntArray,
    closed: int,
    initial_mz: float,
    seeds: Float32Array,
) -> FloatArray:
    # Relaxation cannot be undone, so each block is run again onto a tape.
    parts, pulses, tissues = seeds.shape
    tape, decays = aligned(3 * parts * pulses * states.max() * WIDTH), aligned(3 * pulses * WIDTH)
    sums, half = np.zeros((3, pulses, WIDTH), np.float32), splat(0.5)
    for block in range(len(states)):
        most = states[block]
        _fill_decays(table, rates, block, decays)
        taped = _evolve(table, decays, most, most == closed, initial_mz, parts, tape, block, True)
        size = (pulses + most + 1) * WIDTH
        a, b, z = aligned(parts * size), aligned(parts * size), aligned(parts * most * WIDTH)
        a[:], b[:], z[:] = 0, 0, 0
        for p in range(pulses - 1, -1, -1):
            span = min(most, p + 1, pulses - p) * WIDTH
            taped -= 3 * parts * span
            cos, sin = splat(table[_COS, p]), splat(table[_SIN, p])
            e1, e2 = load(decays, 3 * p * WIDTH), load(decays, (3 * p + 1) * WIDTH)
            by_flip, by_e1, by_e2 = load(sums, p * WIDTH), splat(-1.0) * e1 * load(z, 0), splat(0.0)
            for part in range(parts):
                at_a, at_b = part * size + (pulses - p) * WIDTH, part * size + p * WIDTH
                at_z, at_tape, conjugate = part * most * WIDTH, taped + 3 * part * span, splat(1 - 2 * part)
                store(b, at_b + WIDTH, fma(conjugate, load(a, at_a - WIDTH), load(b, at_b + WIDTH)))
                if most == closed:
                    at = at_a + (most - 2) * WIDTH
                    store(a, at, load(a, at) - conjugate * load(b, at_b + most * WIDTH))
                seed = load(seeds, (part * pulses + p) * tissues + block * WIDTH)
                seed = conjugate * seed * load(decays, (3 * p + 2) * WIDTH)
                for k in range(0, span, WIDTH):
                    at = at_tape + 3 * k
                    mx, my, mz = load(tape, at), load(tape, at + WIDTH), load(tape, at + 2 * WIDTH)
                    plus, minus = load(a, at_a + k), load(b, at_b + k)
                    dx, dy, dz = e2 * (plus - minus), e2 * (plus + minus), e1 * load(z, at_z + k)
                    by_e1, by_e2 = fma(dz, mz, by_e1), by_e2 + fma(dx, mx, dy * my)
                    dx, dy, seed = dx + seed, dy + seed, splat(0.0)
                    by_flip = by_flip + (dy * mz - dz * my)
                    before = half * cos * dy - half * sin * dz
                    store(z, at_z + k, fma(sin, dy, cos * dz))
                    store(a, at_a + k, fma(half, dx, before))
                    store(b, at_b + k, before - half * dx)
            store(sums, p * WIDTH, by_flip)
            at = (2 * pulses + p) * WIDTH
            by_tr = fma(by_e1, load(rates, 2 * block * WIDTH), by_e2 * load(rates, (2 * block + 1) * WIDTH))
            store(sums, at, load(sums, at) + by_tr)
            if parts == 2:
                by_twist = load(sums, (pulses + p) * WIDTH)
                for part in range(2):
                    at_a, at_b = part * size + (pulses - p) * WIDTH, part * size + p * WIDTH
                    for k in range(0, span, WIDTH):
                        at = taped + 3 * ((1 - part) * span + k)
                        x, y = load(tape, at), cos * load(tape, at + WIDTH) - sin * load(tape, at + 2 * WIDTH)
                        turn = load(a, at_a + k) * (y + x) - load(b, at_b + k) * (y - x)
                        by_twist = fma(splat(1 - 2 * part), turn, by_twist)
                store(sums, (pulses + p) * WIDTH, by_twist)
                cos, sin = splat(table[_COS_TWIST, p]), splat(table[_SIN_TWIST, p])
                _twist(a, (pulses - p) * WIDTH, size, span, cos, sin)
                _twist(b, p * WIDTH, size, span, cos, splat(0.0) - sin)
    gradient = np.empty((3, pulses))
    for row in range(3):
        for p in range(pulses):
            gradient[row, p] = total(load(sums, (row * pulses + p) * WIDTH))
    return gradient
