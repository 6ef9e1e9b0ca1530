"""The Bloch equation `dM/dt = gamma M x B` for any waveform and any spins, with its adjoint and no relaxation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.base.simd import Floats
from spinsmith_kernels.pulse.bloch import fields
from spinsmith_kernels.pulse.bloch.rotations import torque
from spinsmith_kernels.pulse.bloch.series import RANGE
from spinsmith_kernels.pulse.bloch.spinors import Spinors
from spinsmith_kernels.pulse.waveform import Waveform

_SPINS_AT_ONCE = 16_384
"""A simulation of more is done in parts, so that the maps are not copied whole."""


@dataclass(frozen=True, eq=False)
class Spins:
    """`b1` is (spins, channels) with no unit, `position` (spins, 3) in metres and `offset` (spins,) in hertz.

    Under a waveform's sample t, a spin sees `Bx + i By = b1 @ rf[t]` and `gamma Bz = gamma gradient[t] @ position +
    2 pi offset`.
    """

    b1: ComplexArray
    position: FloatArray
    offset: FloatArray

    def __len__(self) -> int:
        return len(self.b1)

    def __getitem__(self, which: Any) -> "Spins":
        return Spins(self.b1[which], self.position[which], self.offset[which])

    @cached_property
    def on_one_axis(self) -> bool:
        """Whether they have one channel, and differ only along the third axis."""
        same = np.column_stack([self.b1[:, 0], self.offset]) if self.b1.shape[1] == 1 else None
        return same is not None and not (self.position[:, :2].any() or (same != same[:1]).any())

    @cached_property
    def _rows(self) -> FloatArray:
        return np.column_stack(
            [np.ascontiguousarray(self.b1, complex).view(float), self.position, self.offset]
        )

    @cached_property
    def _single(self) -> Floats:
        return fields.blocked(self._rows, np.float32)

    @cached_property
    def _double(self) -> Floats:
        return fields.blocked(self._rows, np.float64)

    @cached_property
    def _reach(self) -> FloatArray:
        """The largest size of each channel's B1, of each coordinate and of the offset."""
        return np.asarray(
            np.abs(np.column_stack([self.b1, self.position, self.offset])).max(axis=0, initial=0)
        )


class SpinRotations:
    """The Cayley-Klein parameters `spinors` (2, spins) that a waveform leaves, by an exact turn for each sample.

    `Simulation` defines them, and the derivative by a complex number. Spins that differ along one axis alone take
    its faster loops. `single` precision is twice as fast and good to five digits, which is enough for a search.
    Each sample lasts `waveform.dt`, or that times its entry of `lengths`.
    """

    def __init__(
        self, waveform: Waveform, spins: Spins, single: bool = False, lengths: FloatArray | float = 1.0
    ) -> None:
        if spins.b1.shape[1] != waveform.channels:
            raise ValueError(f"the spins have {spins.b1.shape[1]} channels and the RF {waveform.channels}")
        self._spins, count = spins, len(waveform.rf)
        self._turn = GAMMA_RAD_PER_S_T * waveform.dt * np.broadcast_to(lengths, count)[:, None]
        rf, gradient = np.ascontiguousarray(self._turn * waveform.rf, complex), self._turn * waveform.gradient
        times = 2 * np.pi / GAMMA_RAD_PER_S_T * self._turn
        self._line = None
        if len(spins) and spins.on_one_axis:
            steps = np.column_stack([(rf * spins.b1[0]).view(float), gradient[:, 2], times * spins.offset[0]])
            self._line = Spinors(steps, np.ascontiguousarray(spins.position[:, 2], float))
            self.spinors: ComplexArray = self._line.values
            return
        self._dtype: Any = np.float32 if single else np.float64
        reach, along = spins._reach, np.abs(np.column_stack([gradient, times]))
        widest = ((np.abs(rf) @ reach[:-4]) ** 2 + (along @ reach[-4:]) ** 2) / 4
        self._loop = (
            (np.column_stack([rf.view(float), gradient, times]) / 2).astype(self._dtype),
            np.ceil(np.log2(np.fmin(np.fmax(widest / RANGE, 1.0), 1e30)) / 2).astype(np.int64),
            spins._single if single else spins._double,
            fields.SERIES[self._dtype],
        )
        state = fields.blocked(np.broadcast_to([1.0, 0, 0, 0], (len(spins), 4)), self._dtype)
        fields.turn(*self._loop, state)
        self.spinors = np.ascontiguousarray(fields.unblocked(state, len(spins)).view(complex).T)

    @property
    def flip_angles(self) -> FloatArray:
        """The angle in radians between each spin and the z axis, from equilibrium."""
        return np.asarray(2 * np.arctan2(np.abs(self.spinors[1]), np.abs(self.spinors[0])))

    def adjoint(self, seeds: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """A cost's derivative by the RF and by the gradients, from its derivative `seeds` (2, spins) by a and b."""
        if self._line:
            u, v, slope = (self._turn * self._line.adjoint(seeds)).T
            return np.outer(u + 1j * v, self._spins.b1[0].conj()), np.outer(slope, [0.0, 0.0, 1.0])
        torques = torque(self.spinors, seeds).T
        out = np.zeros(self._loop[0].shape)
        fields.turn_back(*self._loop, fields.blocked(np.pad(torques, ((0, 0), (0, 3))), self._dtype), out)
        out *= self._turn
        return np.ascontiguousarray(out[:, :-4]).view(complex), out[:, -4:-1]


def flip_angles(waveform: Waveform, spins: Spins) -> FloatArray:
    """`SpinRotations.flip_angles`, for any number of spins. Samples that turn about one axis are played as one."""
    rf, gradient = waveform.rf, waveform.gradient
    same_axis = (rf[1:] == rf[:-1]).all(1) & ((gradient[1:] == gradient[:-1]).all(1) | ~rf[1:].any(1))
    firsts = np.flatnonzero(np.r_[True, ~same_axis])
    lengths = np.diff(firsts, append=len(rf)).astype(float)
    merged = Waveform(rf[firsts], np.add.reduceat(gradient, firsts) / lengths[:, None], waveform.dt)
    parts = (spins[at : at + _SPINS_AT_ONCE] for at in range(0, max(len(spins), 1), _SPINS_AT_ONCE))
    return np.concatenate([SpinRotations(merged, part, lengths=lengths).flip_angles for part in parts])
