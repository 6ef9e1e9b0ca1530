"""The optimisers' fast model: from a pulse's angles to its spinors at the constraints' points."""

import math

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.bloch.spinors import Spinors
from spinsmith_kernels.pulse.design.sampling import Interpolator
from spinsmith_kernels.pulse.design.symmetry import Symmetry
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Distortion


class FastModel:
    """Holds for pulses whose gradient covers no more of k-space than that of `angles`, or a little more.

    A mirrored pulse is the transpose of its first half times that half, so that b = a'* b' - mirror a' b'*.
    The half has half the samples and, with half the bandwidth, needs half the spins.
    """

    def __init__(
        self, problem: DesignProblem, symmetry: Symmetry, samples: int, angles: FloatArray, z_m: FloatArray
    ) -> None:
        target = problem.target
        self.mirror = symmetry.mirror
        self.lengths = symmetry.lengths(samples)[:, None]
        self.distortions = [Distortion(c, len(angles), problem.dt_s) for c in problem.conditions]
        path = max(float(np.abs(d.linear(angles)[:, 2]) @ self.lengths[:, 0]) for d in self.distortions)
        path = max(path, 0.5 * math.pi / target.ripple_m)
        with_a = bool(self.mirror or (target.purpose == "excitation" and target.phase_error_rad))
        self.interpolator = Interpolator(z_m, path, with_a)

    def respond(self, angles: FloatArray) -> list["Response"]:
        """The response under each of the problem's conditions."""
        return [Response(self, distortion, angles) for distortion in self.distortions]


class Response:
    """Spinors (2, points) under one condition, with derivatives. Row a counts only where a phase needs it."""

    def __init__(self, model: FastModel, distortion: Distortion, angles: FloatArray) -> None:
        self._model, self._distortion = model, distortion
        self._nodes = Spinors(distortion.steps(angles) * model.lengths, model.interpolator.nodes_m)
        self.spinors = self._played = model.interpolator.forward(self._nodes.values)
        if model.mirror:
            product = self._played[0].conj() * self._played[1]
            self.spinors = np.ones_like(self._played)
            self.spinors[1] = product - model.mirror * product.conj()

    def adjoint(self, cotangent: ComplexArray) -> FloatArray:
        """The derivative of a cost by the angles, given its cotangent."""
        if self._model.mirror:
            grad_product = cotangent[1] - self._model.mirror * cotangent[1].conj()
            cotangent = np.array([self._played[1] * grad_product.conj(), self._played[0] * grad_product])
        grad_steps = self._nodes.adjoint(self._model.interpolator.adjoint(cotangent))
        return self._distortion.adjoint(grad_steps * self._model.lengths)

    def vary(self, change: FloatArray) -> "Variation":
        """The derivatives along a change of the angles. The model must not be mirrored."""
        return Variation(self._nodes, self._model.interpolator, self._distortion, change)


class Variation:
    """The `tangent` of a response's spinors along a change, and the Hessian's product with that change."""

    def __init__(
        self, nodes: Spinors, interpolator: Interpolator, distortion: Distortion, change: FloatArray
    ) -> None:
        self._nodes, self._interpolator, self._distortion = nodes, interpolator, distortion
        self._change = distortion.linear(change)
        self._at_nodes = nodes.tangent(self._change)
        self.tangent = interpolator.forward(self._at_nodes)

    def hessian_product(self, cotangent: ComplexArray, cotangent_change: ComplexArray) -> FloatArray:
        """Given a cost's seeds and their derivative along the change."""
        at_nodes = self._interpolator.adjoint(cotangent), self._interpolator.adjoint(cotangent_change)
        return self._distortion.adjoint(self._nodes.adjoint_change(self._change, self._at_nodes, *at_nodes))
