"""What the reconstructions of slices and of a volume share: their settings, and the way to their subspace and table."""

import math
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.b1_fit import FITTED_B1, encodes_b1
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable, SubspaceModel
from spinsmith_kernels.mrf.recon.fat_basis import LEAST_RANK_BESIDE_FAT, fat_rows
from spinsmith_kernels.mrf.recon.field_maps import b1_axis
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, ReconOptions, SolverSettings
from spinsmith_kernels.mrf.recon.plain_image import sharpest_convention
from spinsmith_kernels.mrf.recon.recording import Recording, Sampled
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace
from spinsmith_kernels.mrf.recon.slice_fit import (
    FITTED_FRACTIONS,
    PoolUse,
    separates_pool,
)
from spinsmith_kernels.mrf.recon.state import (
    Reading,
    Subspace,
)
from spinsmith_kernels.mrf.recon.subspace import (
    MOST_RANK,
    RANK_LOSS,
    atom_basis,
    least_rank,
    solver_rank,
    tissue_basis,
    wide_rank,
    widened,
)
from spinsmith_kernels.mrf.scan.convention import (
    Convention,
    best_convention,
    has_real_signals,
    receiver_phases,
)
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.simulation import RecordedModel, signal_model
from spinsmith_kernels.mrf.tissues import TissueSpace

MAX_ATOMS = 2_000_000
MAX_COEFFICIENTS = 10_000_000
"""The most values in one slice's coefficient images. A checkpoint holds up to six such arrays."""
_ATOMS_LOSS = 5e-5
"""The share of the dictionary's energy that the subspace of the paper's methods may leave out."""
_IMAGE_ITERATIONS = 30
"""A scan that reads each part of k-space once has no series to find, and may never settle."""

DataT = TypeVar("DataT", bound=Recording, covariant=True)


