"""Spiral projection: one spiral, whose plane each readout turns in space."""

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray

FIELD_OF_VIEW = 0.224
"""In metres. It holds a head, and a matrix of 224 then has voxels of 1 mm."""
GROUP_REST_S = 1.2
"""Between two groups, as research groups have it. White matter recovers three quarters of its Mz."""
HARD_PULSE_S = 5e-4
"""It excites fat and water alike, and reaches 114 degrees at 15 microtesla."""
SPOILED_VOXELS = 3
"""The usual four cycles across so many voxels take an echo well beyond the sampled k-space."""
_CENTRE_PITCH, _EDGE_PITCH = 1 / 14, 1 / 7
"""The steps of k-space between two turns, for each voxel of the side. At 1 mm a readout then takes 7 ms."""
_GROUPS_PER_VOXEL = 16 / 224**2
"""The groups for each voxel of one plane. With 500 pulses in a group, there are then about as many samples as
voxels."""
_LEAST_GROUPS = 2
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4)
"""Powers of the root of x^4 = x + 1, whose multiples fill a cube more evenly than any others."""


def usual_pitches(side: int) -> tuple[float, float]:
    """The `centre_arms` and `edge_arms` of the spiral, for a cube of so many voxels a side."""
    return max(round(side * _CENTRE_PITCH, 2), 1.0), max(round(side * _EDGE_PITCH, 2), 1.0)


def usual_groups(side: int) -> int:
    """The recorded groups of pulses, for a cube of so many voxels a side."""
    return max(round(_GROUPS_PER_VOXEL * side**2), _LEAST_GROUPS)


def even_turns(count: int) -> FloatArray:
    """Unit quaternions (count, 4), the scalar first. Any run of them, and every n-th, spreads over all rotations."""
    share, *angles = ((np.arange(count)[:, None] + 0.5) * _STRIDES % 1).T
    first, second = np.sqrt([1 - share, share]) * np.exp(2j * np.pi * np.array(angles))
    return np.column_stack([first.real, first.imag, second.real, second.imag])
