"""From coefficient images to k-space and back.

A series is `series[frame] = sum over r of basis[r, frame] * images[r]`. Frames that share an arm of the
trajectory share their Fourier transform, so the work grows with the rank and not with the frames.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.linalg import eigvalsh_tridiagonal

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray, IntArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.narrow import WIDTH
from spinsmith_kernels.mrf.recon.line_transform import strips_of
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance, Segment
from spinsmith_kernels.mrf.recon.stack_transform import StackTransform
from spinsmith_kernels.mrf.recon.toeplitz import ToeplitzNormal, padded_length
from spinsmith_kernels.mrf.scan import nufft
from spinsmith_kernels.mrf.scan.sampling import Sampling

Operator = Callable[[Complex64Array], Complex64Array]

MOST_KERNEL_BYTES = 400 * 10**6
"""Under half of what a worker keeps for all its jobs."""
_TOLERANCE = 1e-6
"""Of the NUFFTs: the precision of the single-precision images that they give."""
_VALUES_AT_ONCE = 1 << 22
"""32 MB of samples."""
_FEW_SAMPLES = 2.5
"""The pixels and the distinct samples together, divided by the pixels. Up to this, going through the samples is quicker
than a convolution and its set-up. A complex basis has twice the kernels, which allows half as much again."""
_LANCZOS_STEPS = 8
"""The norm is then low by a few per cent at most, and accelerated steps stay stable up to a third too long."""
_LEAST_VISITS, _ARM_DAMPING = 3, 0.05
"""For `balanced`: an arm needs a visit for each strong coefficient, and its fit is damped where it has under 5% of its
share of a coefficient."""
_ON_RESONANCE = [Segment(np.ones((1, 1), np.complex64), np.ones((1, 1), np.float32))]


@dataclass(frozen=True)
class Encoding:
    """The operator A of a scan, for one coil at a time, with the weights W (arms, samples) of its misfit."""

    sampling: Sampling
    weights: FloatArray
    basis: NDArray[Any]
    shape: tuple[int, int]
    off_resonance: OffResonance | None = None
    _transforms: dict[bool, StackTransform] = field(default_factory=dict, init=False, repr=False)

    def forward(self, images: NDArray[Any], tolerance: float = _TOLERANCE) -> Complex64Array:
        """A: from images (rank, rows, columns) to samples (frames, samples)."""
        samples = np.zeros((len(self.sampling.arm), self.sampling.k.shape[1]), np.complex64)
        for ranks, segments in self._batches():
            basis = self.basis[ranks].astype(np.complex64)
            phases = np.array([each.phase for each in segments])
            spectra = self._transform(tolerance).sample(images[ranks], phases)
            by_arm = self._by_arm(spectra, len(phases), len(basis))
            for frames, parts in zip(self._frames, by_arm, strict=True):
                seen = basis[:, frames].T @ parts.swapaxes(1, 2)
                for segment, part in zip(segments, seen, strict=True):
                    part *= _of(segment.share, frames)
                samples[frames] += reduce(np.add, seen)
        return samples

    def adjoint(self, samples: NDArray[Any], tolerance: float = _TOLERANCE) -> Complex64Array:
        """A^H W: from samples (frames, samples) to images (rank, rows, columns)."""
        images, transform = np.zeros((len(self.basis), *self.shape), np.complex64), self._transform(tolerance)
        for ranks, segments in self._batches():
            basis = self.basis[ranks].astype(np.complex64)
            phases = np.array([each.phase for each in segments])
            spectra = transform.empty(len(phases) * len(basis))
            by_arm = self._by_arm(spectra, len(phases), len(basis))
            for frames, parts in zip(self._frames, by_arm, strict=True):
                for segment, part in zip(segments, parts, strict=True):
                    shared = samples[frames] * _of(segment.share, frames).conj()
                    np.matmul(shared.T, basis[:, frames].conj().T, out=part)
            images[ranks] += transform.grid(spectra, self._point_weights, phases, len(basis))
        return images

    def balanced(self) -> "Encoding":
        """An encoding whose adjoint fits each arm's frames by themselves, if the arms are visited often enough.

        A schedule of short lobes gives a few arms most of the signal, and plain gridding then aliases strongly.
        """
        if min(map(len, self._frames)) < _LEAST_VISITS:
            return self
        basis, damping = self.basis.copy(), _ARM_DAMPING * np.eye(len(self.basis))
        for frames in self._frames:
            own = self.basis[:, frames]
            basis[:, frames] = np.linalg.solve(len(self._frames) * own @ own.conj().T + damping, own)
        return replace(self, basis=basis)

    @property
    def noise_gain(self) -> float:
        """The noise of one value of `adjoint`, for samples with white noise of 1."""
        return float(np.sqrt(np.sum(self.weights**2, axis=1)[self.sampling.arm].mean()))

    def energy(self, samples: NDArray[Any]) -> float:
        """`y^H W y` for samples (frames, samples)."""
        return float(np.sum(self.weights[self.sampling.arm] * np.abs(samples).astype(float) ** 2))

    def normal(self, coil_maps: NDArray[Any]) -> Operator:
        """A^H W A, summed over coils with maps (coils, rows, columns).

        With many distinct samples it is a convolution, which needs none of them, unless the rank is too high for
        its kernels to be kept.
        """
        if self._is_direct(len(coil_maps) * len(self.basis)) or not (self.off_resonance or self._toeplitz):
            return partial(self._mixed, coil_maps)
        if not self._toeplitz:
            return partial(self._regridded, coil_maps)
        terms = [partial(t.apply, maps=strips_of(coil_maps * phase)) for t, phase in self._toeplitz]
        return lambda images: reduce(np.add, (term(images) for term in terms))

    def norm(
        self, rng: np.random.Generator, within: Callable[[Operator], Operator] = lambda normal: normal
    ) -> float:
        """The largest eigenvalue of `normal` for one uniform coil, `within` any other operators.

        It bounds that of any coils whose squared maps sum to at most 1.
        """
        uniform = np.ones((1, *self.shape), np.complex64)
        # Its few steps are not worth the set-up of a convolution that the real coils may not need.
        normal = partial(self._mixed, uniform) if self._is_direct(WIDTH) else self.normal(uniform)
        return largest_eigenvalue(within(normal), (len(self.basis), *self.shape), rng)

    @cached_property
    def _frames(self) -> list[IntArray]:
        return self.sampling.frames_by_arm()

    @property
    def _segments(self) -> list[Segment]:
        return self.off_resonance.segments if self.off_resonance else _ON_RESONANCE

    @property
    def _point_weights(self) -> FloatArray:
        return np.broadcast_to(self.weights, self.sampling.k.shape)

    @property
    def _room(self) -> int:
        """So many images are transformed at once."""
        return WIDTH * max(1, _VALUES_AT_ONCE // WIDTH // max(self.sampling.k.size, math.prod(self.shape)))

    def _is_direct(self, images: int) -> bool:
        real = np.isrealobj(self.basis)
        return not self.off_resonance and has_few_samples(self.sampling.k.size, self.shape, images, real=real)

    def _transform(self, tolerance: float) -> StackTransform:
        if (rough := tolerance >= nufft.ROUGH_TOLERANCE) not in self._transforms:
            self._transforms[rough] = StackTransform(self.sampling.k, self.shape, rough=rough)
        return self._transforms[rough]

    def _batches(self) -> Iterator[tuple[slice, list[Segment]]]:
        segments = self._segments
        step = self._room // (together := min(len(segments), self._room))
        for start, first in itertools.product(
            range(0, len(self.basis), step), range(0, len(segments), together)
        ):
            yield slice(start, start + step), segments[first : first + together]

    def _by_arm(self, spectra: Complex64Array, maps: int, rank: int) -> Complex64Array:
        """A view (arms, maps, samples, rank) of the samples of a `StackTransform`."""
        return spectra[:, : maps * rank].reshape(*self.sampling.k.shape, maps, rank).swapaxes(1, 2)

    def _mixed(self, coil_maps: NDArray[Any], images: Complex64Array) -> Complex64Array:
        """`normal` through the samples of the arms. All frames of an arm act on those as one small matrix."""
        transform, coils = self._transform(nufft.ROUGH_TOLERANCE), max(1, self._room // len(images))
        groups = np.split(coil_maps, range(coils, len(coil_maps), coils))
        return reduce(
            np.add, (transform.normal(images, maps, self._point_weights, self._overlaps) for maps in groups)
        )

    @cached_property
    def _overlaps(self) -> NDArray[Any]:
        return np.array([self.basis[:, frames] @ self.basis[:, frames].conj().T for frames in self._frames])

    def _regridded(self, coil_maps: NDArray[Any], images: Complex64Array) -> Complex64Array:
        def seen_by(coil: NDArray[Any]) -> Complex64Array:
            samples = self.forward(coil * images, nufft.ROUGH_TOLERANCE)
            return np.asarray(coil.conj() * self.adjoint(samples, nufft.ROUGH_TOLERANCE), np.complex64)

        return reduce(np.add, map(seen_by, coil_maps))

    @cached_property
    def _toeplitz(self) -> list[tuple[ToeplitzNormal, Complex64Array]]:
        """Each time segment's convolution and phase; none if their kernels are too large."""
        segments = self.off_resonance.lag_segments if self.off_resonance else _ON_RESONANCE
        size = kernel_bytes(self.shape, len(self.basis), real=np.isrealobj(self.basis))
        if size * len(segments) > MOST_KERNEL_BYTES:
            return []
        return [(self._convolution(segment.share), segment.phase) for segment in segments]

    def _convolution(self, share: NDArray[Any]) -> ToeplitzNormal:
        convolution = ToeplitzNormal(self.shape, len(self.basis), real=np.isrealobj(self.basis))
        lags = 2 * self.shape[0] - 1, 2 * self.shape[1] - 1
        wrapped = np.ix_(*(np.arange(1 - n, n) for n in self.shape))

        def fill(entry: int) -> None:
            pair = [self._overlap(share, *place) for place in convolution.entries[entry : entry + 2]]
            weights = np.tensordot(np.array([1, 1j])[: len(pair)], pair, 1) * self.weights
            kernel = np.zeros(convolution.padded, np.complex64)
            kernel[wrapped] = nufft.grid(weights, self.sampling.k, lags, _TOLERANCE)
            spectrum = scipy.fft.fft2(kernel, overwrite_x=True)
            for offset, part in enumerate((spectrum.real, spectrum.imag)[: len(pair)]):
                convolution.set_spectrum(entry + offset, part)

        # Real weights have a real spectrum, so one complex transform serves two entries.
        spread(fill, range(0, len(convolution.entries), 2))
        return convolution

    def _overlap(self, share: NDArray[Any], row: int, column: int, imaginary: bool) -> NDArray[Any]:
        """One part of `conj(basis[row]) * basis[column] * share`, summed over the frames of each arm."""
        product = self.basis[row].conj() * self.basis[column]
        part = product.imag if imaginary else product.real
        if len(share) == 1:
            return np.asarray(np.bincount(self.sampling.arm, part)[:, None] * share)
        return np.array([part[frames] @ share[frames] for frames in self._frames])


