"""What a free pulse is asked to do: its spins, its limits and its cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T, GOLDEN_SECTION
from spinsmith_kernels.hardware.gradients import GradientSystem
from spinsmith_kernels.ptx.free.responses import GradientPlay
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_kernels.pulse.bloch.engine import SpinRotations, Spins
from spinsmith_kernels.pulse.waveform import Waveform

_NEIGHBOUR_HZ, _NEIGHBOUR_M = 25.0, 1e-3
"""How much the field varies within a voxel of the brain at 7 T, and that voxel's size."""


@dataclass(frozen=True, eq=False)
class FreeProblem:
    """A pulse of `samples` on the raster of `system`, which tips each of the `spins` by `flip` radians.

    `limits` are for RF in tesla, with matrices that hold for its mean over the pulse. The gradient limits hold after
    `axes` has turned the gradient onto the scanner's. The spins share the `responses` of the gradients among
    them. `mode` is the drive that the starts are near.

    The cost is `mean((flip angle / flip - 1)^2) + power_weight * power`. A power of 1 is that of a block pulse on
    one channel, of the same duration, which tips by `flip` where B1 is 1. A `refocusing` pulse must also turn each
    spin about the same axis as its neighbours in place and frequency, so that its echo comes as from its middle.
    """

    spins: Spins
    flip: float
    samples: int
    system: GradientSystem
    limits: DriveLimits
    mode: ComplexArray
    power_weight: float
    axes: FloatArray
    responses: tuple[GradientPlay, ...]
    refocusing: bool = False

    @property
    def duration(self) -> float:
        return self.samples * self.system.raster

    @cached_property
    def gain(self) -> float:
        """The mean of `sum(|b1|^2)`."""
        return float(np.sum(np.abs(self.spins.b1) ** 2) / len(self.spins))

    @cached_property
    def free_axes(self) -> BoolArray:
        """A gradient along which the spins do not differ would act on others that the design cannot see."""
        return np.asarray(np.ptp(self.spins.position, axis=0) > 0)

    @cached_property
    def units(self) -> tuple[float, float]:
        """An RF in tesla that tips a typical spin by `flip`, and a gradient in T/m that turns it by a radian."""
        turn, radius = GAMMA_RAD_PER_S_T * self.duration, np.sqrt(self.spins.position.var(axis=0).mean())
        return self.flip / turn / np.sqrt(self.gain), 1 / turn / (radius or 1.0)

    @cached_property
    def groups(self) -> list[Spins]:
        """The spins that meet each of the `responses`, evenly mixed. For refocusing, neighbours follow them."""
        places = np.arange(len(self.spins)) * GOLDEN_SECTION % 1
        which = np.searchsorted(np.cumsum([each.share for each in self.responses])[:-1], places)
        groups = [self.spins[which == index] for index in range(len(self.responses))]
        return list(map(with_neighbours, groups)) if self.refocusing else groups

    def within_limits(self, pulse: Waveform) -> Waveform:
        """The pulse with its RF and its gradients scaled down, if need be."""
        share = DriveLimits(self.limits.amplitude, self.limits.matrices / len(pulse.rf))
        excess = np.max(
            np.array(pulse.gradient_peaks(self.axes)) / [self.system.max_gradient, self.system.max_slew]
        )
        return replace(
            pulse, rf=share.enforce(pulse.rf), gradient=pulse.gradient / max(excess * (1 + 1e-9), 1.0)
        )


def with_neighbours(spins: Spins) -> Spins:
    """The spins, and then for each another of the same voxel, always the same."""
    directions = np.random.default_rng(0).normal(size=(len(spins), 3))
    directions *= _NEIGHBOUR_M / np.linalg.norm(directions, axis=1, keepdims=True)
    return Spins(
        np.tile(spins.b1, (2, 1)),
        np.r_[spins.position, spins.position + directions],
        np.r_[spins.offset, spins.offset + _NEIGHBOUR_HZ],
    )


def echo_signals(pulse: Waveform, spins: Spins) -> FloatArray:
    """The spin echo between crushers, as from the pulse's middle, of each spin together with a neighbour."""
    return np.asarray(
        np.abs(np.mean(SpinRotations(pulse, with_neighbours(spins)).spinors[1].reshape(2, -1) ** 2, axis=0))
    )


def under_conditions(
    spins: Spins, count: int, b1_scale: tuple[float, float], hertz: tuple[float, float]
) -> Spins:
    """About `count` of the spins or their copies, each with a B1 and an offset of its own from these ranges.

    A condition for each spin costs no more than one for all. They crowd towards the ends, where errors are largest.
    """
    copies = max(count // len(spins), 1) if np.ptp(b1_scale) or np.ptp(hertz) else 1
    spins = spins[np.tile(np.arange(len(spins)), copies)]
    draws = np.sin(np.pi / 2 * np.random.default_rng(0).random((2, len(spins)))) ** 2
    scale, offset = (
        low + (high - low) * each for (low, high), each in zip((b1_scale, hertz), draws, strict=True)
    )
    return Spins(spins.b1 * scale[:, None], spins.position, spins.offset + offset)
