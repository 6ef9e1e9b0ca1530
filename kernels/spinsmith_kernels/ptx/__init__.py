"""RF shims and parallel-transmit pulses (Martin et al. 2024; Björk and Stoica 2014).

B1 maps have their channel axis last, and the field of weights x is `b1 @ x`, with no conjugate.
"""

from typing import TYPE_CHECKING, Any

from spinsmith_kernels.ptx.bloch import simulate_flip_angles
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_kernels.ptx.mls import MagnitudeProblem
from spinsmith_kernels.ptx.shimming import design_shim, plot_shim

if TYPE_CHECKING:
    from spinsmith_kernels.ptx.envelope import design_envelope

__all__ = [
    "DriveLimits",
    "MagnitudeProblem",
    "design_envelope",
    "design_shim",
    "plot_shim",
    "simulate_flip_angles",
]


def __getattr__(name: str) -> Any:
    """Envelopes need SciPy's sparse matrices and FINUFFT, whose import a shim should not wait for."""
    if name != "design_envelope":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from spinsmith_kernels.ptx.envelope import design_envelope

    return design_envelope


def __dir__() -> list[str]:
    return __all__
