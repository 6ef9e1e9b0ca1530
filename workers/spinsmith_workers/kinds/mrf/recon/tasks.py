"""The tasks of a reconstruction, in the order in which they run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray, IntArray
from spinsmith_kernels.mrf.recon import faint, solvers
from spinsmith_kernels.mrf.recon.b1_fit import smooth_b1
from spinsmith_kernels.mrf.recon.compressed_dictionary import Block, Dictionary, build_block, densities
from spinsmith_kernels.mrf.recon.interpolation import interpolate
from spinsmith_kernels.mrf.recon.pipeline import Gridded, inverse_gain
from spinsmith_kernels.mrf.recon.solvers import Iterate, LeastSquares
from spinsmith_kernels.mrf.recon.subspace import least_rank, temporal_basis
from spinsmith_workers.kinds.mrf.recon.models import BASIS_VALUES, find_subspace, signals_of
from spinsmith_workers.kinds.mrf.recon.sections import usable_b1
from spinsmith_workers.kinds.mrf.recon.settings import (
    MOST_DEFAULT_RANK,
    iterates,
    narrows_subspace,
    settings_of,
)
from spinsmith_workers.kinds.mrf.recon.sources import Source
from spinsmith_workers.kinds.mrf.recon.spec import DEFAULT_METHOD, ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished, History, Maps, Noise, Slice, Subspace

_NARROWING_VOXELS = 4096
"""Drawn by their energy, so any tissue with 0.1% of it is likely among them."""
_NARROW_LOSS = 2e-4
"""Four times `RANK_LOSS`, since some of those matches are to aliasing."""
_TO_MS = np.array([[1000.0], [1000.0], [1.0], [1.0]])


@dataclass(frozen=True)
class FindSubspace:
    """Take the basis from a sample of the atoms, and prepare the scan's operator."""

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Subspace:
        is_open = not (spec.simulation or spec.has_real_signals or spec.scan.framing.magnitude)
        reading = source.reading()
        subspace = find_subspace(spec, source.probes(reading) if is_open else None, rng)
        subspace = replace(subspace, weights=source.weights(), reading=reading)
        if not iterates(spec) or spec.b0_hz or narrows_subspace(spec, subspace.loss):
            return subspace
        return replace(subspace, norm=source.norm(0, subspace, rng))


@dataclass(frozen=True)
class BuildBlocks:
    """Simulate and compress some runs of atoms."""

    subspace: Subspace
    runs: list[tuple[int, int]]

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> list[Block]:
        signals = signals_of(spec, self.subspace)
        return [build_block(signals, spec.scan.axes, self.subspace.basis, *run) for run in self.runs]


@dataclass(frozen=True)
class GridSlice:
    """Bring a slice's data into the subspace. That is all that the matched filter does to them."""

    subspace: Subspace
    index: int

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Slice:
        data = source.grid(self.index, self.subspace)
        if not (iterates(spec) and data.target.any()):
            return _lightened(Slice(self.index, data, Iterate(data.target), History(), settled=True))
        start = data.first_guess if spec.method == DEFAULT_METHOD else np.zeros_like(data.target)
        work = Slice(self.index, data, Iterate(start), History(), settled=False)
        if spec.b0_hz and not narrows_subspace(spec, self.subspace.loss):
            # The slice's own stream, since its place among a round's tasks depends on their sizes.
            own_rng = np.random.default_rng([spec.seed, self.index])
            work = replace(work, norm=source.norm(self.index, self.subspace, own_rng))
        return work


