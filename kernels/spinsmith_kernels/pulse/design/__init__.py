"""Pulse design by optimal control, from many starts. Internal."""
