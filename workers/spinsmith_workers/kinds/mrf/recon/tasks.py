"""The tasks of a reconstruction, in the order in which they run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray, IntArray
from spinsmith_kernels.mrf.recon import solvers
from spinsmith_kernels.mrf.recon.compressed_dictionary import Block, Dictionary, build_block, densities
from spinsmith_kernels.mrf.recon.interpolation import interpolate
from spinsmith_kernels.mrf.recon.solvers import Iterate, LeastSquares
from spinsmith_kernels.mrf.recon.subspace import temporal_basis
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.kinds.mrf.recon.phantom import usable_b1
from spinsmith_workers.kinds.mrf.recon.settings import (
    MOST_DEFAULT_RANK,
    RANK_LOSS,
    narrows_subspace,
    settings_of,
)
from spinsmith_workers.kinds.mrf.recon.sources import Source
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec, of_slice
from spinsmith_workers.kinds.mrf.recon.state import Finished, History, Maps, Slice, Subspace

_BASIS_ATOMS = 8192
_BASIS_VALUES = 1 << 24
_NARROWING_VOXELS = 4096
_NARROW_LOSS = 2e-4
_LEAST_RANK = 3
_LEAST_GAIN = 1e-6
_TO_MS = np.array([[1000.0], [1000.0], [1.0], [1.0]])


@dataclass(frozen=True)
class FindSubspace:
    """Take the basis from a sample of the atoms, and prepare the scan's operator."""

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Subspace:
        axes, sequence = spec.dictionary.axes(), spec.played(receiver_follows_rf=True)
        count = min(axes.size, _BASIS_ATOMS, _BASIS_VALUES // sequence.schedule.pulses)
        signals = sequence.signals(axes.tissues(np.sort(rng.choice(axes.size, count, replace=False))))
        if np.abs(signals).max() < 1e-6:
            raise JobError(
                "schedule: it gives no signal from the dictionary's tissues; check flip_deg and te_ms"
            )
        basis, loss = _basis(spec, signals, RANK_LOSS, rng)
        follows_rf = spec.receiver_phase != "fixed"
        if sequence.schedule.phase.any():
            fixed = (basis * np.exp(-1j * sequence.schedule.phase)).astype(np.complex64)
            if spec.receiver_phase is None and spec.simulation is None:
                probes = source.probes().astype(complex)
                held = [np.linalg.norm(probes @ rows.conj().T) for rows in (basis, fixed)]
                follows_rf = bool(1.0001 * held[0] >= held[1])
            basis = basis if follows_rf else fixed
        subspace = Subspace(np.ascontiguousarray(basis), loss, follows_rf, source.weights())
        if spec.method == "matched-filter" or narrows_subspace(spec, loss):
            return subspace
        return replace(subspace, norm=source.norm(subspace, rng))


@dataclass(frozen=True)
class BuildBlocks:
    """Simulate and compress some runs of atoms."""

    subspace: Subspace
    runs: list[tuple[int, int]]

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> list[Block]:
        sequence, axes = spec.played(self.subspace.receiver_follows_rf), spec.dictionary.axes()
        return [build_block(sequence.signals, axes, self.subspace.basis, *run) for run in self.runs]


@dataclass(frozen=True)
class GridSlice:
    """Bring a slice's data into the subspace. That is all that the matched filter does to them."""

    subspace: Subspace
    index: int

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Slice:
        data = source.grid(self.index, self.subspace)
        settled = spec.method == "matched-filter" or not data.target.any()
        images = data.target if settled else np.zeros_like(data.target)
        return _lightened(Slice(self.index, data, Iterate(images), History(), settled))


@dataclass(frozen=True)
class Narrow:
    """Match a sample of a slice's gridded voxels, and grid it again in the subspace of their atoms."""

    subspace: Subspace
    blocks: list[Block]
    work: Slice

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Slice:
        index, voxels = self.work.index, self.work.data.target.reshape(len(self.subspace.basis), -1).T
        lengths = np.linalg.norm(voxels, axis=1).astype(float)
        count = min(_NARROWING_VOXELS, _BASIS_VALUES // spec.schedule.length)
        chosen = rng.choice(len(voxels), count, p=lengths**2 / (lengths @ lengths))
        dictionary, b1_index = Dictionary(spec.dictionary.axes(), self.blocks), _b1_index(spec, index)
        atoms = dictionary.match(voxels[chosen], None if b1_index is None else b1_index[chosen])
        signals = spec.played(self.subspace.receiver_follows_rf).signals(dictionary.axes.tissues(atoms))
        basis, loss = _basis(spec, signals, _NARROW_LOSS, rng)
        own = replace(self.subspace, basis=np.ascontiguousarray(basis), loss=loss)
        data = source.grid(index, own)
        start = Iterate(np.zeros_like(data.target))
        return replace(self.work, data=data, iterate=start, own=replace(own, norm=source.norm(own, rng)))


@dataclass(frozen=True)
class Solve:
    """Take up to `count` iterations on a slice. Only BLIP and MBIR need the `blocks`."""

    subspace: Subspace
    blocks: list[Block]
    work: Slice
    count: int

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Slice:
        settings, step = settings_of(spec), self._stepper(spec, source)
        iterate, misfits, changes = (
            self.work.iterate,
            [*self.work.history.misfits],
            [*self.work.history.changes],
        )
        for _ in range(self.count):
            before, iterate = iterate.images, step(iterate)
            misfits.append(iterate.misfit)
            changes.append(solvers.relative_change(iterate.images, before))
            if settled := changes[-1] <= settings.tolerance or len(changes) >= settings.max_iterations:
                break
        if settled and self.work.own:
            widening = self.subspace.basis.conj() @ self.work.own.basis.T
            iterate = Iterate(np.tensordot(widening, iterate.images, 1))
        return _lightened(
            replace(self.work, iterate=iterate, history=History(misfits, changes), settled=settled)
        )

    def _stepper(self, spec: ReconstructionSpec, source: Source) -> Callable[[Iterate], Iterate]:
        subspace, data, index = self.work.own or self.subspace, self.work.data, self.work.index
        settings = settings_of(spec, subspace.loss)
        problem = LeastSquares(source.normal(index, subspace, data), subspace.norm, data.target, data.energy)
        threshold = settings.regularisation * solvers.largest_singular_value(data.target)
        dictionary, b1_index = Dictionary(spec.dictionary.axes(), self.blocks), _b1_index(spec, index)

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
    """Match the `voxels` (count, rank) of a slice from `start` on."""

    subspace: Subspace
    blocks: list[Block]
    index: int
    start: int
    voxels: Complex64Array
    scale: float

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Matched:
        run = slice(self.start, self.start + len(self.voxels))
        dictionary, b1_index = Dictionary(spec.dictionary.axes(), self.blocks), _b1_index(spec, self.index)
        atoms = dictionary.match(self.voxels, None if b1_index is None else b1_index[run])
        tissues = dictionary.axes.tissues(atoms)
        if spec.method == "flor-ii":
            tissues[:2] = interpolate(dictionary, self.voxels, atoms)
            coefficients = self._coefficients(spec, tissues)
        else:
            coefficients = dictionary.coefficients(atoms)
        gain = source.gain(self.index).ravel()
        gain = np.where(gain > _LEAST_GAIN * gain.max(), gain, np.inf)[run]
        density = densities(self.voxels, coefficients) * (self.scale / gain)
        signal = (np.abs(density) * np.linalg.norm(coefficients, axis=1)).astype(np.float32)
        return Matched(
            self.index, Maps((tissues * _TO_MS).astype(np.float32), density.astype(np.complex64), signal)
        )

    def _coefficients(self, spec: ReconstructionSpec, tissues: FloatArray) -> NDArray[Any]:
        """Those of tissues between the atoms, simulated anew."""
        sequence, basis = spec.played(self.subspace.receiver_follows_rf), self.subspace.basis
        distinct, which = np.unique(tissues, axis=1, return_inverse=True)
        return np.asarray(sequence.signals(distinct) @ basis.conj().T)[which]


@dataclass(frozen=True)
class Check:
    """Simulate the scan of a slice's maps, and compare it with the data."""

    subspace: Subspace
    work: Slice

    def run(self, spec: ReconstructionSpec, source: Source, rng: np.random.Generator) -> Finished:
        work, sequence = self.work, spec.played(self.subspace.receiver_follows_rf)
        assert work.maps is not None
        tissues = (work.maps.values / _TO_MS).reshape(4, *spec.shape)
        energies = source.energies(
            work.index, work.data, sequence, tissues, work.maps.density.reshape(spec.shape)
        )
        solved_in, noise_sd = work.own or self.subspace, source.noise_sd(work.index)
        return Finished(
            work.index, work.maps, work.history, *energies, noise_sd, len(solved_in.basis), solved_in.loss
        )


Task = FindSubspace | BuildBlocks | GridSlice | Narrow | Solve | Match | Check
Result = Subspace | list[Block] | Slice | Matched | Finished


def _basis(
    spec: ReconstructionSpec, signals: NDArray[Any], loss: float, rng: np.random.Generator
) -> tuple[NDArray[Any], float]:
    """A basis of the spec's rank, or else of the least that keeps to `loss`; and what it does lose."""
    basis, losses = temporal_basis(signals, spec.rank or min(MOST_DEFAULT_RANK, spec.most_rank), rng)
    basis = basis[: spec.rank or max(_LEAST_RANK, 1 + int(np.count_nonzero(losses > loss)))]
    return basis, float(losses[len(basis) - 1])


def _lightened(work: Slice) -> Slice:
    """A slice without the arrays that only further iterations would need, once it has settled."""
    if not work.settled:
        return work
    return replace(
        work, data=replace(work.data, target=work.data.target[:0]), iterate=Iterate(work.iterate.images)
    )


def _b1_index(spec: ReconstructionSpec, index: int) -> IntArray | None:
    """The place on the dictionary's B1 axis that is nearest to each voxel's B1, if that is known."""
    if spec.b1_map is None:
        return None
    axis = spec.dictionary.axes().b1
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, usable_b1(of_slice(spec.b1_map.values, index)).ravel())