class SubspaceSteps(Generic[DataT]):
    """For some `data`. A `space` with no axis of B1 spans their map, or fits B1 if the scan tells it."""

    def __init__(self, data: DataT, space: TissueSpace, options: ReconOptions) -> None:
        self._is_one_image = isinstance(data, Sampled) and bool(data.unmeasured())
        if self._is_one_image and options.method == DEFAULT_METHOD:
            options = replace(options, chosen={"max_iterations": _IMAGE_ITERATIONS, **options.chosen})
        self.data, self.options, self.is_series = data, options, not isinstance(data, Sampled)
        self._b1_is_open = "b1" not in space.axes and data.b1_map is None
        if "b1" not in space.axes:
            space = space.with_axes(
                b1=[1.0] if data.b1_map is None else b1_axis(data.b1_map, MAX_ATOMS // space.size)
            )
        self.is_continuous = options.method == DEFAULT_METHOD and space.is_smooth
        """Whether a table stands in for the atoms."""
        fraction = options.pool.fraction
        self.fits_pool = isinstance(fraction, str) and self.is_continuous and data.scan.has_real_pulses
        if fraction and fraction != "auto":
            self._check_pool()
        self.space = space = (
            space.with_axes(bound_fraction=[fraction])
            if fraction and not isinstance(fraction, str)
            else space
        )
        self.iterates = options.method != "matched-filter" and not (
            options.method == DEFAULT_METHOD and self.is_series and not options.chosen.get("smoothing")
        )
        """Whether the method does more to the data than grid them."""
        tissues = math.prod(space.nodes().shape) if self.is_continuous else 0
        self.most_rank = min(
            data.framing.frames, max(tissues, space.size), MAX_COEFFICIENTS // math.prod(data.shape)
        )
        self._tables: dict[bool, SignalModel] = {}

    def settings(self, subspace_loss: float = 0.0, noise_share: float = 0.0) -> SolverSettings:
        """The solver's settings in force."""
        return self.options.settings(self.is_series, subspace_loss, noise_share)

    def space_of(self, fits_b1: bool) -> TissueSpace:
        """The space, with a range of B1 if that is fitted unasked."""
        return self.space.with_axes(b1=FITTED_B1) if fits_b1 else self.space

    def model_of(self, subspace: Subspace) -> SignalModel:
        """The frames' signals, for tissues within the space."""
        if subspace.table is not None and subspace.wide is not None:
            return SubspaceModel(subspace.table, subspace.wide)
        return self.data.recorded(self._tabulated(subspace.fits_b1), subspace.convention)

    def _subspace(self, reading: Reading, rng: np.random.Generator, like: Subspace | None) -> Subspace:
        data, scan, rank = self.data, self.data.scan, self.options.rank
        # B1 and the slice's profile have like effects, so only a scan whose pulse is known can tell B1.
        fits_b1 = (
            like.fits_b1 if like else self._b1_is_open and self.is_continuous and scan.timeline is not None
        )
        fits_b1 = fits_b1 and bool(
            like or "b1" in scan.unknowns or encodes_b1(data.recorded(signal_model(scan)))
        )
        space, model = self.space_of(fits_b1), self._tabulated(fits_b1)
        convention = like.convention if like else self._convention(reading, model, space, rng)
        model, wide, table = data.recorded(model, convention), None, None
        # The solver's basis knows no fitted pool, which hardly leaves it. So vials lose nothing by the search for one.
        basis, losses = self._basis(model, space, rng)
        pool: PoolUse = "given" if "bound_fraction" in space.axes else "none"
        if self.is_continuous:
            wide = basis = np.ascontiguousarray(basis[: max(wide_rank(losses), rank or 0)])
            if self.fits_pool:
                wide = basis = widened(
                    basis, model, self._pooled(space), np.random.default_rng(self.options.seed)
                )
                separates = separates_pool(data.recorded(signal_model(scan)), ("b1",) * fits_b1)
                pool = "fitted" if separates else "typical"
            # A series needs no solver, so a high rank costs it little.
            rank = rank or (solver_rank(losses, data.visits) if isinstance(data, Sampled) else len(wide))
            table = CoefficientTable.of(model, self._pooled(space), wide)
        rank = rank or least_rank(losses, _ATOMS_LOSS)
        basis, loss = np.ascontiguousarray(basis[:rank]), float(losses[:rank][-1])
        subspace = Subspace(basis, loss, convention, None, 1.0, wide, table, fits_b1, reading, pool)
        if self.options.separate_fat and self.is_continuous and scan.has_real_pulses:
            subspace = self._with_fat_rows(subspace, model, losses)
        return subspace

    def _convention(
        self, reading: Reading, model: SignalModel, space: TissueSpace, rng: np.random.Generator
    ) -> Convention:
        data, scan, likeliest = self.data, self.data.scan, self.data.conventions[0]
        if isinstance(data, SimulatedKspace) or has_real_signals(scan) or data.framing.magnitude:
            return likeliest
        if isinstance(data, Kspace) and self._is_one_image:
            return sharpest_convention(data, reading)
        receiver, probes = receiver_phases(scan), data.framing.per_pulse(data.probes(reading))
        plain, losses = self._basis(
            RecordedModel(model, likeliest, receiver, Framing(scan.frames)), space, rng
        )
        return best_convention(data.conventions, probes, plain[: least_rank(losses, RANK_LOSS)], receiver)

    def _with_fat_rows(self, subspace: Subspace, water: SignalModel, losses: FloatArray) -> Subspace:
        """If the scan tells fat. What the water's basis leaves out would pass for fat, so that may grow too."""
        if not isinstance(self.data, Sampled) or subspace.wide is None:
            return subspace
        rank = min(self.options.rank or max(len(subspace.basis), LEAST_RANK_BESIDE_FAT), len(losses))
        basis = np.ascontiguousarray(subspace.wide[:rank])
        if (rows := fat_rows(self.data, water, basis, subspace.convention)) is None:
            return subspace
        return replace(subspace, basis=basis, loss=float(losses[len(basis) - 1]), fat_rows=rows)

    def _pooled(self, space: TissueSpace) -> TissueSpace:
        return space.with_axes(bound_fraction=FITTED_FRACTIONS) if self.fits_pool else space

    def _check_pool(self) -> None:
        if not self.data.scan.has_real_pulses:
            mend = "give the scan's Pulseq file or its pulse's shape, or leave it out"
            raise FieldError("bound_pool", f"needs the energy of each pulse, which is not known; {mend}")
        if self.options.pool.fraction == "fit" and not self.fits_pool:
            raise FieldError("bound_pool", f"can be fitted by {DEFAULT_METHOD} alone; give its fraction")

    def _tabulated(self, fits_b1: bool) -> SignalModel:
        if fits_b1 not in self._tables:
            constants = {name: (value, value) for name, value in self.options.pool.constants.items()}
            ranges = self._pooled(self.space_of(fits_b1)).ranges
            self._tables[fits_b1] = signal_model(self.data.scan, ranges | constants)
        return self._tables[fits_b1]

    def _basis(
        self, model: SignalModel, space: TissueSpace, rng: np.random.Generator
    ) -> tuple[NDArray[Any], FloatArray]:
        rank = self.options.rank
        if self.is_continuous:
            return tissue_basis(model, space, min(max(MOST_RANK, rank or 0), self.most_rank), rng)
        return atom_basis(model, space, self.data.scan.frames, rank or min(MOST_RANK, self.most_rank), rng)
