"""The concomitant field, which Maxwell's equations add to every gradient (Bernstein et al. 1998).

Under gradients G it is `((Gx z - Gz x / 2)**2 + (Gy z - Gz y / 2)**2) / (2 B0)`, with z along the main field.
"""

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T


def concomitant_turns(k: FloatArray, dwell: float, places: FloatArray, field_strength: float) -> FloatArray:
    """The turns of phase that one readout, `k` (samples, 3) in cycles per metre, leaves at `places` (count, 3).

    Both are along the scanner's axes, and the places count from its isocentre.
    """
    gradient = np.diff(k, axis=0) / dwell
    products, (x, y, z) = gradient.T @ gradient * dwell, places.T
    across = np.array([[z, 0 * z, -x / 2], [0 * z, z, -y / 2]])
    return np.asarray(
        np.einsum("aip,ij,ajp->p", across, products, across) / (2 * GAMMA_HZ_PER_T * field_strength)
    )
