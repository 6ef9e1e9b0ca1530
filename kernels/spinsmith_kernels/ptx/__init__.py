"""RF shims and parallel-transmit pulses (Martin et al. 2024; Björk and Stoica 2014).

B1 maps have their channel axis last, and the field of weights x is `b1 @ x`, with no conjugate.
"""

from spinsmith_kernels.ptx.bloch import simulate_flip_angles
from spinsmith_kernels.ptx.envelope import design_envelope
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_kernels.ptx.mls import MagnitudeProblem
from spinsmith_kernels.ptx.shimming import design_shim, plot_shim

__all__ = [
    "DriveLimits",
    "MagnitudeProblem",
    "design_envelope",
    "design_shim",
    "plot_shim",
    "simulate_flip_angles",
]
