"""Hot loops of the phase graph, and its adjoint.

In the frame of the RF phase, with `a[k] = F[k]` and `b[k] = conj(F[-k])`, a pulse is a real map of
`(a[k], b[k], Z[k])`. So at zero phase the graph is real, and otherwise the same loop runs on the real and on
the imaginary part, with a twist (the step in RF phase) between pulses. A block of tissues shares the vector lanes.
Dephasing moves an offset, and no data. `rates` (blocks, 2, lanes) are -1 / T1 and -1 / T2. A block whose `states`
equal `closed` closes on itself. The kernels make no arrays, which takes long to compile: they are given `decays`
(pulses, 3, lanes), and `room` (3, parts * (pulses + states + 2), lanes) for a, b and Z.
"""

import math

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.simd import (
    WIDTH,
    Floats,
    Lanes,
    absolute,
    broadcast,
    exp,
    fma,
    item,
    largest,
    load,
    prefetch,
    splat,
    store,
)

_COS, _SIN, _TR, _TE, _COS_TWIST, _SIN_TWIST = range(6)
_AHEAD = 8
"""In pulses: so long before a signal is written, its place is fetched. A store that waits holds up all later ones."""


@lean_kernel
def fill_table(columns: FloatArray, table: FloatArray) -> None:
    """Write the other kernels' `table` (6, pulses), from the rows flip, phase, TR and TE."""
    for p in range(columns.shape[1]):
        flip, twist = columns[0, p], columns[1, p] - columns[1, p - (p > 0)]
        table[_COS, p], table[_SIN, p] = math.cos(flip), math.sin(flip)
        table[_TR, p], table[_TE, p] = columns[2, p], columns[3, p]
        table[_COS_TWIST, p], table[_SIN_TWIST, p] = (
            (math.cos(twist), math.sin(twist)) if twist else (1.0, 0.0)
        )


@lean_kernel
def _twist(states: Floats, start: int, size: int, span: int, cos: Lanes, sin: Lanes) -> None:
    for at in range(start, start + span, WIDTH):
        real, imag = load(states, at), load(states, at + size)
        store(states, at, cos * real - sin * imag)
        store(states, at + size, fma(sin, real, cos * imag))


@lean_kernel
def _fill_decays(table: Float32Array, rates: Float32Array, block: int, decays: Float32Array) -> None:
    """For each pulse: longitudinal decay over TR, and transverse decay over TR and over TE.

    What `decays` holds of the block before stays, if its rates were the same.
    """
    pulses = table.shape[1]
    for row, time, rate in (0, _TR, 0), (1, _TR, 1), (2, _TE, 1):
        per_second, decay, last = load(rates, (2 * block + rate) * WIDTH), splat(0.0), -1.0
        if block and not largest(absolute(per_second - load(rates, (2 * block - 2 + rate) * WIDTH))):
            continue
        for p in range(pulses):
            if time == _TR or item(table, time * pulses + p) != last:
                last = item(table, time * pulses + p)
                decay = exp(splat(last) * per_second)
            store(decays, (3 * p + row) * WIDTH, decay)


@lean_kernel
def _clear(states: Floats, stop: int) -> None:
    zero = broadcast(load(states, 0), 0.0)
    for at in range(0, stop, WIDTH):
        store(states, at, zero)


@lean_kernel
def _least(a: int, b: int, c: int) -> int:
    """Python's `min` takes far longer to compile."""
    a = b if b < a else a
    return c if c < a else a


