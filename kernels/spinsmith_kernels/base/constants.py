"""Physical constants, in SI units."""

import math

GAMMA_HZ_PER_T = 42.577478518e6
"""Gyromagnetic ratio of the proton."""

GAMMA_RAD_PER_S_T = 2 * math.pi * GAMMA_HZ_PER_T
