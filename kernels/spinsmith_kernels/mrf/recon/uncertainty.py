"""The standard deviation of each voxel's fit.

White noise gives the Cramér-Rao bound. But a solver with a prior leaves noise and aliasing that no formula tells, so
there they are measured: a fit takes up the part of the error that is in phase with its slopes, and the part in
quadrature, which stays in the residual, is as large.
"""

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.recon.compressed_dictionary import densities
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable, SubspaceModel
from spinsmith_kernels.mrf.recon.neighbours import Neighbours
from spinsmith_kernels.mrf.recon.slice_fit import SliceFit
from spinsmith_kernels.mrf.signal.fisher import information
from spinsmith_kernels.mrf.tissues import QUANTITIES

_CORRELATED_VOXELS = 4.0
"""After a spatial prior, so many neighbours count as one."""
_OWN_ERROR = 0.005
"""In log T1 and log T2: what the signal model and the solver's tolerance leave even without noise."""
_ROUND_OFF = 1e-9
"""This share of the information is added to its diagonal. It keeps the deviation finite for a quantity that has no
effect."""
_VALUES_AT_ONCE = 1 << 15
"""Their slopes stay in the cache."""


def deviations(
    table: CoefficientTable, voxels: Complex64Array, inside: BoolArray, fit: SliceFit, variance: float | None
) -> dict[str, Float32Array]:
    """Those of the fitted quantities, in their own units, for the `voxels` (count, rank) that are `inside`.

    `variance` is that of white noise in the real part of a coefficient. Without it, the noise is measured.
    """
    names, count = (*fit.free, *fit.shared), len(fit.free)
    if not (count and len(voxels)):
        return {}
    matrix, pulls = _linearised(table, voxels, fit, names)
    whole, own = np.linalg.inv(matrix), np.linalg.inv(matrix[:, :count, :count])
    # A free quantity is fitted with the shared ones known. Each of those was fitted beside all the others.
    estimators = whole.copy()
    estimators[:, :count] = np.pad(own, ((0, 0), (0, 0), (0, len(fit.shared))))
    variances = np.abs(estimators.diagonal(axis1=1, axis2=2))
    if variance is None:
        echoes = np.matvec(estimators, pulls) ** 2 / variances
        variances *= Neighbours(inside, fit.tissues).means(echoes)[0]
    else:
        variances *= variance
    for place, voxels_averaged in enumerate(fit.shared.values(), count):
        variances[:, place] /= np.maximum(voxels_averaged / (1 if variance else _CORRELATED_VOXELS), 1)
    variances[:, :count] += np.matvec((own @ matrix[:, :count, count:]) ** 2, variances[:, count:])
    found = {}
    for name, each in zip(names, variances.T, strict=True):
        is_time = QUANTITIES[name].logarithmic
        found[name] = np.sqrt(each + _OWN_ERROR**2) * fit.tissues.values[name] if is_time else np.sqrt(each)
    return {name: each.astype(np.float32) for name, each in found.items()}


def _linearised(
    table: CoefficientTable, voxels: Complex64Array, fit: SliceFit, names: tuple[str, ...]
) -> tuple[FloatArray, FloatArray]:
    """Each voxel's information on the quantities' coordinates, and its residual in quadrature with their slopes."""
    rank = voxels.shape[1]
    model, step = SubspaceModel(table.of_rank(rank), np.eye(rank, dtype=np.float32)), _VALUES_AT_ONCE // rank

    def part(start: int) -> tuple[FloatArray, FloatArray]:
        tissues, own = fit.tissues[start : start + step], voxels[start : start + step]
        atoms = model.signals(tissues).astype(complex) + 1e-30
        slopes = model.slopes(tissues, names) * densities(own, atoms)[:, None, None]
        matrix, across, _ = information(atoms, slopes)
        ridge = _ROUND_OFF * np.trace(matrix, axis1=1, axis2=2) + 1e-30
        return matrix + ridge[:, None, None] * np.eye(len(names)), np.vecdot(across, own[:, None]).imag

    parts = spread(part, range(0, len(voxels), step))
    return np.concatenate([matrix for matrix, _ in parts]), np.concatenate([pull for _, pull in parts])
