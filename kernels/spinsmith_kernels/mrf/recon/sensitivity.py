"""What a scan's fingerprints can tell of a tissue, by the Cramér-Rao bound."""

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.recon.subspace import Signals

BRAIN = np.array([[0.8, 0.04, 1.0], [1.4, 0.06, 1.0]])
"""White and grey matter, as rows of T1 and T2 in seconds, and B1."""
_DIFFERENCE = 0.03
"""Central differences over this share are right to 0.1%, and far above the rounding of single precision."""
_ROUND_OFF = 1e-12
"""Of the information: it keeps the bound finite for a quantity that has no effect."""


def information(signals: Signals, tissues: FloatArray) -> FloatArray:
    """Fisher's matrices (tissues, 5, 5) of a fingerprint of length 1.

    They are by the density's real and imaginary parts, and by the logarithms of T1, T2 and B1.
    """
    moves = np.exp(_DIFFERENCE * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)]))
    moved = np.hstack([tissue[:, None] * moves for tissue in tissues])
    found, matrices = signals(np.vstack([moved, np.zeros(moved.shape[1])])).astype(complex), []
    for rows in np.split(found, len(tissues)):
        slopes = np.vstack([rows[0], 1j * rows[0], (rows[1:4] - rows[4:]) / (2 * _DIFFERENCE)])
        matrices.append((slopes.conj() @ slopes.T).real / (np.linalg.norm(rows[0]) ** 2 or 1.0))
    return np.array(matrices)


def sensitivities(signals: Signals, tissues: FloatArray) -> FloatArray:
    """(tissues, 2): by what share a fingerprint changes with a share of T1, and of T2, in a way of its own.

    That is what is left once the density and the other time have been fitted again. B1 is taken as known.
    """
    bounds = np.linalg.inv(information(signals, tissues)[:, :4, :4] + _ROUND_OFF * np.eye(4))
    return np.asarray(np.abs(bounds.diagonal(axis1=1, axis2=2)[:, 2:]) ** -0.5)
