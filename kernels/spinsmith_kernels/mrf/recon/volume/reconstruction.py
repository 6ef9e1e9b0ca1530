"""The steps from a volume's readouts to its maps. Each takes plain data, and `VolumeRounds` puts them in order.

The solver is that of a slice. One iteration has two halves: each coil finds its share of the gradient, and then each
slab of planes takes its step. The maps are fitted plane by plane, as a slice's are.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon import solvers
from spinsmith_kernels.mrf.recon.encoding import largest_eigenvalue
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, ReconOptions
from spinsmith_kernels.mrf.recon.solvers import Prior, SolverState
from spinsmith_kernels.mrf.recon.state import Reading, Subspace
from spinsmith_kernels.mrf.recon.subspace_steps import SubspaceSteps
from spinsmith_kernels.mrf.recon.total_variation import phase_links
from spinsmith_kernels.mrf.recon.volume.calibration import Receivers
from spinsmith_kernels.mrf.recon.volume.encoding import Points, VolumeEncoding
from spinsmith_kernels.mrf.recon.volume.recording import LEAST_PROFILE, Box, Volume, sides_of
from spinsmith_kernels.mrf.recon.volume.spectrum import Spectrum
from spinsmith_kernels.mrf.recon.volume.state import Coil, Pull, Scales, SlabStart, SlabStep
from spinsmith_kernels.mrf.scan.course import Lag
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TissueSpace

_FIRST_NOISE, _DECAY = 0.03, 0.8
"""As for a slice, the prior starts as if the noise were this share of a strong voxel, and falls by this factor a step.
A volume's first images are mostly aliasing, so it starts stronger. That saves a third of the iterations."""
_OF_NOISE = 0.22
"""The factor on the weight with which a slice's prior ends. A lesion has far more surface in a volume, and the prior
shrinks it by its surface. With a slice's weight, one of 3.5 mm keeps under a third of its contrast in a scan of 1
mm."""
_TOLERANCE = 2e-3
"""A volume's steps are longer than a slice's. At this change, a tissue's median is within 0.3% of where it would
end."""
_FAIR_SAMPLE = 61
"""Every so many voxels give a percentile of all. It is a prime, so it keeps step with no row."""

Slabs = list[Complex64Array]
"""Runs of planes that follow each other."""


