"""The data of a reconstruction, if they are samples along a trajectory: measured, or simulated."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, Float32Array, FloatArray
from spinsmith_kernels.mrf.design.phantom import quadratic_phase
from spinsmith_kernels.mrf.recon.coils import normalised, ring_of_coils
from spinsmith_kernels.mrf.recon.encoding import Encoding, Operator, Sampling
from spinsmith_kernels.mrf.recon.focus import focus
from spinsmith_kernels.mrf.recon.noise import covariance_of, estimate_covariance
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.recon.pipeline import Gridded, grid_slice
from spinsmith_kernels.mrf.recon.simulation import coil_samples, complex_noise
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.kinds.mrf.recon.models import signals_of
from spinsmith_workers.kinds.mrf.recon.phantom import true_slice
from spinsmith_workers.kinds.mrf.recon.readings import four_axes
from spinsmith_workers.kinds.mrf.recon.sections import usable_b0
from spinsmith_workers.kinds.mrf.recon.spec import DEFAULT_METHOD, ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Reading, Residual, Subspace

_RESIDUAL_ACCURACY = 3e-4
"""That of a scan at 70 dB, and loose enough for single precision."""
_CLEARLY_SHARPER = 1.05
"""A reading that may only move or mirror the image must sharpen it by this. Moving it changes its focus by 2%."""
_AS_STORED = Reading()


class Kspace:
    """A `Source` of k-space. A worker keeps its last operator, and the last slice that it simulated."""

    def __init__(self, spec: ReconstructionSpec) -> None:
        assert spec.scan.path is not None
        self._spec, self._scan, self._path = spec, spec.scan, spec.scan.path
        self._kept: tuple[int | None, Encoding] | None = None
        self._simulated: tuple[int, Complex64Array, float] | None = None

    def reading(self) -> Reading:
        readings, may_tie = open_readings(self._spec)
        if len(readings) == 1:
            return readings[0]
        assert self._spec.kspace is not None
        strongest = int(np.argmax([_energy(each[:, 0]) for each in four_axes(self._spec.kspace)]))
        scan = self._sampling, np.asarray(self.weights(), float), self._scan.shape
        scores = np.array([focus(self._samples(strongest, reading), *scan) for reading in readings])
        scores[0] *= _CLEARLY_SHARPER if may_tie else 1
        return readings[scores.argmax()]

    def probes(self, reading: Reading) -> NDArray[Any]:
        frames, centre = np.arange(len(self._sampling.arm)), np.abs(self._sampling.k).argmin(axis=1)
        slices = (self._samples(index, reading) for index in range(self._scan.slices))
        return np.vstack([samples[frames, :, centre[self._sampling.arm]].T for samples in slices])

    def weights(self) -> Float32Array | None:
        try:
            return self._sampling.weights(self._path.density).astype(np.float32)
        except ValueError as error:
            raise JobError(f"{self._path.field}: {error}; give a 2D trajectory") from None

    def norm(self, index: int, subspace: Subspace, rng: np.random.Generator) -> float:
        return self._encoding(index, subspace).norm(rng)

    def grid(self, index: int, subspace: Subspace) -> Gridded:
        samples, known = self._samples(index, subspace.reading), self._known_maps(index)
        covariance = self._covariance(index, samples)
        encoding, balance = self._encoding(index, subspace), self._spec.method == DEFAULT_METHOD
        return grid_slice(encoding, samples, covariance, known, self._spec.virtual_coils, balance=balance)

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        return self._encoding(index, subspace).normal(normalised(self._maps(index, data))[0])

    def gain(self, index: int, data: Gridded) -> FloatArray:
        return normalised(self._maps(index, data))[1]

    def residual(
        self, index: int, subspace: Subspace, data: Gridded, tissues: FloatArray, density: Complex64Array
    ) -> Residual:
        coils = data.virtual(self._samples(index, subspace.reading)).transpose(1, 0, 2)
        encoding, maps = self._encoding(index, subspace), self._maps(index, data)
        if subspace.table is None or subspace.wide is None:
            scan = self._sampling, tissues, density, maps, _RESIDUAL_ACCURACY, encoding.off_resonance
            modelled = iter(coil_samples(signals_of(self._spec, subspace), *scan))
        else:
            images = (
                subspace.table.coefficients(tissues.reshape(4, -1)).T.reshape(-1, *density.shape) * density
            )
            wide = replace(encoding, basis=subspace.wide)
            modelled = (wide.forward(images * coil.astype(np.complex64), _RESIDUAL_ACCURACY) for coil in maps)
        unexplained = sum(_energy(a - b) for a, b in zip(coils, modelled, strict=True))
        return Residual(sum(map(_energy, coils)), unexplained, coils.size)

    def noise_sd(self, index: int) -> float | None:
        return self._simulate(index)[1] if self._spec.simulation else None

    @cached_property
    def _sampling(self) -> Sampling:
        return Sampling.of(self._path.k, self._scan.framing.frames)

    @property
    def _rows(self) -> int:
        return four_axes(self._spec.kspace).shape[1] if self._spec.kspace else self._scan.framing.frames

    @property
    def _imaging(self) -> Any:
        """The rows of `kspace` that are frames."""
        readouts = self._spec.readouts
        return readouts.imaging if readouts and self._rows != self._scan.framing.frames else slice(None)

    def _encoding(self, index: int, subspace: Subspace) -> Encoding:
        key = index if self._spec.b0_hz else None
        if (
            self._kept is None
            or self._kept[0] != key
            or not np.array_equal(self._kept[1].basis, subspace.basis)
        ):
            assert subspace.weights is not None
            blur = self._off_resonance(self._scan.map("b0_hz", index))
            weights = subspace.weights.astype(float)
            self._kept = key, Encoding(self._sampling, weights, subspace.basis, self._scan.shape, blur)
        return self._kept[1]

    def _off_resonance(self, hz: FloatArray | None) -> OffResonance | None:
        """Phase counts from the first frame's echo, so that only differences of TE add to it."""
        if hz is None or self._path.times is None:
            return None
        echoes = self._scan.framing.per_frame(self._spec.echo_times)
        later = echoes - echoes[0] if np.ptp(echoes) > 1e-7 else np.zeros(1)
        return OffResonance(usable_b0(hz), later[:, None] + self._path.times)

    def _covariance(self, index: int, samples: Complex64Array) -> ComplexArray:
        spec = self._spec
        if spec.noise_sd is not None:
            return np.asarray(np.eye(self._scan.coils) * spec.noise_sd**2, complex)
        noise = None
        if spec.noise is not None:
            noise = spec.noise.values.reshape(-1, *spec.noise.values.shape[-2:])
        elif spec.kspace and spec.readouts and self._rows != len(samples):
            noise = four_axes(spec.kspace)[index, spec.readouts.noise]
        if (noise is None or not noise.any()) and self._scan.raw:
            noise = self._scan.raw.noise
        if noise is None or not noise.any():
            return estimate_covariance(samples, self._sampling)
        return covariance_of(noise)

    def _true_maps(self, index: int) -> Complex64Array:
        maps = self._scan.map("coil_maps", index)
        if maps is None:
            return ring_of_coils(self._scan.coils, self._scan.shape)
        return np.moveaxis(np.where(np.isfinite(maps), maps, 0), -1, 0)

    def _known_maps(self, index: int) -> Complex64Array | None:
        return None if estimates_coil_maps(self._spec) else self._true_maps(index)

    def _maps(self, index: int, data: Gridded) -> NDArray[Any]:
        return data.sensitivities(self._known_maps(index))

    def _samples(self, index: int, reading: Reading = _AS_STORED) -> Complex64Array:
        """(frames, coils, samples)."""
        kspace, readouts = self._spec.kspace, self._spec.readouts
        if kspace is None:
            return self._simulate(index)[0]
        samples = four_axes(kspace)[index]
        if reading.mirrored and self._scan.raw:
            samples = self._scan.raw.mirrored(index, samples)
        samples = samples[self._imaging, :, self._path.used]
        if reading.phase_sign and readouts and (listed := readouts.modulation):
            turns = np.exp(1j * reading.phase_sign * listed.phases[:, self._path.recorded])
            samples = samples * turns[self._scan.framing.per_frame(listed.row), None]
        return np.asarray(samples)

    def _simulate(self, index: int) -> tuple[Complex64Array, float]:
        spec, asked = self._spec, self._spec.simulation
        assert asked is not None
        if self._simulated is None or self._simulated[0] != index:
            phantom, signals = (
                true_slice(spec, index),
                spec.scan.framing.of(spec.played(spec.convention).signals),
            )
            phase = quadratic_phase(
                spec.scan.shape, asked.phase.edge_rad, math.radians(asked.phase.direction_deg)
            )
            blur = self._off_resonance(phantom.b0)
            density, maps = phantom.density * phase, self._true_maps(index)
            samples = coil_samples(
                signals, self._sampling, phantom.tissues, density, maps, off_resonance=blur
            )
            sd = asked.kspace_noise_sd
            if sd is None:
                sd = math.sqrt(sum(map(_energy, samples)) / samples.size) * 10 ** (-(asked.snr_db or 0) / 20)
            # Any worker must be able to make the same scan again, so the noise is not the task's own.
            rng = np.random.default_rng([spec.seed, index])
            for coil_data in samples:
                coil_data += complex_noise(coil_data.shape, sd, rng)
            self._simulated = index, samples.transpose(1, 0, 2), sd
        return self._simulated[1:]


def open_readings(spec: ReconstructionSpec) -> tuple[list[Reading], bool]:
    """The readings that the files allow, the likeliest first, and whether they may give equally sharp images."""
    raw, path = spec.scan.raw, spec.scan.path
    if spec.kspace is None or path is None:
        return [Reading()], False
    if path.recorded is not None:
        # An interpreter may apply the listed phases or leave that to us, and vendors differ in their sign.
        listed = spec.readouts.modulation if spec.readouts else None
        return (
            ([Reading(phase_sign=sign) for sign in (0, -1, 1)], listed.is_shift)
            if listed
            else ([Reading()], False)
        )
    if raw and raw.backwards:
        # A spec's own k may be in the order of time, or run one way for all readouts.
        return [Reading(mirrored=True), Reading()], all(frames.all() for _, frames in raw.backwards)
    return [Reading()], False


def estimates_coil_maps(spec: ReconstructionSpec) -> bool:
    """Whether the sensitivities come from the data."""
    if spec.simulation:
        return spec.simulation.estimate_coil_maps
    return spec.scan.coils > 1 and spec.coil_maps is None


def _energy(values: NDArray[Any]) -> float:
    return float(np.sum(np.abs(values).astype(float) ** 2))
