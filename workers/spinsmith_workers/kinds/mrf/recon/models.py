"""The fingerprints of a scan's frames, and the subspace that the job works in."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.recon import pipeline
from spinsmith_kernels.mrf.recon.b1_fit import FITTED_B1, encodes_b1
from spinsmith_kernels.mrf.recon.compressed_dictionary import Axes
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable, TissueRange
from spinsmith_kernels.mrf.recon.subspace import Signals, least_rank, temporal_basis
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.kinds.mrf.recon.settings import MOST_DEFAULT_RANK, RANK_LOSS, matches_continuously
from spinsmith_workers.kinds.mrf.recon.signal_models import Convention
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Subspace

_BASIS_ATOMS = 8192
"""Over a hundred for each of the most components that are kept."""
BASIS_VALUES = 1 << 24
"""Their signals take at most 134 MB."""
_NO_SIGNAL = 1e-6
"""Of m0: the rounding of single precision."""


def signals_of(spec: ReconstructionSpec, subspace: Subspace) -> Signals:
    """The frames' signals for tissues in the dictionary's range."""
    table, wide = subspace.table, subspace.wide
    if table is not None and wide is not None:
        return lambda tissues: table.coefficients(tissues) @ wide
    return spec.scan.framing.of(spec.played(subspace.convention, spec.scan.axes).signals)


def axes_of(spec: ReconstructionSpec, subspace: Subspace) -> Axes:
    """The dictionary, with the range of B1 that the job chose to fit."""
    return replace(spec.scan.axes, b1=np.array(FITTED_B1)) if subspace.fits_b1 else spec.scan.axes


def find_subspace(
    spec: ReconstructionSpec, probes: NDArray[Any] | None, rng: np.random.Generator
) -> Subspace:
    """The basis, in the convention that the data's time courses `probes` have, and the table if one is used."""
    scan, subspace = spec.scan, Subspace(np.zeros((0, 0)), 0.0, spec.convention)
    # B1 and the slice's profile have like effects, so only a scan whose pulse is known can tell B1.
    open_b1 = spec.b1_map is None and spec.dictionary.b1 is None and (spec.pulseq or spec.protocol)
    if open_b1 and matches_continuously(spec):
        designed = spec.pulseq is not None and spec.pulseq.scan.measures_b1
        fits_b1 = designed or encodes_b1(scan.framing.of(spec.played(spec.convention).signals))
        subspace = replace(subspace, fits_b1=fits_b1)
    axes = axes_of(spec, subspace)
    if probes is not None:
        plain, losses = _basis(spec, spec.played(spec.convention, axes).signals, axes, rng)
        leading = plain[: least_rank(losses, pipeline.RANK_LOSS)]
        subspace = replace(subspace, convention=spec.told_from(scan.framing.per_pulse(probes), leading)[0])
    signals = _framed(spec, subspace.convention, axes)
    basis, losses = _basis(spec, signals, axes, rng)
    if not matches_continuously(spec):
        rank = spec.rank or least_rank(losses, RANK_LOSS)
        return replace(subspace, basis=np.ascontiguousarray(basis[:rank]), loss=float(losses[:rank][-1]))
    wide = np.ascontiguousarray(basis[: max(least_rank(losses, pipeline.WIDE_LOSS), spec.rank or 0)])
    # A series needs no solver, so a high rank costs it little.
    rank = spec.rank or (len(wide) if spec.images else pipeline.solver_rank(losses))
    table = CoefficientTable.of(signals, _range_of(axes), wide)
    return replace(subspace, basis=wide[:rank], loss=float(losses[:rank][-1]), wide=wide, table=table)


def _framed(spec: ReconstructionSpec, convention: Convention, axes: Axes) -> Signals:
    return spec.scan.framing.of(spec.played(convention, axes).signals)


def _basis(
    spec: ReconstructionSpec, signals: Signals, axes: Axes, rng: np.random.Generator
) -> tuple[NDArray[Any], FloatArray]:
    def checked(tissues: FloatArray) -> NDArray[Any]:
        found = signals(tissues)
        if np.abs(found).max() < _NO_SIGNAL:
            raise JobError(
                "schedule: it gives no signal from the dictionary's tissues; check flip_deg and te_ms"
            )
        return found

    if matches_continuously(spec):
        most = min(max(MOST_DEFAULT_RANK, spec.rank or 0), spec.scan.most_rank)
        return pipeline.tissue_basis(checked, _range_of(axes), rng, most)
    count = min(axes.size, _BASIS_ATOMS, BASIS_VALUES // spec.frames)
    sample = checked(axes.tissues(np.sort(rng.choice(axes.size, count, replace=False))))
    return temporal_basis(sample, spec.rank or min(MOST_DEFAULT_RANK, spec.scan.most_rank), rng)


def _range_of(axes: Axes) -> TissueRange:
    t1, t2, b1 = ((float(values.min()), float(values.max())) for values in (*axes.grid.pairs(), axes.b1))
    return TissueRange(t1, t2, b1)
