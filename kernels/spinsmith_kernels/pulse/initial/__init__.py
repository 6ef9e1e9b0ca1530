"""Conventional pulses, from which a design starts. Internal."""
