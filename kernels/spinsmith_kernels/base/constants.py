"""Constants, in SI units."""

import math

GAMMA_HZ_PER_T = 42.577478518e6
"""Gyromagnetic ratio of the proton."""

GAMMA_RAD_PER_S_T = 2 * math.pi * GAMMA_HZ_PER_T

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
"""Any number of its multiples, less their whole parts, lie evenly between 0 and 1."""


USUAL_FIELD_T = 3.0
"""Where a field strength is needed and none is given."""

SAME_FIELD = 0.15
"""Fields within this share of each other are taken as one: T1 differs less between them than between studies."""

FAT_PPM = -3.4
"""The main line of fat, from that of water."""


def fat_hz(field_strength: float, gamma: float = GAMMA_HZ_PER_T) -> float:
    """How far fat is off resonance at a field in tesla. It is negative."""
    return 1e-6 * FAT_PPM * field_strength * gamma
