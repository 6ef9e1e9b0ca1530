"""Trajectories in k-space, their density weights, and the Fourier transform along them. Internal."""