@lean_kernel
def _evolve(
    table: Floats,
    decays: Floats,
    room: Floats,
    most: int,
    closed: bool,
    initial_mz: float,
    parts: int,
    out: Floats,
    block: int,
) -> int:
    """Run one block, and write its signals to `out`; or, with a `block` below zero, (x, y, z) after every pulse.

    The arrays are of one precision.
    """
    pulses, a, b, z, record = table.shape[1], room[0], room[1], room[2], block < 0
    size, taped, half = (pulses + most + 1) * WIDTH, 0, broadcast(load(decays, 0), 0.5)
    for each in a, b, z:
        _clear(each, parts * size)
    store(z, 0, broadcast(half, initial_mz))
    for p in range(pulses):
        # Higher states are still empty, or can no longer return in time to be seen.
        span = _least(most, p + 1, pulses - p) * WIDTH
        if parts == 2:
            cos, sin = broadcast(half, table[_COS_TWIST, p]), broadcast(half, table[_SIN_TWIST, p])
            _twist(a, (pulses - p) * WIDTH, size, span, cos, broadcast(half, 0.0) - sin)
            _twist(b, p * WIDTH, size, span, cos, sin)
        cos, sin = broadcast(half, table[_COS, p]), broadcast(half, table[_SIN, p])
        e1, e2, keep = load(decays, 3 * p * WIDTH), load(decays, (3 * p + 1) * WIDTH), half * cos - half
        plane_plane, plane_z, z_plane, z_z = keep * e2, sin * e2, broadcast(half, -0.5) * sin * e1, cos * e1
        for part in range(parts):
            at_a = part * size + (pulses - p) * WIDTH
            at_b = part * size + p * WIDTH
            at_z = part * most * WIDTH
            conjugate = broadcast(half, 1 - 2 * part)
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
                store(
                    b, at_b + most * WIDTH, broadcast(half, 2 * part - 1) * load(a, at_a + (most - 2) * WIDTH)
                )
        store(z, 0, load(z, 0) + (broadcast(half, 1.0) - e1))
    return taped


@lean_kernel
def forward(
    table: Float32Array,
    rates: Float32Array,
    states: IntArray,
    closed: int,
    initial_mz: float,
    decays: Float32Array,
    room: Float32Array,
    out: Float32Array,
) -> None:
    """Write the signals to `out` (parts, pulses, tissues)."""
    for block in range(len(states)):
        _fill_decays(table, rates, block, decays)
        _evolve(table, decays, room, states[block], states[block] == closed, initial_mz, len(out), out, block)


@lean_kernel
def double_forward(
    table: FloatArray,
    rates: FloatArray,
    states: IntArray,
    closed: int,
    initial_mz: float,
    decays: FloatArray,
    room: FloatArray,
    out: FloatArray,
) -> None:
    """As `forward`, in double precision."""
    for block in range(len(states)):
        for row, time, rate in (0, _TR, 0), (1, _TR, 1), (2, _TE, 1):
            own = rates[block, rate]
            for p in range(table.shape[1]):
                for lane in range(WIDTH):  # Neighbours often repeat a time or a rate.
                    if p and table[time, p] == table[time, p - 1]:
                        decays[p, row, lane] = decays[p - 1, row, lane]
                    elif lane and own[lane] == own[lane - 1]:
                        decays[p, row, lane] = decays[p, row, lane - 1]
                    else:
                        decays[p, row, lane] = math.exp(table[time, p] * own[lane])
        _evolve(table, decays, room, states[block], states[block] == closed, initial_mz, len(out), out, block)


