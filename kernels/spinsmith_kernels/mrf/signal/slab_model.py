"""The signal model: Bloch spins through the slice, under every pulse and gradient of a timeline.

It leaves out off-resonance between pulses, flow, diffusion and eddy currents.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.scan.timeline import RESET, Timeline
from spinsmith_kernels.mrf.signal import slab_kernels
from spinsmith_kernels.mrf.signal.bound_pool import exchange_rates, recoveries
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.slab import CHUNK, Slab, rotation_tables
from spinsmith_kernels.mrf.signal.slab_kernels import TERMS
from spinsmith_kernels.mrf.signal.steps import Steps, steps_of
from spinsmith_kernels.mrf.tissues import Tissues

_DECAY_LENGTHS = 5
"""Evenly spaced spins rephase once the gradients have wound a cycle between neighbours. There are enough of them
for that to take so many T2."""
_MOST_SPINS = 4096
"""Fluid would ask for more. The false echo that is left is about 1e-3 of its m0."""
_CRUSHERS = 3
"""A pattern that is stored along z can meet several crushers, however short T2 is."""
_TISSUES_AT_ONCE = 480
_SLOPES = chebyshev.chebder(np.eye(2 * TERMS))


class SlabModel(SignalModel):
    """The signals of a timeline, and their derivatives by its events.

    Each tissue gets the spins that its T2 needs, up to `most_spins`, unless `spins` has a number for each. `steps` may
    be those of a timeline that differs in waits, amplitudes and phases alone. Real pulses of zero phase act alike on
    both sides of the slice's centre: with `mirrored`, one side is simulated, and the signals are real.
    """

    def __init__(
        self,
        timeline: Timeline,
        spins: IntArray | None = None,
        steps: Steps | None = None,
        mirrored: bool = False,
        most_spins: int = _MOST_SPINS,
    ) -> None:
        self.timeline, self._spins, self._mirrored, self._most_spins = timeline, spins, mirrored, most_spins
        self.steps = steps = steps or steps_of(timeline)
        starts = np.cumsum(timeline.wait + timeline.lengths) - timeline.lengths
        self._times = np.append(0, starts[steps.event[1:]] + steps.offset[1:])
        self._gaps = np.diff(self._times, prepend=0)
        self._delays = starts[steps.sample_event] - self._times[steps.sample_step]
        self._pulsed = steps.piece < len(steps.pieces)
        self._amplitudes = np.where(self._pulsed, timeline.amplitude[steps.event], 0)
        self._in_slab = np.isin(timeline.action[steps.event], timeline.slab_shapes)
        self._resets = 1 + np.flatnonzero(timeline.action[steps.event[1:]] == RESET)

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        """A perfect slice that is tipped by 90 degrees gives 1."""
        signals = np.empty((len(tissues), self.timeline.frames), np.complex64)

        def fill(group: tuple[IntArray, float, Slab]) -> None:
            chosen, b1, slab = group
            own = tissues[chosen]
            sums = np.zeros((self.timeline.frames, len(chosen), 2), np.float32)
            for arguments in self._chunks(own, b1, slab, slopes=False):
                slab_kernels.add_samples(*arguments, sums)
            signals[chosen] = (sums.view(np.complex64)[..., 0] * self._reception(own.t2)).T

        spread(fill, sorted(self._groups(tissues, slab_kernels.GROUP), key=lambda group: -group[2].spins))
        return signals.real if self._mirrored else signals

    def gradient(self, tissues: Tissues, signals: NDArray[Any], cotangents: NDArray[Any]) -> FloatArray:
        """Derivatives (3, events) of `Re sum(conj(cotangents) * signals)` by each amplitude, phase and wait."""
        steps, events = self.steps, len(self.timeline.wait)
        found = np.zeros((3, len(steps.event)))
        for chosen, b1, slab in self._groups(tissues, _TISSUES_AT_ONCE):
            own = tissues[chosen]
            rates = np.column_stack([*-exchange_rates(own).reshape(4, -1), 1 / own.t2, own.lineshape])
            received = np.ascontiguousarray(
                cotangents[chosen].T * self._reception(own.t2).conj(), np.complex64
            )
            pairs = received[..., None].view(np.float32)
            for arguments in self._chunks(own, b1, slab, slopes=True):
                part = slab_kernels.step_gradients(*arguments, rates.astype(np.float32), pairs)
                found += part[:3]
                found[0] += part[3] * 2 * b1**2 * self._amplitudes * steps.absorptions
        products = cotangents.conj() * signals
        grad_delay = -(products.real / tissues.t2[:, None]).sum(axis=0)
        grad_time = found[2] - np.append(found[2, 1:], 0)
        grad_time -= np.bincount(steps.sample_step, grad_delay, len(grad_time))
        amplitude, phase = (np.bincount(steps.event, row * self._pulsed, events) for row in found[:2])
        start = np.bincount(steps.event[1:], grad_time[1:], events)
        phase[steps.sample_event] = products.imag.sum(axis=0)
        start[steps.sample_event] = grad_delay
        return np.array([amplitude, phase, np.cumsum(start[::-1])[::-1]])

    def _groups(self, tissues: Tissues, most: int) -> Iterator[tuple[IntArray, float, Slab]]:
        """The tissues that share their B1, their place in a slab and their spins."""
        reach, taper = self.steps.extent
        spins = (
            self._spins_for(tissues.t2, reach * (2 - self._mirrored)) if self._spins is None else self._spins
        )
        alike = zip(tissues.b1.tolist(), tissues.slab_profile.tolist(), spins.tolist(), strict=True)
        for b1, profile, count in sorted(set(alike)):
            group = np.flatnonzero((tissues.b1 == b1) & (tissues.slab_profile == profile) & (spins == count))
            for chosen in np.split(group, range(most, len(group), most)):
                yield chosen, b1, Slab(count, reach, taper, tuple(self.timeline.voxel), self._mirrored)

    def _spins_for(self, t2: FloatArray, depth: float) -> IntArray:
        """How many spins each T2 needs through this depth: a power of two, so that many tissues share them."""
        least = CHUNK if self.steps.extent[1] else slab_kernels.BLOCK
        # In the plane, spins lie evenly but on no grid, so they must be many.
        if self.steps.moments[:, :2].any():
            return np.full(len(t2), _MOST_SPINS)
        distinct, which = np.unique(t2, return_inverse=True)
        wound, times = np.cumsum(self.steps.winding), self._times
        within = [np.max(np.interp(times + _DECAY_LENGTHS * each, times, wound) - wound) for each in distinct]
        needed = depth * (np.array(within)[which] + _CRUSHERS * self.steps.winding.max())
        spins = least * 2 ** np.ceil(np.log2(np.maximum(needed / least, 1)))
        return np.asarray(np.minimum(spins, self._most_spins), np.int64)

    def _chunks(
        self, tissues: Tissues, b1: float, slab: Slab, slopes: bool
    ) -> Iterator[
        tuple[IntArray, Float32Array, Float32Array, Float32Array, IntArray, Float32Array, Float32Array]
    ]:
        """The kernels' first arguments, for each chunk of spins."""
        steps, amplitudes = self.steps, b1 * self._amplitudes
        felt = np.where(self._in_slab, tissues.slab_profile[0], 1)
        scaled = felt * amplitudes / steps.largest
        if np.abs(scaled).max() > 1:
            raise ValueError(f"a B1 of {b1:g} is more than the signal model covers")
        phase, polynomials = self.timeline.phase[steps.event], chebyshev.chebvander(scaled, 2 * TERMS - 1)
        columns = [np.cos(phase), np.sin(phase), polynomials]
        if slopes:
            columns.append(polynomials[:, :-1] @ _SLOPES * (felt * b1 / steps.largest)[:, None])
        factors = np.ascontiguousarray(np.column_stack(columns), np.float32)
        decays, pool = self._relaxation(tissues, amplitudes)
        for first in slab.chunks():
            rotations = rotation_tables(steps.pieces, slab, first)
            precessions = slab_kernels.precession_tables(
                steps.moments, slab.places(first), slab.weights(first)
            )
            yield steps.table, factors, decays, pool, steps.sample_moment, rotations, precessions

    def _relaxation(self, tissues: Tissues, amplitudes: FloatArray) -> tuple[Float32Array, Float32Array]:
        """The kernels' `decays` and `pool`. An ideal preparation empties the bound pool, as a real one does."""
        decays = np.empty((len(self._gaps), len(tissues), 3), np.float32)
        gaps, resets = self._gaps.astype(np.float32)[:, None], self._resets
        left = self.timeline.amplitude[self.steps.event[resets], None]
        decays[..., 0] = np.exp(-gaps / tissues.t2.astype(np.float32))
        if tissues.bound_fraction.any():
            (free, from_bound), (from_free, bound) = recoveries(tissues, self._gaps)
            decays[..., 1], decays[..., 2] = 1 + free, -free - from_bound
            absorbed = np.outer(amplitudes**2 * self.steps.absorptions, tissues.lineshape)
            kept = np.exp(-absorbed.astype(np.float32))
            kept[resets] *= left == 1
            from_bound[resets] *= left
            pool = np.stack(
                [from_bound, kept * from_free, kept * (1 + bound), -kept * (from_free + bound)], -1
            )
        else:
            decays[..., 2] = -np.expm1(-gaps / tissues.t1.astype(np.float32))
            decays[..., 1], pool = 1 - decays[..., 2], np.empty((0, 0, 4), np.float32)
        decays[resets] *= left[..., None] * [0, 1, 1]
        return decays, pool

    def _reception(self, t2: FloatArray) -> Complex64Array:
        """From Mx + i My after a sample's step to its signal, as (frames, tissues)."""
        turn = (-1j * np.exp(-1j * self.timeline.phase[self.steps.sample_event])).astype(np.complex64)
        return np.asarray(turn[:, None] * np.exp(-(self._delays[:, None] / t2).astype(np.float32)))
