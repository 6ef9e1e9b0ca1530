"""What fingerprints can tell of a tissue: Fisher's information and the Cramér-Rao bound, for any unknowns.

The density and its phase are always unknown too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues

_ROUND_OFF = 1e-12
"""Of the information: it keeps the bound finite for a quantity that has no effect."""


def fisher(model: SignalModel, tissues: Tissues, names: Sequence[str]) -> FloatArray:
    """The information (tissues, names, names) on the quantities' coordinates, in a fingerprint of length 1."""
    signals, slopes = model.signals(tissues).astype(complex), model.slopes(tissues, names)
    energy = np.vecdot(signals, signals).real[:, None, None]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(information(signals, slopes)[0] / energy))


def cramer_rao(model: SignalModel, tissues: Tissues, names: Sequence[str]) -> FloatArray:
    """The least deviation (tissues, names) of each coordinate, if one frame's noise is the fingerprint's length.

    For T1 and T2 that is a share of their value.
    """
    bounds = np.linalg.inv(fisher(model, tissues, names) + _ROUND_OFF * np.eye(len(names)))
    return np.asarray(np.sqrt(np.abs(bounds.diagonal(axis1=1, axis2=2))))


def fitted_steps(
    model: SignalModel, tissues: Tissues, names: Sequence[str], seen: NDArray[Any]
) -> FloatArray:
    """The Gauss-Newton steps (tissues, names) of the coordinates, towards fingerprints `seen` at any scale."""
    signals = model.signals(tissues).astype(complex)
    scaled = seen * (np.vecdot(signals, signals) / np.vecdot(signals, seen))[:, None]
    matrix, across, _ = information(signals, model.slopes(tissues, names))
    return np.asarray(np.matvec(np.linalg.pinv(matrix), np.vecdot(across, scaled[:, None]).real))


def linear_fit(signal: NDArray[Any], slopes: NDArray[Any]) -> tuple[NDArray[Any], FloatArray]:
    """Of one tissue, for a fit that attains the bound: its Jacobian, and its covariance at unit noise.

    Their last rows are those of the density, and of its phase if the signal is complex.
    """
    jacobian = np.vstack([slopes, signal, *[1j * signal] * np.iscomplexobj(signal)])
    try:
        return jacobian, np.linalg.inv((jacobian @ jacobian.conj().T).real)
    except np.linalg.LinAlgError:
        return jacobian, np.full((len(jacobian), len(jacobian)), np.nan)


def information(signals: NDArray[Any], slopes: NDArray[Any]) -> tuple[FloatArray, NDArray[Any], NDArray[Any]]:
    """Fisher information (tissues, unknowns, unknowns) at unit noise, when m0 and its phase are unknown.

    `signals` is (tissues, pulses) and `slopes` (tissues, unknowns, pulses). Also returns the slopes less their
    part along the signal, and the size of that part.
    """
    along = slopes @ signals.conj()[:, :, None] / np.sum(np.abs(signals) ** 2, axis=1)[:, None, None]
    across = slopes - along * signals[:, None]
    return (across @ across.conj().transpose(0, 2, 1)).real, across, along


def unit_variance(signals: NDArray[Any], slopes: NDArray[Any]) -> FloatArray:
    """The bound (tissues, 2) on two unknowns at unit noise and m0; infinite where they cannot be told apart."""
    return _unit_variance(np.ascontiguousarray(signals, complex), np.ascontiguousarray(slopes, complex))


@kernel
def _unit_variance(signals: ComplexArray, slopes: ComplexArray) -> FloatArray:
    """The diagonal of the inverse of `information`, whose many small steps would slow a search."""
    variance = np.full((len(signals), 2), np.inf)
    for tissue in range(len(signals)):
        signal, first, second = signals[tissue], slopes[tissue, 0], slopes[tissue, 1]
        energy, first_along, second_along = 0.0, 0j, 0j
        for p in range(len(signal)):
            energy += signal[p].real ** 2 + signal[p].imag ** 2
            first_along += first[p] * signal[p].conjugate()
            second_along += second[p] * signal[p].conjugate()
        first_along, second_along = first_along * (1 / energy), second_along * (1 / energy)
        a = b = c = 0.0
        for p in range(len(signal)):
            u, v = first[p] - first_along * signal[p], second[p] - second_along * signal[p]
            a, b, c = a + u.real**2 + u.imag**2, b + (u * v.conjugate()).real, c + v.real**2 + v.imag**2
        if a * c > b * b:
            variance[tissue, 0], variance[tissue, 1] = c / (a * c - b * b), a / (a * c - b * b)
    return variance
