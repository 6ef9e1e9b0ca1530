"""The kind `ptx-design`: spokes, kT-points and spectral-spatial pulses."""