@lean_kernel
def real_forward(
    table: Float32Array,
    rates: Float32Array,
    states: IntArray,
    closed: int,
    initial_mz: float,
    decays: Float32Array,
    room: Float32Array,
    out: Float32Array,
) -> None:
    """As `forward` at zero phase, for two states or more, and a third faster.

    One pass over the states plays two pulses, the second a state behind the first. It also applies the first one's
    transverse decay.
    """
    pulses, columns, half, one = table.shape[1], out.shape[2], splat(0.5), splat(1.0)
    a, b, z = room[0], room[1], room[2]
    for block in range(len(states)):
        most = states[block]
        _fill_decays(table, rates, block, decays)
        for each, stop in (a[pulses:], most + 2), (b, pulses + most + 2), (z, most):
            _clear(each, stop * WIDTH)
        store(z, 0, splat(initial_mz))
        for p in range(0, pulses, 2):
            at_a = (pulses - p) * WIDTH
            at_b = p * WIDTH
            at = 3 * p * WIDTH
            place = p * columns + block * WIDTH
            prefetch(out, place + _AHEAD * columns)
            prefetch(out, place + (_AHEAD + 1) * columns)
            cos, sin = splat(item(table, _COS * pulses + p)), splat(item(table, _SIN * pulses + p))
            plus, stored = load(a, at_a), load(z, 0)
            behind = fma(cos, plus, sin * stored)
            store(out, place, behind * load(decays, at + 2 * WIDTH))
            if p + 1 == pulses:
                break
            e1, e2 = load(decays, at), load(decays, at + WIDTH)
            keep, z_plane, z_z = half * cos - half, splat(-0.5) * sin * e1, cos * e1
            first = fma(z_plane, plus + plus, fma(z_z, stored, one - e1))
            plus, minus, stored = load(a, at_a + WIDTH), load(b, at_b + WIDTH), load(z, WIDTH)
            gain = fma(keep, plus + minus, sin * stored)
            ahead, held, minus = plus + gain, fma(z_plane, plus + minus, z_z * stored), e2 * (minus + gain)

            cos, sine = splat(item(table, _COS * pulses + p + 1)), splat(item(table, _SIN * pulses + p + 1))
            next_e1, next_e2 = load(decays, at + 3 * WIDTH), load(decays, at + 4 * WIDTH)
            echo = fma(cos, minus, sine * first)
            store(out, place + columns, echo * load(decays, at + 5 * WIDTH))
            store(a, at_a - WIDTH, next_e2 * echo)
            store(z, 0, fma(next_e1, cos * first - sine * minus, one - next_e1))
            decay = e2 * next_e2
            plane_plane, plane_z = (half * cos - half) * decay, sine * next_e2
            next_z_plane, next_z_z = splat(-0.5) * sine * next_e1 * e2, cos * next_e1

            # Higher states are still empty, or can no longer return in time to be seen.
            span, k = _least(most, p + 2, pulses - p) * WIDTH, 2 * WIDTH
            while k < span:
                plus, minus, stored = load(a, at_a + k), load(b, at_b + k), load(z, k)
                both = plus + minus
                gain = fma(keep, both, sin * stored)
                plus, minus, stored = plus + gain, minus + gain, fma(z_plane, both, z_z * stored)
                both = behind + minus
                gain = fma(plane_plane, both, plane_z * held)
                store(a, at_a + k - 2 * WIDTH, fma(behind, decay, gain))
                store(b, at_b + k, fma(minus, decay, gain))
                store(z, k - WIDTH, fma(next_z_plane, both, next_z_z * held))
                behind, ahead, held, k = ahead, plus, stored, k + WIDTH
            minus = splat(-1.0 if span == closed * WIDTH else 0.0) * behind
            gain = fma(plane_plane, behind + minus, plane_z * held)
            store(a, at_a + span - 2 * WIDTH, fma(behind, decay, gain))
            store(b, at_b + span, fma(minus, decay, gain))
            store(z, span - WIDTH, fma(next_z_plane, behind + minus, next_z_z * held))
            store(a, at_a - 2 * WIDTH, load(b, at_b + 2 * WIDTH))
            if most == closed:
                store(b, at_b + (most + 1) * WIDTH, splat(-1.0) * load(a, at_a + (most - 3) * WIDTH))


