"""From a recording to its maps, in steps whose inputs and results are plain data.

`find_subspace` comes once. Each slice then goes through `calibrate`, `solve`, `match` and `check`. The paper's methods
also need `build_blocks`, and sometimes `narrow`. A job spreads these steps over its workers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, IntArray
from spinsmith_kernels.mrf.recon import faint, solvers
from spinsmith_kernels.mrf.recon.calibration import inverse_gain
from spinsmith_kernels.mrf.recon.compressed_dictionary import AtomBlock, Dictionary, build_block
from spinsmith_kernels.mrf.recon.fat_separation import separated
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, SolverSettings
from spinsmith_kernels.mrf.recon.recording import Slices
from spinsmith_kernels.mrf.recon.restating import less_fat, sharpened
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace
from spinsmith_kernels.mrf.recon.slice_fit import (
    LEAST_FRACTION,
    ONE_POOL,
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
    least_rank,
    temporal_basis,
)
from spinsmith_kernels.mrf.recon.subspace_steps import SubspaceSteps
from spinsmith_kernels.mrf.recon.voxel_fit import VoxelFit

_TOLERABLE_LOSS = 1e-3
"""The share of the energy outside the subspace above which a slice gets its own. It is 3% of the amplitude, which
aliases about as much as FLOR removes."""
_FAT_CHANGE = 0.01
"""At this change in an iteration, fat is first taken out. Waiting longer costs iterations, and changes no map."""
_MOST_LAG_RANK = 16
"""The weaker rows of a larger basis tell nothing of the gradients."""
_NARROWING_VOXELS = 4096
"""The voxels whose atoms span a slice's own subspace. They are drawn by their energy, so any tissue with 0.1% of it is
likely among them."""
_NARROW_LOSS = 2e-4
"""The share that this subspace may leave out. It is four times the shared one's, since some of those matches are to
aliasing."""


class Reconstruction(SubspaceSteps[Slices]):
    """The steps for slices."""

    @property
    def _blurs(self) -> bool:
        return isinstance(self.data, Kspace) and self.data.b0_hz is not None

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
        subspace = super()._subspace(reading, rng, like)
        if self.options.fit_gradients and not like:
            reading = self.data.with_lag(reading, subspace.with_fat().basis[:_MOST_LAG_RANK])
        return replace(subspace, reading=reading, weights=self.data.weights(reading))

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