@dataclass(frozen=True)
class Narrow:
    """Match a sample of a slice's gridded voxels, and grid it again in the subspace of their atoms."""

    subspace: Subspace
    blocks: list[Block]
    work: Slice

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Slice:
        index, voxels = self.work.index, self.work.data.target.reshape(len(self.subspace.basis), -1).T
        lengths = np.linalg.norm(voxels, axis=1).astype(float)
        count = min(_NARROWING_VOXELS, BASIS_VALUES // spec.frames)
        chosen = rng.choice(len(voxels), count, p=lengths**2 / (lengths @ lengths))
        dictionary, b1_index = Dictionary(spec.scan.axes, self.blocks), _b1_index(spec, index)
        atoms = dictionary.match(voxels[chosen], None if b1_index is None else b1_index[chosen])
        signals = signals_of(spec, self.subspace)(dictionary.axes.tissues(atoms))
        basis, losses = temporal_basis(signals, min(MOST_DEFAULT_RANK, spec.scan.most_rank), rng)
        rank = least_rank(losses, _NARROW_LOSS)
        own = replace(self.subspace, basis=np.ascontiguousarray(basis[:rank]), loss=float(losses[rank - 1]))
        data = source.grid(index, own)
        own = replace(own, norm=source.norm(index, own, rng))
        return replace(self.work, data=data, iterate=Iterate(np.zeros_like(data.target)), own=own)


@dataclass(frozen=True)
class Solve:
    """Take up to `count` iterations on a slice. Only BLIP and MBIR need the `blocks`."""

    subspace: Subspace
    blocks: list[Block]
    work: Slice
    count: int

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Slice:
        work, largest = self.work, solvers.largest_singular_value(self.work.data.target)
        work = replace(work, noise_share=work.data.noise * math.sqrt(work.data.target[0].size) / largest)
        settings, step, iterate = (
            settings_of(spec, noise_share=work.noise_share),
            _stepper(spec, source, replace(self, work=work)),
            work.iterate,
        )
        misfits, changes = [*work.history.misfits], [*work.history.changes]
        for _ in range(self.count):
            before, iterate = iterate.images, step(iterate)
            misfits.append(iterate.misfit)
            changes.append(solvers.relative_change(iterate.images, before))
            if settled := changes[-1] <= settings.tolerance or len(changes) >= settings.max_iterations:
                break
        if settled and work.own:
            widening = self.subspace.basis.conj() @ work.own.basis.T
            iterate = Iterate(np.tensordot(widening, iterate.images, 1))
        return _lightened(replace(work, iterate=iterate, history=History(misfits, changes), settled=settled))


def _stepper(spec: ReconstructionSpec, source: Source, task: Solve) -> Callable[[Iterate], Iterate]:
    work = task.work
    subspace, data = work.own or task.subspace, work.data
    settings, normal = (
        settings_of(spec, subspace.loss, work.noise_share),
        source.normal(work.index, subspace, data),
    )
    problem = LeastSquares(normal, work.norm or subspace.norm, data.target, data.energy)
    if spec.method == DEFAULT_METHOD:
        prior = solvers.Prior.of(data.first_guess, data.noise, settings.smoothing)
        return partial(solvers.tv_step, problem, step=settings.step, prior=prior)
    threshold = settings.regularisation * solvers.largest_singular_value(data.target)
    dictionary, b1_index = Dictionary(spec.scan.axes, task.blocks), _b1_index(spec, work.index)

    def project(images: Complex64Array) -> Complex64Array:
        voxels = dictionary.project(images.reshape(len(images), -1).T, b1_index)
        return np.ascontiguousarray(voxels.T, np.complex64).reshape(images.shape)

    if spec.method == "blip":
        return partial(solvers.blip_step, problem, step=settings.step, project=project)
    if spec.method == "mbir":
        return partial(solvers.mbir_step, problem, threshold=threshold, project=project)
    return partial(solvers.flor_step, problem, step=settings.step, threshold=threshold)


@dataclass(frozen=True)
class Matched:
    """The maps of a run of a slice's voxels."""

    index: int
    maps: Maps


@dataclass(frozen=True)
class Match:
    """Match the `voxels` (count, rank) of a slice from `start` on. To fit a smooth B1, they are the whole slice."""

    subspace: Subspace
    blocks: list[Block]
    index: int
    start: int
    voxels: Complex64Array
    data: Gridded
    faint_length: float

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Matched:
        run = slice(self.start, self.start + len(self.voxels))
        tissues = self._tissues(spec, run)
        if (table := self.subspace.table) is not None:
            atoms = table.coefficients(tissues)[:, : self.voxels.shape[1]]
        else:
            distinct, which = np.unique(tissues, axis=1, return_inverse=True)
            atoms = (signals_of(spec, self.subspace)(distinct) @ self.subspace.basis.conj().T)[which]
        fit = densities(self.voxels, atoms)
        lengths, left = (np.linalg.norm(v, axis=1) for v in (self.voxels, self.voxels - fit[:, None] * atoms))
        inverse = inverse_gain(source.gain(self.index, self.data)).ravel()[run]
        # The signal is as the coils see it, where the noise is the same in every voxel.
        signal = np.abs(fit) * np.linalg.norm(atoms, axis=1) * self.data.scale * (inverse > 0)
        maps = Maps(
            (tissues * _TO_MS).astype(np.float32),
            (fit * (self.data.scale * inverse)).astype(np.complex64),
            signal.astype(np.float32),
            (left / np.where(lengths > 0, lengths, np.inf)).astype(np.float32),
        )
        return Matched(self.index, maps)

    def _tissues(self, spec: ReconstructionSpec, run: slice) -> FloatArray:
        table, axes, b1 = self.subspace.table, spec.scan.axes, _b1(spec, self.index)
        averages = spec.method in ("flor-ii", DEFAULT_METHOD)
        length = self.faint_length if averages and not axes.off_resonance.any() else 0.0
        clear = np.linalg.norm(self.voxels, axis=1) >= length
        tissues = np.zeros((4, len(clear)))
        if table is not None:
            b1 = (
                smooth_b1(table, self.voxels * clear[:, None], spec.scan.shape)
                if self.subspace.fits_b1
                else b1
            )
            tissues[:, clear] = table.match(self.voxels[clear], None if b1 is None else b1[run][clear])
        elif clear.any():
            dictionary, b1_index = Dictionary(axes, self.blocks), _b1_index(spec, self.index)
            atoms = dictionary.match(self.voxels[clear], None if b1_index is None else b1_index[run][clear])
            tissues[:, clear] = axes.tissues(atoms)
            if averages:
                tissues[:2, clear] = interpolate(dictionary, self.voxels[clear], atoms)
        if not clear.all():
            sample = axes.tissues(np.unique(np.linspace(0, axes.grid.size - 1, faint.MOST_ATOMS).astype(int)))
            sample[2] = usual_b1 = np.clip(1.0, axes.b1[0], axes.b1[-1])
            rows = signals_of(spec, self.subspace)(sample) @ self.subspace.basis.conj().T
            tissues[:2, ~clear] = faint.posterior_times(
                self.voxels[~clear], rows, sample[:2], faint.NOISE_GAIN * self.data.noise
            )
            tissues[2, ~clear] = usual_b1
        return tissues


@dataclass(frozen=True)
class Check:
    """Simulate the scan of a slice's maps, and compare it with the data."""

    subspace: Subspace
    work: Slice

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Finished:
        work, maps, data, shape = self.work, self.work.maps, self.work.data, spec.scan.shape
        assert maps is not None
        tissues, density = (maps.values / _TO_MS).reshape(4, *shape), maps.density.reshape(shape)
        found = source.residual(work.index, self.subspace, data, tissues, density)
        noise = None
        if data.sample_noise:
            energy = data.sample_noise**2 * found.values
            noise = Noise(data.sample_noise, energy, data.noise * data.scale, work.noise_share)
        solved_in = work.own or self.subspace
        return Finished(
            work.index,
            maps if found.misfit is None else replace(maps, misfit=found.misfit),
            work.history,
            found.energy,
            found.unexplained,
            source.noise_sd(work.index),
            len(solved_in.basis),
            solved_in.loss,
            noise,
            spec.scan.coils if data.mixing is None else len(data.mixing),
        )


@dataclass(frozen=True)
class WholeSlice:
    """All those steps at once, for a slice so quick that storing it between them would be felt."""

    subspace: Subspace
    index: int

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Finished:
        subspace, on = self.subspace, (spec, source, rng)
        work = GridSlice(subspace, self.index).run(*on)
        if not work.settled:
            work = Solve(subspace, [], work, settings_of(spec).max_iterations).run(*on)
        voxels = work.iterate.images.reshape(len(subspace.basis), -1).T
        matched = Match(subspace, [], self.index, 0, voxels, work.data, work.faint_length).run(*on)
        return Check(subspace, replace(work, maps=matched.maps)).run(*on)


Task = FindSubspace | BuildBlocks | GridSlice | Narrow | Solve | Match | Check | WholeSlice
Result = Subspace | list[Block] | Slice | Matched | Finished


def _lightened(work: Slice) -> Slice:
    """A slice without the arrays that only further iterations would need, once it has settled."""
    if not work.settled:
        return work
    images, data = work.iterate.images, replace(work.data, target=work.data.target[:0], start=None)
    return replace(
        work, data=data, iterate=Iterate(images), faint_length=faint.faint_length(images, data.noise)
    )


def _b1(spec: ReconstructionSpec, index: int) -> FloatArray | None:
    b1 = spec.scan.map("b1_map", index)
    return None if b1 is None else usable_b1(b1).ravel()


def _b1_index(spec: ReconstructionSpec, index: int) -> IntArray | None:
    """The place on the dictionary's B1 axis that is nearest to each voxel's B1, if that is known."""
    axis, b1 = spec.scan.axes.b1, _b1(spec, index)
    return None if b1 is None else np.searchsorted((axis[1:] + axis[:-1]) / 2, b1)
