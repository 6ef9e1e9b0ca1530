"""A pulse as a picture."""

import numpy as np
from matplotlib.figure import Figure

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.figures import new_figure


def waveform_figure(rf_t: ComplexArray, gradient_t_per_m: FloatArray, dt_s: float) -> Figure:
    """The RF over the gradient."""
    figure, edges_ms = new_figure(4.2), 1e3 * dt_s * np.arange(rf_t.size + 1)
    rf, gradient = figure.subplots(2, sharex=True)
    for part, label in (rf_t.real, "real"), (rf_t.imag, "imaginary"):
        rf.stairs(1e6 * part, edges_ms, label=label)
    rf.set(ylabel="B1 (µT)")
    rf.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    gradient.stairs(1e3 * gradient_t_per_m, edges_ms)
    gradient.set(xlabel="time (ms)", ylabel="gradient (mT/m)")
    return figure
