"""The data of a reconstruction, given or simulated, behind one interface."""

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.mrf.design.phantom import quadratic_phase
from spinsmith_kernels.mrf.recon.coils import estimate_sensitivities, normalised, ring_of_coils
from spinsmith_kernels.mrf.recon.encoding import Encoding, Operator, Sampling
from spinsmith_kernels.mrf.recon.simulation import coil_samples, complex_noise
from spinsmith_kernels.mrf.signal.model import Sequence
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.kinds.mrf.recon.phantom import true_slice
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec, of_slice
from spinsmith_workers.kinds.mrf.recon.state import Gridded, Subspace

_CALIBRATION_CONTRASTS = 3
_RESIDUAL_ACCURACY = 3e-4
_PROBES = 1024
_VALUES_AT_ONCE = 1 << 22


class Source(Protocol):
    """The slices of a scan."""

    def probes(self) -> NDArray[Any]:
        """A few time courses (count, frames) in the data, each a sum of fingerprints."""

    def weights(self) -> Float32Array | None:
        """The density weights (arms, samples), if there is a trajectory."""

    def norm(self, subspace: Subspace, rng: np.random.Generator) -> float:
        """A bound on the norm of every slice's normal operator."""

    def grid(self, index: int, subspace: Subspace) -> Gridded:
        """A slice's data in the subspace."""

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        """A slice's normal operator."""

    def gain(self, index: int) -> FloatArray:
        """The given coil maps' root sum of squares, which the images carry and the density must not."""

    def energies(
        self, index: int, data: Gridded, sequence: Sequence, tissues: FloatArray, density: Complex64Array
    ) -> tuple[float, float]:
        """The energy of a slice's data, and that of their difference from a simulation of maps."""

    def noise_sd(self, index: int) -> float | None:
        """The noise that a simulation added."""


def source_of(spec: ReconstructionSpec) -> Source:
    """The source that a spec names."""
    return Kspace(spec) if spec.images is None else Series(spec.images.values)


