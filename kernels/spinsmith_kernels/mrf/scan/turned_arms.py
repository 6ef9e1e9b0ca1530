"""The trajectory of a volume. Thousands of readouts play a few arms, so only those and each one's turn are kept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_kernels.mrf.scan.course import filter_frequencies, filtered_steps

_OUTLINE_STEP = 8
"""Every so many samples of an arm show how far it reaches, to about 1%."""


@dataclass(frozen=True, eq=False)
class TurnedArms:
    """A readout's k is `turn @ arm + offset`, along the three axes of the image."""

    arms: Float32Array
    """(arms, steps, 3) at each `dwell`, from before the gradients begin until after the readout."""
    dwell: float
    places: IntArray
    """Of the samples among the steps."""
    arm: IntArray
    turn: FloatArray
    offset: FloatArray
    """These three have an entry for each readout that holds an image."""

    @property
    def frequencies(self) -> FloatArray:
        """Those at which `k` takes its factors, in hertz."""
        return filter_frequencies(self.arms.shape[1], self.dwell)

    @cached_property
    def reach(self) -> FloatArray:
        """The greatest size of k along each axis."""
        outline = replace(self, places=np.append(self.places[::_OUTLINE_STEP], self.places[-1]))
        parts = np.array_split(np.arange(len(self.arm)), 1 + len(self.arm) // 1024)
        sizes = (np.abs(outline.k(part)).reshape(-1, 3) for part in parts)
        return np.asarray(np.max([[axis.max() for axis in each.T] for each in sizes], axis=0), float)

    def k(self, readouts: IntArray, factors: ComplexArray | None = None) -> Float32Array:
        """(readouts, samples, 3). The gradients pass through any `factors` (3, 3, frequencies) on the image's axes."""
        found = np.empty((len(readouts), len(self.places), 3), np.float32)
        order = np.argsort(self.arm[readouts], kind="stable")
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(self.arm[readouts][order]))):
            arm, turns = self.arms[self.arm[readouts[rows[0]]]], self.turn[readouts[rows]].astype(np.float32)
            if factors is None:
                found[rows] = arm[self.places] @ turns.mT
            else:
                # Each waveform as each axis would play it. The turns then only mix those.
                played = filtered_steps(arm.T.astype(float), "acf,bf->cbaf", factors, self.dwell)
                mixed = played[..., self.places].astype(np.float32).reshape(9, 3, -1).mT.reshape(9, -1)
                found[rows] = (turns.reshape(-1, 9) @ mixed).reshape(len(rows), -1, 3)
        found += self.offset[readouts, None].astype(np.float32)
        return found

    def scaled(self, factors: FloatArray) -> Self:
        """With k along each axis times its factor."""
        return replace(self, turn=factors[:, None] * self.turn, offset=factors * self.offset)
