"""Cayley-Klein parameters of a train of rotations, with their first and second derivatives.

Spinors are arrays (2, spins) that hold a and b. The derivative of a real cost by a complex number x
is written d/dRe(x) + i d/dIm(x), and is called its cotangent.
"""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.bloch import rotations
from spinsmith_kernels.pulse.bloch.panels import Panels, layout_of
from spinsmith_kernels.pulse.bloch.rotations import torque


class Spinors:
    """The rotation that steps (samples, 4) leave at positions z; `rotations` defines a step."""

    def __init__(self, steps: FloatArray, z: FloatArray) -> None:
        self._steps, self._z = steps, z
        self._panels = Panels(steps, layout) if (layout := layout_of(steps, z)) else None
        self.values: ComplexArray = self._panels.values if self._panels else np.empty((2, z.size), complex)
        if not self._panels:
            rotations.compose(steps, z, self.values[0], self.values[1])

    def adjoint(self, cotangent: ComplexArray) -> FloatArray:
        """Derivative (samples, 3) of the cost by each step's u, v and slope."""
        if self._panels:
            return self._panels.adjoint(torque(self.values, cotangent))
        out = np.zeros((len(self._steps), 3))
        rotations.pull_back(self._steps, self._z, torque(self.values, cotangent), out)
        return out

    def tangent(self, change: FloatArray) -> ComplexArray:
        """Derivative of the spinors along a change (samples, 3) of the steps."""
        turn = np.empty((3, self._z.size))
        rotations.push_forward(self._steps, change, self._z, turn)
        a, b = self.values
        transverse = turn[0] + 1j * turn[1]
        return np.asarray(
            0.5j * np.array([turn[2] * a + transverse.conj() * b, transverse * a - turn[2] * b])
        )

    def adjoint_change(
        self,
        change: FloatArray,
        tangent: ComplexArray,
        cotangent: ComplexArray,
        cotangent_change: ComplexArray,
    ) -> FloatArray:
        """The cost's Hessian times a change, given the derivatives of spinors and cotangent along it."""
        torque_change = torque(tangent, cotangent) + torque(self.values, cotangent_change)
        torques = np.concatenate([torque(self.values, cotangent), torque_change])
        out = np.zeros((len(self._steps), 3))
        rotations.pull_back_change(self._steps, change, self._z, torques, out)
        return out