def largest_eigenvalue(normal: Operator, shape: tuple[int, ...], rng: np.random.Generator) -> float:
    """That of a normal operator on images of this shape, by Lanczos's method."""
    images = rng.standard_normal(shape, np.float32).astype(np.complex64)
    before, diagonal, beside = np.zeros_like(images), list[float](), [float(np.linalg.norm(images))]
    while len(diagonal) < _LANCZOS_STEPS and beside[-1]:
        before, images = (unit := images / beside[-1]), normal(unit) - beside[-1] * before
        diagonal.append(float(np.vdot(unit, images).real))
        images -= diagonal[-1] * unit
        beside.append(float(np.linalg.norm(images)))
    return float(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])


def _of(share: NDArray[Any], frames: IntArray) -> NDArray[Any]:
    return share if len(share) == 1 else share[frames]


def has_few_samples(count: int, shape: tuple[int, int], images: int, *, real: bool) -> bool:
    """Whether a normal operator without time segments goes through so many distinct samples.

    Its `images` are the coils times the rank. Lanes that they leave empty take as long as the others.
    """
    lanes = math.ceil(images / WIDTH) * WIDTH
    return (1 + count / math.prod(shape)) * lanes / images <= _FEW_SAMPLES * (1 if real else 1.5)


def kernel_bytes(shape: tuple[int, int], rank: int, *, real: bool) -> int:
    """The memory that the kernels of a Toeplitz normal operator take."""
    entries = rank * (rank + 1) // 2 if real else rank**2
    return 4 * entries * padded_length(shape[0]) * padded_length(shape[1])
