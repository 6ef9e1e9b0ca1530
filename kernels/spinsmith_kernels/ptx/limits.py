"""Limits on amplitude, power and SAR. All are quadratic, so scaling a drive down always meets them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel


@dataclass(frozen=True, eq=False)
class DriveLimits:
    """Hard limits on weights x, (channels,) or (subpulses, channels).

    Each `|x[n, c]|` is at most `amplitude[c]`, which may be infinite. For each Q of `matrices`, (count,
    channels, channels), the real part of `sum_n x[n]^H Q x[n]` is at most 1: so Q is a SAR matrix over the
    greatest SAR, or the identity over the greatest power.
    """

    amplitude: FloatArray
    matrices: ComplexArray

    @classmethod
    def none(cls, channels: int) -> "DriveLimits":
        """Limits that hold nothing back."""
        return cls(np.full(channels, np.inf), np.zeros((0, channels, channels), complex))

    @property
    def binding(self) -> bool:
        """Whether there is any limit."""
        return bool(len(self.matrices) or np.isfinite(self.amplitude).any())

    @cached_property
    def packed(self) -> FloatArray:
        """Each Hermitian part as its real plus its imaginary part, which keeps inner products."""
        hermitian = (self.matrices + self.matrices.conj().swapaxes(1, 2)) / 2
        return np.ascontiguousarray((hermitian.real + hermitian.imag).reshape(-1, len(self.amplitude) ** 2))

    def usage(self, weights: ComplexArray) -> FloatArray:
        """The share of each limit that is used: the squared amplitudes, flattened, then the matrices."""
        x = weights.reshape(-1, len(self.amplitude))
        outer = x.T @ x.conj()
        peaks = np.abs(x / self.amplitude).ravel() ** 2
        return np.concatenate([peaks, self.packed @ (outer.real + outer.imag).ravel()])

    def enforce(self, weights: ComplexArray) -> ComplexArray:
        """The weights, scaled down if need be until they keep every limit with room for rounding."""
        return weights * min(1.0, (1 - 1e-10) / np.sqrt(max(self.usage(weights).max(), 0.5)))


@kernel
def lagrangian_term(
    weights: ComplexArray,
    amplitude: FloatArray,
    packed: FloatArray,
    multipliers: FloatArray,
    penalty: float,
    gradient: ComplexArray,
) -> float:
    """`sum(max(0, multiplier + stiffness (usage - 1))^2 - multiplier^2) / (2 stiffness)` for flat weights.

    Its gradient is added to `gradient`. `packed` and `multipliers` are laid out as in `DriveLimits`.
    """
    channels = len(amplitude)
    outer, pull = np.zeros(channels * channels), np.zeros(channels * channels)
    value = 0.0
    for i in range(len(weights)):
        c = i % channels
        scale = 1 / amplitude[c] ** 2
        usage = scale * (weights[i].real ** 2 + weights[i].imag ** 2)
        multiplier_estimate = max(0.0, multipliers[i] + penalty * (usage - 1))
        value += multiplier_estimate**2 - multipliers[i] ** 2
        gradient[i] += 2 * multiplier_estimate * scale * weights[i]
        for d in range(channels):
            product = weights[i] * weights[i - c + d].conjugate()
            outer[c * channels + d] += product.real + product.imag
    for m in range(len(packed)):
        usage = 0.0
        for j in range(len(outer)):
            usage += packed[m, j] * outer[j]
        multiplier = multipliers[len(weights) + m]
        multiplier_estimate = max(0.0, multiplier + penalty * (usage - 1))
        value += multiplier_estimate**2 - multiplier**2
        if multiplier_estimate > 0:
            for j in range(len(outer)):
                pull[j] += multiplier_estimate * packed[m, j]
    for i in range(len(weights)):
        c = i % channels
        for d in range(channels):
            upper, lower = pull[c * channels + d], pull[d * channels + c]
            gradient[i] += complex(upper + lower, upper - lower) * weights[i - c + d]
    return value / (2 * penalty)
