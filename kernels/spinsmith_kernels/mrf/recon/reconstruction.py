"""From a recording to its maps, in steps whose inputs and results are plain data.

`find_subspace` comes once. Each slice then goes through `calibrate`, `solve`, `match` and `check`. The paper's methods
also need `build_blocks`, and sometimes `narrow`. A job spreads these steps over its workers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon import faint, solvers
from spinsmith_kernels.mrf.recon.b1_fit import FITTED_B1, encodes_b1
from spinsmith_kernels.mrf.recon.calibration import inverse_gain
from spinsmith_kernels.mrf.recon.compressed_dictionary import AtomBlock, Dictionary, build_block
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable, SubspaceModel
from spinsmith_kernels.mrf.recon.fat_basis import LEAST_RANK_BESIDE_FAT, fat_rows
from spinsmith_kernels.mrf.recon.fat_separation import separated
from spinsmith_kernels.mrf.recon.field_maps import b1_axis
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.measurability import by_sampling
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, ReconOptions, SolverSettings
from spinsmith_kernels.mrf.recon.plain_image import sharpest_convention
from spinsmith_kernels.mrf.recon.recording import Recording
from spinsmith_kernels.mrf.recon.restating import less_fat, sharpened
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace
from spinsmith_kernels.mrf.recon.slice_fit import (
    FITTED_FRACTIONS,
    LEAST_FRACTION,
    ONE_POOL,
    PoolUse,
    separates_pool,
)
from spinsmith_kernels.mrf.recon.solvers import LeastSquares, SolverState
from spinsmith_kernels.mrf.recon.state import (
    Convergence,
    FinishedSlice,
    Reading,
    SliceInWork,
    SliceNoise,
    Subspace,
    VoxelMaps,
)
from spinsmith_kernels.mrf.recon.subspace import (
    BASIS_VALUES,
    MOST_RANK,
    RANK_LOSS,
    atom_basis,
    least_rank,
    solver_rank,
    temporal_basis,
    tissue_basis,
    wide_rank,
    widened,
)
from spinsmith_kernels.mrf.recon.voxel_fit import VoxelFit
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
"""Of one slice: rank times pixels. A checkpoint holds up to six such arrays."""
_ATOMS_LOSS = 5e-5
"""The share of the dictionary's energy that the subspace of the paper's methods may leave out."""
_TOLERABLE_LOSS = 1e-3
"""Lost signal of 3% in amplitude aliases about as much as FLOR removes."""
_FAT_CHANGE = 0.01
"""At this change in an iteration, fat is first taken out. Waiting longer costs iterations, and changes no map."""
_IMAGE_ITERATIONS = 30
"""A scan that reads each part of k-space once has no series to find, and may never settle."""
_MOST_LAG_RANK = 16
"""The weaker rows of a larger basis tell nothing of the gradients."""
_NARROWING_VOXELS = 4096
"""Drawn by their energy, so any tissue with 0.1% of it is likely among them."""
_NARROW_LOSS = 2e-4
"""Four times `_ATOMS_LOSS`, since some of those matches are to aliasing."""


class Reconstruction:
    """The steps for some `data`. A `space` with no axis of B1 spans their map, or fits B1 if the scan tells it."""

    def __init__(self, data: Recording, space: TissueSpace, options: ReconOptions) -> None:
        self._is_one_image = isinstance(data, Kspace) and bool(
            by_sampling(data.path.k, data.framing.frames, data.shape)
        )
        if self._is_one_image and options.method == DEFAULT_METHOD:
            options = replace(options, chosen={"max_iterations": _IMAGE_ITERATIONS, **options.chosen})
        self.data, self.options, self.is_series = data, options, not isinstance(data, Kspace)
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
        self._blurs = isinstance(data, Kspace) and data.b0_hz is not None
        self._tables: dict[bool, SignalModel] = {}

    def settings(self, subspace_loss: float = 0.0, noise_share: float = 0.0) -> SolverSettings:
        """Those in force."""
        return self.options.settings(self.is_series, subspace_loss, noise_share)

    def space_of(self, fits_b1: bool) -> TissueSpace:
        """The space, with a range of B1 if that is fitted unasked."""
        return self.space.with_axes(b1=FITTED_B1) if fits_b1 else self.space

    def model_of(self, subspace: Subspace) -> SignalModel:
        """The frames' signals, for tissues within the space."""
        if subspace.table is not None and subspace.wide is not None:
            return SubspaceModel(subspace.table, subspace.wide)
        return self.data.recorded(self._tabulated(subspace.fits_b1), subspace.convention)

    def narrows(self, subspace: Subspace) -> bool:
        """Whether each slice is solved in the subspace of its own tissues.

        No affordable rank holds a dictionary of many off-resonances, but one slice has few of them.
        """
        is_free = self.options.rank is None and not (self.is_series or self.is_continuous)
        return (
            is_free
            and self.options.method in (DEFAULT_METHOD, "flor", "flor-ii")
            and subspace.loss > _TOLERABLE_LOSS
        )

    def find_subspace(self, rng: np.random.Generator, like: Subspace | None = None) -> Subspace:
        """What all slices share: the basis, in the convention that the data have, and the table if one is used.

        What was told of the scanner for another slice of the scan may be taken over, from a subspace to be `like`.
        """
        data, subspace = self.data, self._subspace(like.reading if like else self.data.reading(), rng, like)
        if like is None:
            reading = data.with_sense(subspace.with_fat())
            if reading.conjugated:  # That turns the RF phases round too.
                subspace = self._subspace(replace(reading, lag=None), rng, None)
            subspace = replace(subspace, reading=replace(reading, lag=subspace.reading.lag))
        if not self.iterates or self._blurs or self.narrows(subspace):
            return subspace
        return replace(subspace, norm=data.norm(0, subspace.with_fat(), rng))

    def build_blocks(self, subspace: Subspace, runs: list[tuple[int, int]]) -> list[AtomBlock]:
        """Simulate and compress some runs of atoms."""
        return [build_block(self.model_of(subspace), self.space, subspace.basis, *run) for run in runs]

    def calibrate(self, subspace: Subspace, index: int) -> SliceInWork:
        """Bring a slice's data into the subspace. That is all that the matched filter does to them."""
        data = self.data.grid(index, subspace.with_fat(), self.options)
        if not (self.iterates and data.target.any()):
            work = SliceInWork(index, data, SolverState(data.target), Convergence(), settled=True)
            return self._settled(subspace, work)
        start = data.first_guess if self.options.method == DEFAULT_METHOD else np.zeros_like(data.target)
        work = SliceInWork(index, data, SolverState(start), Convergence(), settled=False)
        if self._blurs and not self.narrows(subspace):
            rng = np.random.default_rng([self.options.seed, index])
            work = replace(work, norm=self.data.norm(index, subspace.with_fat(), rng))
        return work

    def narrow(
        self, subspace: Subspace, blocks: list[AtomBlock], work: SliceInWork, rng: np.random.Generator
    ) -> SliceInWork:
        """Match a sample of a slice's gridded voxels, and grid it again in the subspace of their atoms."""
        voxels = work.data.target.reshape(len(subspace.basis), -1).T
        lengths, b1_index = np.linalg.norm(voxels, axis=1).astype(float), self._b1_index(work.index)
        count = min(_NARROWING_VOXELS, BASIS_VALUES // self.data.scan.frames)
        chosen = rng.choice(len(voxels), count, p=lengths**2 / (lengths @ lengths))
        atoms = Dictionary(self.space, blocks).match(
            voxels[chosen], None if b1_index is None else b1_index[chosen]
        )
        signals = self.model_of(subspace).signals(self.space.atoms(atoms))
        basis, losses = temporal_basis(signals, min(MOST_RANK, self.most_rank), rng)
        rank = least_rank(losses, _NARROW_LOSS)
        own = replace(subspace, basis=np.ascontiguousarray(basis[:rank]), loss=float(losses[rank - 1]))
        data = self.data.grid(work.index, own, self.options)
        own = replace(own, norm=self.data.norm(work.index, own, rng))
        return replace(work, data=data, iterate=SolverState(np.zeros_like(data.target)), own=own)

    def solve(
        self,
        subspace: Subspace,
        blocks: list[AtomBlock],
        work: SliceInWork,
        count: int | None = None,
        on_iteration: Callable[[int], None] | None = None,
    ) -> SliceInWork:
        """Iterate on a slice until it settles, or `count` times. Only BLIP and MBIR need the `blocks`."""
        if work.settled:
            return work
        largest = solvers.largest_singular_value(work.data.target)
        if work.fat is None:
            work = replace(work, noise_share=work.data.noise * math.sqrt(work.data.target[0].size) / largest)
        settings, iterate = self.settings((work.own or subspace).loss, work.noise_share), work.iterate
        step = self._iteration(work.own or subspace.with_fat(), blocks, work, settings, largest)
        misfits, changes = [*work.history.misfits], [*work.history.changes]
        for _ in range(count or settings.max_iterations):
            before, iterate = iterate.images, step(iterate)
            misfits.append(iterate.misfit)
            changes.append(solvers.relative_change(iterate.images, before))
            if on_iteration:
                on_iteration(len(changes))
            if settled := changes[-1] <= settings.tolerance or len(changes) >= settings.max_iterations:
                break
            if subspace.fat_rows is not None and work.fat is None and changes[-1] <= _FAT_CHANGE:
                assert isinstance(self.data, Kspace)
                work = sharpened(self.data, less_fat(self.data, subspace, replace(work, iterate=iterate)))
                iterate, step = (
                    work.iterate,
                    self._iteration(subspace.with_fat(), blocks, work, settings, largest),
                )
        if settled and work.own:
            iterate = SolverState(np.tensordot(subspace.basis.conj() @ work.own.basis.T, iterate.images, 1))
        work = replace(work, iterate=iterate, history=Convergence(misfits, changes), settled=settled)
        return self._settled(subspace, work) if settled else work

    def match(
        self,
        subspace: Subspace,
        blocks: list[AtomBlock],
        work: SliceInWork,
        voxels: Complex64Array,
        start: int = 0,
    ) -> VoxelMaps:
        """Match the `voxels` (count, rank) of a slice from `start` on. With a table, they are the whole slice.

        Aliasing can mimic a bound pool in the images, but not in k-space. So the samples may overrule it.
        """

        def fitted(used: Subspace) -> VoxelMaps:
            fit = VoxelFit(
                self.data, self.options, used, self.model_of(used), Dictionary(self.space, blocks), work
            )
            return fit.maps(voxels, start)

        maps = fitted(subspace)
        if self.is_series or self.options.pool.fraction != "auto" or maps.pool in ONE_POOL:
            return maps
        assert subspace.table is not None
        plain = replace(subspace, table=subspace.table.at("bound_fraction", 0.0), pool="unclear")
        other = fitted(plain)
        two, one = (
            self.data.residual(work, subspace, self.model_of(subspace), each).weighted
            for each in (maps, _without_pool(maps, other))
        )
        return maps if two < one else other

    def check(self, subspace: Subspace, work: SliceInWork, maps: VoxelMaps) -> FinishedSlice:
        """Simulate the scan of a slice's maps, and compare it with the data."""
        data, solved_in, noise = work.data, work.own or subspace, None
        found = self.data.residual(work, subspace, self.model_of(subspace), maps)
        if sd := data.sample_noise:
            noise = SliceNoise(sd, sd**2 * found.values, data.noise * data.scale, work.noise_share)
        return FinishedSlice(
            work.index,
            maps if found.misfit is None else replace(maps, misfit=found.misfit),
            work.history,
            found.energy,
            found.unexplained,
            self.data.simulated(work.index)[1] if isinstance(self.data, SimulatedKspace) else None,
            len(solved_in.basis),
            solved_in.loss,
            noise,
            self.data.coils if data.mixing is None else len(data.mixing),
            work.fat.kind if work.fat else None,
            work.blur_hz,
        )

    def whole_slice(
        self, subspace: Subspace, index: int, on_iteration: Callable[[int], None] | None = None
    ) -> tuple[SliceInWork, VoxelMaps]:
        """A slice's steps up to its check, where the subspace has a table."""
        work = self.solve(subspace, [], self.calibrate(subspace, index), None, on_iteration)
        return work, self.match(subspace, [], work, work.voxels)

    def coefficients(self, subspace: Subspace, work: SliceInWork) -> Complex64Array:
        """A settled slice's images (rows, columns, rank), in the unit of the proton density."""
        factor = (work.data.scale * inverse_gain(self.data.gain(work.index, work.data))).astype(np.float32)
        return np.moveaxis(work.iterate.images * factor, 0, -1)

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
            rank = rank or (solver_rank(losses, data.visits) if isinstance(data, Kspace) else len(wide))
            table = CoefficientTable.of(model, self._pooled(space), wide)
        rank = rank or least_rank(losses, _ATOMS_LOSS)
        basis, loss = np.ascontiguousarray(basis[:rank]), float(losses[:rank][-1])
        subspace = Subspace(basis, loss, convention, None, 1.0, wide, table, fits_b1, reading, pool)
        if self.options.separate_fat and self.is_continuous and scan.has_real_pulses:
            subspace = self._with_fat_rows(subspace, model, losses)
        if self.options.fit_gradients and not like:
            reading = data.with_lag(reading, subspace.with_fat().basis[:_MOST_LAG_RANK])
        return replace(subspace, reading=reading, weights=data.weights(reading))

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
        if not isinstance(self.data, Kspace) or subspace.wide is None:
            return subspace
        rank = min(self.options.rank or max(len(subspace.basis), LEAST_RANK_BESIDE_FAT), len(losses))
        basis = np.ascontiguousarray(subspace.wide[:rank])
        if (rows := fat_rows(self.data, water, basis, subspace.convention)) is None:
            return subspace
        return replace(subspace, basis=basis, loss=float(losses[len(basis) - 1]), fat_rows=rows)

    def _settled(self, subspace: Subspace, work: SliceInWork) -> SliceInWork:
        """The slice with any fat apart, and without the arrays that only further iterations would need."""
        images, fat = work.iterate.images, None
        if subspace.fat_rows is not None and isinstance(self.data, Kspace):
            images, fat = separated(self.data, subspace, work)
        data = replace(work.data, target=work.data.target[:0], start=None)
        length = faint.faint_length(images, data.noise)
        blur_hz = self.data.blur_hz(images) if self.is_continuous else 0.0
        return replace(
            work, data=data, iterate=SolverState(images), faint_length=length, fat=fat, blur_hz=blur_hz
        )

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

    def _iteration(
        self,
        subspace: Subspace,
        blocks: list[AtomBlock],
        work: SliceInWork,
        settings: SolverSettings,
        largest: float,
    ) -> Callable[[SolverState], SolverState]:
        data, method, threshold = work.data, self.options.method, settings.regularisation * largest
        normal = self.data.normal(work.index, subspace, data)
        problem = LeastSquares(normal, work.norm or subspace.norm, data.target, data.energy, data.explained)
        if method == DEFAULT_METHOD:
            prior = solvers.Prior.of(data.first_guess, data.noise, settings.smoothing)
            return partial(solvers.tv_step, problem, step=settings.step, prior=prior)
        dictionary, b1_index = Dictionary(self.space, blocks), self._b1_index(work.index)

        def project(images: Complex64Array) -> Complex64Array:
            voxels = dictionary.project(images.reshape(len(images), -1).T, b1_index)
            return np.ascontiguousarray(voxels.T, np.complex64).reshape(images.shape)

        if method == "blip":
            return partial(solvers.blip_step, problem, step=settings.step, project=project)
        if method == "mbir":
            return partial(solvers.mbir_step, problem, threshold=threshold, project=project)
        return partial(solvers.flor_step, problem, step=settings.step, threshold=threshold)

    def _b1_index(self, index: int) -> IntArray | None:
        return None if (b1 := self.data.b1(index)) is None else self.space.nearest("b1", b1)


def _without_pool(maps: VoxelMaps, plain: VoxelMaps) -> VoxelMaps:
    """The maps with the `plain` fit wherever they show a pool. Voxels that mix with fluid fit either as badly."""
    shows = maps.values["bound_fraction"] > LEAST_FRACTION
    values = {name: np.where(shows, plain.values.get(name, 0.0), each) for name, each in maps.values.items()}
    return replace(maps, values=values, density=np.where(shows, plain.density, maps.density))