class Series:
    """An image series, whose operator is the identity."""

    def __init__(self, images: Complex64Array) -> None:
        self._slices = images.reshape(-1, *images.shape[-3:])

    def probes(self) -> NDArray[Any]:
        voxels = self._slices.reshape(-1, self._slices.shape[-1])
        return voxels[:: len(voxels) // _PROBES | 1]

    def weights(self) -> Float32Array | None:
        return None

    def norm(self, subspace: Subspace, rng: np.random.Generator) -> float:
        return 1.0

    def grid(self, index: int, subspace: Subspace) -> Gridded:
        series = self._slices[index]
        scale = _peak(series)
        target = np.array([row / scale @ subspace.basis.conj().T for row in series]).transpose(2, 0, 1)
        return Gridded(np.ascontiguousarray(target), sum(_energy(row) for row in series) / scale**2, scale)

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        return lambda images: images

    def gain(self, index: int) -> FloatArray:
        return np.ones(self._slices.shape[1:3])

    def energies(
        self, index: int, data: Gridded, sequence: Sequence, tissues: FloatArray, density: Complex64Array
    ) -> tuple[float, float]:
        voxels = self._slices[index].reshape(density.size, -1)
        step, unexplained = max(1, _VALUES_AT_ONCE // voxels.shape[1]), 0.0
        for chunk in (slice(start, start + step) for start in range(0, len(voxels), step)):
            distinct, which = np.unique(tissues.reshape(4, -1)[:, chunk], axis=1, return_inverse=True)
            unexplained += _energy(
                voxels[chunk] - density.reshape(-1, 1)[chunk] * sequence.signals(distinct)[which]
            )
        return data.energy * data.scale**2, unexplained

    def noise_sd(self, index: int) -> float | None:
        return None


class Kspace:
    """Samples along a trajectory. A worker keeps its last operator, and the last slice that it simulated."""

    def __init__(self, spec: ReconstructionSpec) -> None:
        self._spec = spec
        self._kept_encoding: Encoding | None = None
        self._simulated: tuple[int, Complex64Array, float] | None = None

    def probes(self) -> NDArray[Any]:
        centre = np.abs(self._sampling.k).argmin(axis=1)[self._sampling.arm]
        samples = self._spec.samples[:, np.arange(len(centre)), :, centre]
        return samples.reshape(len(centre), -1).T

    def weights(self) -> Float32Array | None:
        try:
            return self._sampling.weights(self._trajectory[1]).astype(np.float32)
        except ValueError as error:
            raise JobError(f"trajectory.k: {error}; give a 2D trajectory") from None

    def norm(self, subspace: Subspace, rng: np.random.Generator) -> float:
        return self._encoding(subspace).norm(rng)

    def grid(self, index: int, subspace: Subspace) -> Gridded:
        encoding, samples = self._encoding(subspace), self._samples(index)
        scale = _peak(samples)
        images = np.empty((samples.shape[1], len(subspace.basis), *self._spec.shape), np.complex64)
        energy = 0.0
        for coil in range(len(images)):
            scaled = samples[:, coil] / scale
            images[coil], energy = encoding.adjoint(scaled), energy + encoding.energy(scaled)
        known = self._known_maps(index)
        maps = (
            estimate_sensitivities(images[:, :_CALIBRATION_CONTRASTS])
            if known is None
            else normalised(known)[0]
        )
        target = np.einsum("cxy,crxy->rxy", maps.conj(), images)
        return Gridded(target, energy, scale, maps if known is None else None)

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        return self._encoding(subspace).normal(normalised(self._maps(index, data))[0])

    def gain(self, index: int) -> FloatArray:
        known = self._known_maps(index)
        return np.ones(self._spec.shape) if known is None else normalised(known)[1]

    def energies(
        self, index: int, data: Gridded, sequence: Sequence, tissues: FloatArray, density: Complex64Array
    ) -> tuple[float, float]:
        coils = self._samples(index).transpose(1, 0, 2)
        maps = self._maps(index, data)
        modelled = coil_samples(sequence.signals, self._sampling, tissues, density, maps, _RESIDUAL_ACCURACY)
        return sum(map(_energy, coils)), sum(_energy(a - b) for a, b in zip(coils, modelled, strict=True))

    def noise_sd(self, index: int) -> float | None:
        return self._simulate(index)[1] if self._spec.simulation else None

    @cached_property
    def _trajectory(self) -> tuple[NDArray[Any], FloatArray | None]:
        given = self._spec.trajectory
        assert given is not None
        if given.k is not None and given.density is None:
            return given.k.values, None
        return given.build(max(self._spec.shape))

    @cached_property
    def _sampling(self) -> Sampling:
        return Sampling.of(self._trajectory[0], self._spec.schedule.length)

    def _encoding(self, subspace: Subspace) -> Encoding:
        if self._kept_encoding is None or not np.array_equal(self._kept_encoding.basis, subspace.basis):
            assert subspace.weights is not None
            weights = subspace.weights.astype(float)
            self._kept_encoding = Encoding(self._sampling, weights, subspace.basis, self._spec.shape)
        return self._kept_encoding

    def _true_maps(self, index: int) -> Complex64Array:
        if self._spec.coil_maps is None:
            return ring_of_coils(self._spec.coils, self._spec.shape)
        return np.moveaxis(of_slice(np.atleast_3d(self._spec.coil_maps.values), index, axes=3), -1, 0)

    def _known_maps(self, index: int) -> Complex64Array | None:
        return None if estimates_coil_maps(self._spec) else self._true_maps(index)

    def _maps(self, index: int, data: Gridded) -> Complex64Array:
        return self._true_maps(index) if data.coil_maps is None else data.coil_maps

    def _samples(self, index: int) -> Complex64Array:
        """(frames, coils, samples)."""
        return self._simulate(index)[0] if self._spec.simulation else self._spec.samples[index]

    def _simulate(self, index: int) -> tuple[Complex64Array, float]:
        spec, scan = self._spec, self._spec.simulation
        assert scan is not None
        if self._simulated is None or self._simulated[0] != index:
            phantom, sequence = true_slice(spec, index), spec.played(spec.receiver_phase != "fixed")
            phase = quadratic_phase(spec.shape, scan.phase.edge_rad, math.radians(scan.phase.direction_deg))
            density, maps = phantom.density * phase, self._true_maps(index)
            samples = coil_samples(sequence.signals, self._sampling, phantom.tissues, density, maps)
            sd = scan.kspace_noise_sd
            if sd is None:
                sd = math.sqrt(sum(map(_energy, samples)) / samples.size) * 10 ** (-(scan.snr_db or 0) / 20)
            # Any worker must be able to make the same scan again, so the noise is not the task's own.
            rng = np.random.default_rng([spec.seed, index])
            for coil_data in samples:
                coil_data += complex_noise(coil_data.shape, sd, rng)
            self._simulated = index, samples.transpose(1, 0, 2), sd
        return self._simulated[1:]


def estimates_coil_maps(spec: ReconstructionSpec) -> bool:
    """Whether the sensitivities come from the data."""
    return (
        spec.simulation.estimate_coil_maps if spec.simulation else spec.coils > 1 and spec.coil_maps is None
    )


def _energy(values: NDArray[Any]) -> float:
    return float(np.sum(np.abs(values).astype(float) ** 2))


def _peak(values: NDArray[Any]) -> float:
    """A scale that brings data into the safe range of single precision."""
    return max(float(np.abs(part).max()) for part in values) or 1.0