class VolumeReconstruction(SubspaceSteps[Volume]):
    """The steps that need a volume's samples."""

    def __init__(self, data: Volume, space: TissueSpace, options: ReconOptions) -> None:
        super().__init__(data, space, replace(options, chosen={"tolerance": _TOLERANCE, **options.chosen}))
        if options.method != DEFAULT_METHOD:
            raise FieldError("method", f"should be {DEFAULT_METHOD} for a volume")
        if not self.is_continuous:
            raise FieldError("dictionary", "should have ranges of T1 and T2 for a volume")
        self._spectra: dict[tuple[int, ...], Spectrum] = {}

    def find_subspace(self) -> Subspace:
        """The basis, in the convention that the data have, and the table."""
        return self._subspace(Reading(), np.random.default_rng(self.options.seed), None)

    def compress(self, receivers: Receivers, start: int, stop: int) -> Complex64Array:
        """Some readouts as the virtual coils see them, (coils, readouts, samples)."""
        mixing = (receivers.mixing / receivers.scale).astype(np.complex64)
        return np.ascontiguousarray((mixing @ self.data.rows(np.arange(start, stop))).swapaxes(0, 1))

    def place(self, basis: NDArray[Any], box: Box, lag: Lag | None) -> Points:
        """Where the samples lie."""
        data = self.data
        k, frames = (
            data.k(np.arange(len(data.frame)), lag),
            np.repeat(data.frame.astype(np.int32), len(data.times)),
        )
        return Points.of(k.reshape(-1, 3), frames, basis, sides_of(box))

    def scales(self, points: Points, basis: NDArray[Any], receivers: Receivers) -> Scales:
        """What the trajectory and the noise tell."""
        encoding, (planes, *rest) = self._encoding(points, basis), points.shape
        norm = largest_eigenvalue(
            encoding.normal, (planes, len(basis), *rest), np.random.default_rng(self.options.seed)
        )
        return Scales(norm, receivers.noise / receivers.scale * encoding.noise_gain)

    def grid(
        self,
        points: Points,
        basis: NDArray[Any],
        box: Box,
        lag: Lag | None,
        coil: Complex64Array,
        parts: Slabs,
    ) -> tuple[Coil, Pull]:
        """One coil's samples, with the middle of the box as their origin, and its pull on images of zero."""
        middle = np.array([start + (stop - start) // 2 for start, stop in box]) - np.floor_divide(
            self.data.whole, 2
        )
        samples, start = np.vstack([part[0] for part in parts]), 0
        for part in parts:
            rows = np.arange(start, start := start + part.shape[1])
            phase = self.data.k(rows, lag) @ (2 * np.pi * middle).astype(np.float32)
            samples[rows] *= np.cos(phase) + 1j * np.sin(phase)
        samples = samples.ravel()[points.order]
        energies = _energies(samples, points)
        return Coil(samples, energies), Pull(
            self._encoding(points, basis).adjoint(-points.weights * samples, coil[0]), energies[1]
        )

    def begin(self, gradients: Slabs, own: slice) -> tuple[SolverState, SlabStart]:
        """A slab's first images, which are the gridded ones. Of the planes given, it has its `own`."""
        gridded = -_sum(gradients)
        images, links = gridded[own], phase_links(gridded)[own]
        rows = images.swapaxes(0, 1).reshape(images.shape[1], -1)
        lengths = np.linalg.norm(rows[:, ::_FAIR_SAMPLE], axis=0)
        return SolverState(images), SlabStart(links, lengths, (rows @ rows.conj().T).astype(complex))

    def pull(
        self,
        points: Points,
        basis: NDArray[Any],
        coil: Complex64Array,
        samples: Complex64Array,
        images: Slabs,
    ) -> Pull:
        """One coil's half of an iteration."""
        encoding = self._encoding(points, basis)
        left = encoding.forward(images, coil[0])
        left -= samples
        weighted = points.weights * left
        return Pull(encoding.adjoint(weighted, coil[0]), solvers.inner(weighted, left))

    def step(
        self, scales: Scales, gradients: Slabs, links: Slabs, states: list[SolverState], own: slice
    ) -> SlabStep:
        """One slab's half. It is given with the planes round it, among which it has its `own`."""
        carried = tuple(map(np.concatenate, zip(*(each.carried for each in states), strict=True)))
        last = SolverState(np.concatenate([each.images for each in states]), carried, states[0].scalar)
        settings = self.settings()
        weight, first = (
            settings.smoothing * _OF_NOISE * scales.noise,
            settings.smoothing * _FIRST_NOISE * scales.strong,
        )
        prior = Prior(weight, first, np.concatenate(links), _DECAY)
        new = solvers.tv_update(last, _sum(gradients), scales.norm, settings.step, prior)
        images, move = new.images[own], new.images[own] - last.images[own]
        state = SolverState(images, tuple(each[own] for each in new.carried), new.scalar)
        return SlabStep(state, solvers.inner(move, move), solvers.inner(images, images))

    def check(
        self,
        points: Points,
        basis: NDArray[Any],
        coil: Complex64Array,
        samples: Complex64Array,
        images: Slabs,
    ) -> tuple[float, float]:
        """The energy that some images leave of one coil's samples, without and with the weights."""
        return _energies(self._encoding(points, basis).forward(images, coil[0]) - samples, points)

    def _encoding(self, points: Points, basis: NDArray[Any]) -> VolumeEncoding:
        """The last one's spectrum serves again, since fresh memory takes as long as its transform."""
        encoding = VolumeEncoding(points, basis, self._spectra.get(points.shape))
        self._spectra = {points.shape: encoding.spectrum}
        return encoding

    def _pooled(self, space: TissueSpace) -> TissueSpace:
        return self._in_slab(super()._pooled(space))

    def _basis(
        self, model: SignalModel, space: TissueSpace, rng: np.random.Generator
    ) -> tuple[NDArray[Any], Any]:
        return super()._basis(model, self._in_slab(space), rng)

    def _in_slab(self, space: TissueSpace) -> TissueSpace:
        profile = self.data.profile[self.data.profile >= LEAST_PROFILE]
        return space.with_axes(slab_profile=[profile.min(), profile.max()]) if np.ptp(profile) else space


def _sum(parts: Slabs) -> Complex64Array:
    total = parts[0].copy() if len(parts) == 1 else parts[0] + parts[1]
    for part in parts[2:]:
        total += part
    return total


def _energies(samples: Complex64Array, points: Points) -> tuple[float, float]:
    return solvers.inner(samples, samples), solvers.inner(points.weights * samples, samples)
