"""The kinds that design and export slice-selective RF pulses."""