@lean_kernel
def backward(
    table: Float32Array,
    rates: Float32Array,
    states: IntArray,
    closed: int,
    initial_mz: float,
    decays: Float32Array,
    room: Float32Array,
    cotangents: Float32Array,
    tape: Float32Array,
    sums: Float32Array,
) -> None:
    """Add to `sums` (3, pulses, lanes) the derivatives of `sum(cotangents * signals)` by flip, twist and TR.

    Relaxation cannot be undone, so each block is run again onto a `tape` (3 * parts * pulses, states, lanes).
    """
    (parts, pulses, tissues), a, b, z, half = cotangents.shape, room[0], room[1], room[2], splat(0.5)
    for block in range(len(states)):
        most = states[block]
        _fill_decays(table, rates, block, decays)
        taped = _evolve(table, decays, room, most, most == closed, initial_mz, parts, tape, -1 - block)
        size = (pulses + most + 1) * WIDTH
        for each in a, b, z:
            _clear(each, parts * size)
        for p in range(pulses - 1, -1, -1):
            span = _least(most, p + 1, pulses - p) * WIDTH
            taped -= 3 * parts * span
            cos, sin = splat(table[_COS, p]), splat(table[_SIN, p])
            e1, e2 = load(decays, 3 * p * WIDTH), load(decays, (3 * p + 1) * WIDTH)
            grad_flip, grad_e1, grad_e2 = load(sums, p * WIDTH), splat(-1.0) * e1 * load(z, 0), splat(0.0)
            for part in range(parts):
                at_a, at_b = part * size + (pulses - p) * WIDTH, part * size + p * WIDTH
                at_z, at_tape, conjugate = part * most * WIDTH, taped + 3 * part * span, splat(1 - 2 * part)
                store(b, at_b + WIDTH, fma(conjugate, load(a, at_a - WIDTH), load(b, at_b + WIDTH)))
                if most == closed:
                    at = at_a + (most - 2) * WIDTH
                    store(a, at, load(a, at) - conjugate * load(b, at_b + most * WIDTH))
                cotangent = load(cotangents, (part * pulses + p) * tissues + block * WIDTH)
                cotangent = conjugate * cotangent * load(decays, (3 * p + 2) * WIDTH)
                for k in range(0, span, WIDTH):
                    at = at_tape + 3 * k
                    mx, my, mz = load(tape, at), load(tape, at + WIDTH), load(tape, at + 2 * WIDTH)
                    plus, minus = load(a, at_a + k), load(b, at_b + k)
                    dx, dy, dz = e2 * (plus - minus), e2 * (plus + minus), e1 * load(z, at_z + k)
                    grad_e1, grad_e2 = fma(dz, mz, grad_e1), grad_e2 + fma(dx, mx, dy * my)
                    dx, dy, cotangent = dx + cotangent, dy + cotangent, splat(0.0)
                    grad_flip = grad_flip + (dy * mz - dz * my)
                    before = half * cos * dy - half * sin * dz
                    store(z, at_z + k, fma(sin, dy, cos * dz))
                    store(a, at_a + k, fma(half, dx, before))
                    store(b, at_b + k, before - half * dx)
            store(sums, p * WIDTH, grad_flip)
            at = (2 * pulses + p) * WIDTH
            grad_tr = fma(
                grad_e1, load(rates, 2 * block * WIDTH), grad_e2 * load(rates, (2 * block + 1) * WIDTH)
            )
            store(sums, at, load(sums, at) + grad_tr)
            if parts == 2:
                grad_twist = load(sums, (pulses + p) * WIDTH)
                for part in range(2):
                    at_a, at_b = part * size + (pulses - p) * WIDTH, part * size + p * WIDTH
                    for k in range(0, span, WIDTH):
                        at = taped + 3 * ((1 - part) * span + k)
                        x, y = load(tape, at), cos * load(tape, at + WIDTH) - sin * load(tape, at + 2 * WIDTH)
                        turn = load(a, at_a + k) * (y + x) - load(b, at_b + k) * (y - x)
                        grad_twist = fma(splat(1 - 2 * part), turn, grad_twist)
                store(sums, (pulses + p) * WIDTH, grad_twist)
                cos, sin = splat(table[_COS_TWIST, p]), splat(table[_SIN_TWIST, p])
                _twist(a, (pulses - p) * WIDTH, size, span, cos, sin)
                _twist(b, p * WIDTH, size, span, cos, splat(0.0) - sin)
