"""A variable-density spiral within the limits of a gradient system."""

import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T, GOLDEN_SECTION

_PATH_POINTS = 4000


@dataclass(frozen=True)
class Spiral:
    """Equal arms from the centre to the edge of k-space, each turned by `1 / arms` of a circle.

    `centre_arms` of them would sample the inner quarter of the radius fully, and `edge_arms` the outer half;
    between those the pitch changes linearly. Units: m, T/m, T/m/s, s.
    """

    matrix: int = 256
    field_of_view: float = 0.3
    arms: int = 48
    centre_arms: float = 24
    edge_arms: float = 48
    max_gradient: float = 22e-3
    max_slew: float = 120.0
    """The two stay well inside a scanner's limits: a spiral is played hundreds of times, on both axes at once."""
    dwell: float = 4e-6
    arm_step: int = 1
    """Each arm lies so many places round the circle from the one before. It shares no factor with `arms`."""

    def trajectory(self) -> ComplexArray:
        """k (arms, samples) in cycles per pixel, one sample each `dwell` from the centre on."""
        turns = np.exp(2j * np.pi * (np.arange(self.arms) * self.arm_step % self.arms) / self.arms)
        return np.asarray(turns[:, None] * self._arm() * self.field_of_view / self.matrix)

    def density(self) -> FloatArray:
        """The area that each sample of `trajectory` stands for: its share of the ring that it crosses."""
        radius = np.abs(self._arm()) * self.field_of_view / self.matrix
        borders = np.concatenate([[0], (radius[1:] + radius[:-1]) / 2, [0.5]])
        return np.tile(np.pi * np.diff(borders**2) / self.arms, (self.arms, 1))

    def _arm(self) -> ComplexArray:
        """The first arm in cycles per metre, traced as fast as the limits allow."""
        edge = self.matrix / 2 / self.field_of_view
        radius = edge * np.linspace(0, 1, _PATH_POINTS) ** 2
        needed = np.interp(radius / edge, [0.25, 0.5], [self.centre_arms, self.edge_arms])
        winding = 2 * np.pi * self.field_of_view / needed
        angle = np.append(0, np.cumsum((winding[1:] + winding[:-1]) / 2 * np.diff(radius)))
        steps = np.diff(radius * np.exp(1j * angle))
        lengths = np.abs(steps)
        bends = np.abs(np.angle(steps[1:] / steps[:-1])) / ((lengths[1:] + lengths[:-1]) / 2)
        speed = self._speeds(lengths, np.append(bends, bends[-1]))
        time = np.append(0, np.cumsum(2 * lengths / (speed[1:] + speed[:-1])))
        # Acceleration along the path is constant within a step, which a linear interpolation would lose.
        sampled = np.arange(0, time[-1], self.dwell)
        step = np.searchsorted(time, sampled, side="right") - 1
        since = sampled - time[step]
        travelled = since * (speed[step] + since * np.diff(speed)[step] / np.diff(time)[step] / 2)
        place = step + travelled / lengths[step]
        index = np.arange(_PATH_POINTS)
        return np.asarray(np.interp(place, index, radius) * np.exp(1j * np.interp(place, index, angle)))

    def _speeds(self, lengths: FloatArray, curvatures: FloatArray) -> FloatArray:
        """Speed along the path: whatever slew the bend leaves goes into speeding up."""
        # The margin covers the corners of the discrete path.
        acceleration, top = 0.99 * GAMMA_HZ_PER_T * self.max_slew, 0.999 * GAMMA_HZ_PER_T * self.max_gradient
        sharpest = np.maximum(np.append(curvatures, curvatures[-1]), np.append(curvatures[0], curvatures))
        squares = np.minimum(acceleration / np.maximum(sharpest, 1e-12), top**2).tolist()
        squares[0] = 0.0
        steps = [(i, i + 1) for i in range(len(lengths))]
        # The way back makes room to brake before a bend that tightens.
        for start, end in steps + [step[::-1] for step in reversed(steps)]:
            step = min(start, end)
            spare = max(acceleration**2 - (squares[start] * curvatures[step]) ** 2, 0.0) ** 0.5
            squares[end] = min(squares[end], squares[start] + 2 * spare * lengths[step])
        return np.asarray(np.sqrt(squares))


def golden_step(arms: int) -> int:
    """The `arm_step` nearest to the golden angle, so that any few arms in a row cover the circle evenly."""
    steps = (step for step in range(1, arms + 1) if math.gcd(step, arms) == 1)
    return min(steps, key=lambda step: abs(step / arms - (1 - GOLDEN_SECTION)))
