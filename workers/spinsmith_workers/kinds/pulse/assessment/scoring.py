"""A pulse as its file holds it, and a limit that it misses, in the units of a spec."""

import numpy as np
from numpy.typing import ArrayLike

from spinsmith_kernels.pulse.analysis.check import Check
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.kinds.pulse.sections.units import in_spec_units


def pulse_from(rf_ut: ArrayLike, gradient_mt_per_m: ArrayLike, dt_s: float) -> Pulse:
    """The pulse that the keys of `pulse.npz` describe."""
    return Pulse(
        np.asarray(rf_ut, np.complex128) * 1e-6, np.asarray(gradient_mt_per_m, np.float64) * 1e-3, dt_s
    )


def describe_miss(check: Check) -> str:
    """A broken limit in the spec's units, with its field."""
    field, value, limit = in_spec_units(check)
    name = check.name.replace("_", " ")
    return f"{field}: the {name} is {value:.6g} against {limit:.6g}, off by {check.ratio - 1:.2%}"
