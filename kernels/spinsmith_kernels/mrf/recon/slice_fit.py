"""The tissues of a slice's voxels, from a table. B1 and the bound fraction are smooth, so neighbours share them."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, Complex64Array, FloatArray
from spinsmith_kernels.mrf.recon.b1_fit import b1_voxels, smooth_b1
from spinsmith_kernels.mrf.recon.compressed_dictionary import densities
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.measurability import BRAIN
from spinsmith_kernels.mrf.recon.neighbours import Neighbours
from spinsmith_kernels.mrf.signal.fisher import cramer_rao
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TIMES, TYPICAL_BOUND_FRACTION, Tissues

PoolUse = Literal["none", "unclear", "fitted", "typical", "given"]
"""How the bound pool entered a fit. The first two mean one pool: the data showed no other, or could not tell."""
ONE_POOL = "none", "unclear"
FITTED_FRACTIONS = -0.06, 0.3
"""Noise may take one voxel's fit under zero. Cut off there, it would raise the mean."""
_MOST_DEVIATION = 15.0
"""The Cramér-Rao bound beyond which a model error of 0.3% can move the fraction by 0.05. The standard has 6."""
_SOFT_T1, _SOFT_T2 = (0.25, 2.5), 0.3
"""In seconds. Only such voxels can be tissue with a pool; fluid tells little of it, and has none."""
_CLASS_WIDTH = 0.2
"""In log T1. Within so narrow a class the voxels are mostly of one tissue."""
LEAST_FRACTION = 0.035
"""The least bound fraction that counts as a pool. Soft tissues have 0.05 or more, and mixed voxels mimic up to 0.03."""
_LEAST_SHARE = 0.04
"""The share of the soft voxels that must show a pool. In a slice along the brain's midline, all but 15% mix with
fluid."""
_MOST_LEFT = 0.5
"""The share of a class's common residual that may remain once the fraction is fitted. A true pool leaves under 0.3, or
0.4 under gradient errors. Aliasing and strong noise can mimic any fraction, but mostly leave 0.6 or more."""
_STANDARD_ERRORS = 6.0
"""The standard errors by which a class's median must exceed zero: three, doubled since neighbours share their noise."""


@dataclass(frozen=True)
class SliceFit:
    """The `tissues`, and how the bound pool entered them."""

    tissues: Tissues
    pool: PoolUse
    free: tuple[str, ...]
    """The quantities that each voxel fitted by itself."""
    shared: dict[str, FloatArray] = field(default_factory=dict)
    """Those that were fitted and then averaged, each over so many voxels."""


def separates_pool(model: SignalModel, unknowns: tuple[str, ...] = ()) -> bool:
    """Whether a scan can tell the bound fraction from T1, T2 and any other unknowns."""
    tissues = BRAIN.changed(bound_fraction=TYPICAL_BOUND_FRACTION)
    return bool(
        cramer_rao(model, tissues, ("bound_fraction", *TIMES, *unknowns))[:, 0].min() <= _MOST_DEVIATION
    )


def fit_slice(
    table: CoefficientTable,
    voxels: Complex64Array,
    inside: BoolArray,
    b1: FloatArray | Literal["smooth"] | None,
    pool: PoolUse,
    may_lack_pool: bool,
) -> SliceFit:
    """The `voxels` (count, rank) are those `inside` (rows, columns). A `b1` of None takes the table's own.

    A slice that `may_lack_pool` gets one only if its fitted fractions are large, and explain what one pool leaves.
    """
    shared, known = {}, {}
    if isinstance(b1, str):
        known["b1"] = smooth_b1(table, voxels, inside)
        shared["b1"] = np.full(len(voxels), b1_voxels(inside.shape))
    elif b1 is not None:
        known["b1"] = b1
    free = tuple(name for name in table.unknowns if name not in (*known, "bound_fraction"))
    if pool not in ("fitted", "typical"):
        return SliceFit(table.match(voxels, **known), pool, free, shared)
    # The times at a fixed fraction are precise, and their noise is independent of the fitted fraction's.
    typical = table.match(voxels, bound_fraction=np.full(len(voxels), TYPICAL_BOUND_FRACTION), **known)
    own = table.match(voxels, typical, **known)
    if may_lack_pool:
        left = None
        if pool == "fitted":
            plain = table.match(voxels, typical, bound_fraction=np.zeros(len(voxels)), **known)
            left = [_residuals(table, voxels, each) for each in (plain, own)]
        if lack := _lack_of_pool(typical, own.bound_fraction, left):
            return fit_slice(table.at("bound_fraction", 0.0), voxels, inside, b1, lack, False)
    if pool == "typical":
        return SliceFit(typical, pool, free, shared)
    means, shared["bound_fraction"] = Neighbours(inside, typical).means(own.bound_fraction[:, None])
    return SliceFit(
        table.match(voxels, typical, bound_fraction=means[:, 0].clip(0), **known), pool, free, shared
    )


def _lack_of_pool(
    typical: Tissues, fractions: FloatArray, residuals: list[FloatArray] | None
) -> PoolUse | None:
    """None if there is a pool. The `residuals` are those of the fits with one pool and with two."""
    soft = (typical.t1 > _SOFT_T1[0]) & (typical.t1 < _SOFT_T1[1]) & (typical.t2 < _SOFT_T2)
    classes, suggested, explained = np.floor(np.log(typical.t1) / _CLASS_WIDTH), 0, 0
    for each in np.unique(classes[soft]):
        own = fractions[chosen := soft & (classes == each)]
        if np.median(own) > max(LEAST_FRACTION, _STANDARD_ERRORS * own.std() / math.sqrt(len(own))):
            left = [np.linalg.norm(np.median(rows[chosen], axis=0)) for rows in residuals or ()]
            suggested += len(own)
            explained += len(own) * bool(not left or left[1] < _MOST_LEFT * left[0])
    least = _LEAST_SHARE * soft.sum()
    return None if explained > least else "unclear" if suggested > least else "none"


def _residuals(table: CoefficientTable, voxels: Complex64Array, tissues: Tissues) -> FloatArray:
    """What the fits leave, over their own length and phase, with real and imaginary parts side by side."""
    atoms = table.coefficients(tissues).astype(complex)
    density = densities(voxels, atoms)[:, None]
    scale = density * np.linalg.norm(atoms, axis=1, keepdims=True)
    return np.ascontiguousarray((voxels - density * atoms) / np.where(scale != 0, scale, 1)).view(float)
