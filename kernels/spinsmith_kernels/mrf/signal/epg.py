"""FISP on an ideal slice by the extended phase graph, with its adjoint."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray, aligned_empty, aligned_zeros
from spinsmith_kernels.base.simd import WIDTH
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.signal import epg_kernels
from spinsmith_kernels.mrf.signal.scattered import are_scattered, scattered_families
from spinsmith_kernels.mrf.signal.t1_nodes import families

SPINS = 400
"""The evenly dephased spins by which appendix A of Jordan et al. 2021 defines the cost."""
_DECAY_LENGTHS = 9
"""A state that takes so many T2 to fill takes as long to return. It then adds under 1e-9 of m0."""
_TISSUES_AT_ONCE = 272
"""No power of two, whose rows would share cache sets."""
_INTERPOLATION_ERROR = 2e-6
"""In units of m0: about the rounding of single precision over a train."""


def simulate_fisp(
    schedule: Schedule, t1: ArrayLike, t2: ArrayLike, initial_mz: float = -0.95, max_states: int | None = None
) -> NDArray[Any]:
    """Signals (tissues, pulses) at unit m0, in single precision; T1 and T2 are in seconds.

    Each tissue gets as many states as its T2 needs for an error below 1e-5 of m0, unless `max_states` caps
    them. The signal is `(Mx + i My) / i` at each TE, which is real when every RF phase is zero. A receiver
    that follows the RF phase records it times `exp(i phase)`.
    """
    t1, t2 = np.broadcast_arrays(np.ravel(t1).astype(float), np.ravel(t2).astype(float))
    phased = bool(schedule.phase.any())

    def simulate(t1: FloatArray, t2: FloatArray) -> NDArray[Any]:
        graph = PhaseGraph(t1, t2, states_needed(schedule, t2, max_states), initial_mz)
        return _in_fixed_frame(graph.signals(schedule, phased), schedule)

    signals = np.empty((len(t1), schedule.pulses), np.complex64 if phased else np.float32)
    for family in (
        scattered_families(simulate, t1, t2, _INTERPOLATION_ERROR)
        if are_scattered(t1, t2, _INTERPOLATION_ERROR)
        else families(simulate, t1, t2, _INTERPOLATION_ERROR, _TISSUES_AT_ONCE)
    ):
        signals[family.rows] = family.spread(family.signals)
    return signals


def simulate_spins(
    schedule: Schedule, t1: ArrayLike, t2: ArrayLike, initial_mz: float = -0.95
) -> NDArray[Any]:
    """As `simulate_fisp`, but the mean over 400 spins, in double precision and with no interpolation."""
    t1, t2 = np.broadcast_arrays(np.ravel(t1).astype(float), np.ravel(t2).astype(float))
    order, phased = np.argsort(t2, kind="stable"), bool(schedule.phase.any())
    signals = np.empty((len(t1), schedule.pulses), complex if phased else float)
    for rows in np.split(order, range(_TISSUES_AT_ONCE, len(order), _TISSUES_AT_ONCE)):
        states = np.ceil(_DECAY_LENGTHS * t2[rows] / schedule.tr.min()) + 2
        graph = PhaseGraph(t1[rows], t2[rows], states, initial_mz, SPINS, np.float64)
        signals[rows] = _in_fixed_frame(graph.signals(schedule, phased), schedule)
    return signals


def _in_fixed_frame(parts: NDArray[Any], schedule: Schedule) -> NDArray[Any]:
    """From the result of `PhaseGraph.signals` to (tissues, pulses)."""
    if len(parts) == 1:
        return np.asarray(parts[0].T)
    joined = (parts[0] + 1j * parts[1]).T
    return np.asarray(joined * np.exp(-1j * schedule.phase), joined.dtype)


def states_needed(schedule: Schedule, t2: FloatArray, max_states: int | None) -> FloatArray:
    """For each tissue, the states that it fills in five times its T2."""
    return np.asarray(np.minimum(np.ceil(5 * t2 / schedule.tr.min()) + 2, max_states or schedule.pulses))


def work(states: FloatArray, pulses: int) -> int:
    """The steps of a state in one run of the real graph, for tissues of so many states."""
    states = np.minimum(states, (pulses + 1) // 2)
    return int((states * (pulses + 1 - states)).sum())


class PhaseGraph:
    """A fixed set of tissues. Each vector of them takes the most `states` among them, so sort them by T2.

    With an even number of `spins`, a tissue that needs more than half as many states gets exactly the signal
    of so many evenly dephased spins: their graph closes on itself, as `F[k + spins] = -F[k]`.
    """

    def __init__(
        self,
        t1: FloatArray,
        t2: FloatArray,
        states: FloatArray,
        initial_mz: float,
        spins: int | None = None,
        dtype: type = np.float32,
    ) -> None:
        self._tissues = len(t1)
        self._index = index = np.minimum(np.arange(-(-len(t1) // WIDTH) * WIDTH), len(t1) - 1).reshape(
            -1, WIDTH
        )
        self._rates: NDArray[Any] = (-1 / np.stack([t1[index], t2[index]], axis=1)).astype(dtype)
        self._closed = spins // 2 + 1 if spins else 0
        self._states = np.minimum(states[index].max(axis=1), self._closed or np.inf).astype(np.int64)
        self._initial_mz = float(initial_mz)

    def signals(self, schedule: Schedule, phased: bool, most: IntArray | None = None) -> NDArray[Any]:
        """Signals in the RF's frame as (parts, pulses, tissues): real, and imaginary if `phased`.

        `most` caps the states of each tissue.
        """
        states = self._states if most is None else np.minimum(self._states, most[self._index].max(axis=1))
        out = self._empty(1 + phased, schedule.pulses, len(self._states) * WIDTH)
        forward: Callable[..., None] = (
            epg_kernels.forward if phased or states.min() < 2 else epg_kernels.real_forward
        )
        forward = forward if out.dtype == np.float32 else epg_kernels.double_forward
        forward(*self._arguments(schedule, states, len(out)), out)
        return out[:, :, : self._tissues]

    def gradient(self, schedule: Schedule, cotangents: Float32Array) -> FloatArray:
        """Derivatives of `sum(cotangents * signals)` by each pulse's flip, phase and TR, as (3, pulses), in float32."""
        cotangents = (
            np.pad(cotangents, [(0, 0), (0, 0), (0, -self._tissues % WIDTH)])
            if self._tissues % WIDTH
            else cotangents
        )
        tape = aligned_empty(3 * len(cotangents) * schedule.pulses, int(self._states.max()), WIDTH)
        sums, given = aligned_zeros(3, schedule.pulses, WIDTH), np.ascontiguousarray(cotangents, np.float32)
        epg_kernels.backward(*self._arguments(schedule, self._states, len(given)), given, tape, sums)
        flip, twist, tr = sums @ np.ones(WIDTH)
        return np.array([flip, twist - np.append(twist[1:], 0), tr])

    def _arguments(
        self, schedule: Schedule, states: IntArray, parts: int
    ) -> tuple[NDArray[Any], NDArray[Any], IntArray, int, float, NDArray[Any], NDArray[Any]]:
        """Those with which all the kernels begin."""
        pulses, columns = schedule.pulses, [schedule.flip, schedule.phase, schedule.tr, schedule.te]
        table = np.empty((6, pulses))
        epg_kernels.fill_table(np.array(columns, float), table)
        decays = self._empty(pulses, 3, WIDTH)
        room = self._empty(3, parts * (pulses + int(states.max()) + 2), WIDTH)
        return table.astype(room.dtype), self._rates, states, self._closed, self._initial_mz, decays, room

    def _empty(self, *shape: int) -> NDArray[Any]:
        return aligned_empty(*shape[:-1], shape[-1] * self._rates.itemsize // 4).view(self._rates.dtype)
