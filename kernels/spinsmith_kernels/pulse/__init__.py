"""Slice-selective RF pulses in the spin domain: an exact simulator, and design by optimal control."""

from spinsmith_kernels.pulse.bloch.simulator import Simulation
from spinsmith_kernels.pulse.design.one_call import design_pulse
from spinsmith_kernels.pulse.waveform import Condition, Pulse

__all__ = ["Condition", "Pulse", "Simulation", "design_pulse"]
