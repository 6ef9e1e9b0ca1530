"""The data of a reconstruction, if they are samples along a trajectory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import (
    BoolArray,
    Complex64Array,
    ComplexArray,
    Float32Array,
    FloatArray,
    IntArray,
)
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.mrf.recon.blur_phase import LEAST_SIDE, USUAL_HZ, BlurPhase
from spinsmith_kernels.mrf.recon.calibration import Gridded, grid_slice, inverse_gain, peak
from spinsmith_kernels.mrf.recon.coils import normalised, ring_of_coils, virtual_coils
from spinsmith_kernels.mrf.recon.encoding import Encoding, Operator
from spinsmith_kernels.mrf.recon.field_maps import usable_b0
from spinsmith_kernels.mrf.recon.gradient_fit import fitted_lag
from spinsmith_kernels.mrf.recon.measurability import Unmeasured, by_sampling
from spinsmith_kernels.mrf.recon.noise import estimate_covariance
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, ReconOptions
from spinsmith_kernels.mrf.recon.recording import Sampled, Slices, energy, slice_of
from spinsmith_kernels.mrf.recon.sharpness import sharpness
from spinsmith_kernels.mrf.recon.simulation import coil_samples
from spinsmith_kernels.mrf.recon.spiral_blur import SpiralBlur, time_grid
from spinsmith_kernels.mrf.recon.state import Reading, Residual, SliceInWork, Subspace, VoxelMaps
from spinsmith_kernels.mrf.recon.unread import Samples
from spinsmith_kernels.mrf.scan.course import Course, Lag
from spinsmith_kernels.mrf.scan.nufft import ROUGH_TOLERANCE
from spinsmith_kernels.mrf.scan.readouts import Modulation, Readouts
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath, Sampling
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues

_RESIDUAL_ACCURACY = 3e-4
"""The accuracy to which the scan of the maps is simulated. It is the noise of a scan at 70 dB, and loose enough for
single precision."""
_OF_THE_NOISE = 0.05
"""A noisier scan is simulated only to this share of its noise, which adds 0.25% to the residual's energy."""
_CLEARLY_SHARPER = 1.05
"""A reading that may only move or mirror the image must sharpen it by this. Moving it changes its sharpness by 2%."""
_AS_STORED = Reading()
_TELLING_ROWS = 8
"""One row in so many is read to find the strongest slice."""
_VOXELS_AT_ONCE = 1024
"""Their copy in double precision stays in the cache."""
_CHECKING_COILS = 4
"""So many virtual coils serve to tell the gradients' lag and the sense of a B0 map."""


@dataclass(eq=False, kw_only=True)
class Kspace(Slices, Sampled):
    """`samples` (slices, rows, coils, samples) along a `path`. The rows are the frames, or all the scan's readouts."""

    path: ReadoutPath
    samples: Samples | None = None
    paths: Sequence[ReadoutPath] = ()
    """That of each slice, if the scan has `slices` of its own."""
    backwards: Sequence[tuple[slice, BoolArray]] = ()
    """Spans of a frame's samples, each with the (slices, frames) whose file flags it as reversed."""
    _kept: tuple[Any, Encoding, SpiralBlur | None] | None = field(default=None, init=False)
    _estimated: SpiralBlur | None = field(default=None, init=False)
    _noise: tuple[Any, ComplexArray] | None = field(default=None, init=False)
    _lagged: dict[Lag, Sampling] = field(default_factory=dict, init=False)

    @cached_property
    def sampling(self) -> Sampling:
        """The distinct arms, and the arm of each frame."""
        return Sampling.of(self.path.k, self.framing.frames)

    def played(self, reading: Reading) -> Sampling:
        """The sampling with any lag of the gradients."""
        if (lag := reading.lag) is None:
            return self.sampling
        if lag not in self._lagged:
            k = self._course.filtered(lag.spectrum(self._course.frequencies)).samples
            self._lagged[lag] = replace(self.sampling, k=k)
        return self._lagged[lag]

    def through(self, response: GradientResponse, axes: FloatArray) -> Self:
        """The same data along the paths that gradients of this response take; see `Course.through`."""
        path, *paths = (each.through(response, axes) for each in (self.path, *self.paths))
        return replace(self, path=path, paths=paths)

    def alone(self, index: int) -> Self:
        """One of the scan's own `slices`, as a recording of that alone."""
        stacks = {
            name: getattr(self, name) for name in ("samples", "coil_maps", "b0_hz", "b1_map", "watched")
        }
        own: dict[str, Any] = {
            n: slice_of(each, index)[None] for n, each in stacks.items() if each is not None
        }
        return replace(self, scan=self.scan.slices[index], path=self.paths[index], paths=(), slices=1, **own)

    @property
    def times(self) -> FloatArray | None:
        return self.path.times

    @property
    def has_response(self) -> bool:
        return self.path.has_response

    @property
    def visits(self) -> float:
        return len(self.sampling.arm) / len(self.sampling.k)

    @property
    def arms(self) -> list[IntArray]:
        return self.sampling.frames_by_arm()

    def unmeasured(self) -> Unmeasured | None:
        return by_sampling(self.path.k, self.framing.frames, self.shape)

    @cached_property
    def has_segments(self) -> bool:
        """Whether a B0 map is likely to need time segments, which multiply the work, and not just a blur."""
        whole = self.blur(None if self.b0_hz is None else self.b0_hz[0])
        return bool(whole and not SpiralBlur.of(replace(whole, times=whole.times[:1]), self.sampling.k))

    @property
    def readings(self) -> list[Reading]:
        if self._listed:
            # An interpreter may apply the listed phases or leave that to us, and vendors differ in their sign.
            return [Reading(phase_sign=sign) for sign in (0, -1, 1)]
        # A user's own k may be in the order of time, or run one way for all readouts.
        return [Reading(mirrored=True)] * bool(self.backwards and self.path.recorded is None) + [Reading()]

    def reading(self) -> Reading:
        return self._sharpest() if len(self.readings) > 1 and self.samples is not None else self.readings[0]

    def with_lag(self, reading: Reading, basis: NDArray[Any]) -> Reading:
        if self.samples is None or self.path.course is None or self.path.times is None:
            return reading
        scan = self.sampling, self._course, self._plain_weights, basis, self.shape, self.path.times
        samples, noise = self._virtual(reading)
        return replace(reading, lag=fitted_lag(samples, noise, *scan))

    def with_sense(self, subspace: Subspace) -> Reading:
        reading, times = subspace.reading, self._blur_times
        if self.samples is None or self.b0_hz is None or times is None or subspace.weights is None:
            return reading
        whole = Encoding(
            self.played(reading), subspace.weights.astype(float), subspace.basis, self.shape
        ).balanced()
        first, coils = replace(whole, basis=whole.basis[:1]), self._virtual(reading)[0].swapaxes(0, 1)
        blur = BlurPhase.of(np.array([first.adjoint(coil, ROUGH_TOLERANCE)[0] for coil in coils]), times)
        b0 = usable_b0(slice_of(self.b0_hz, self._strongest))
        conjugated, sign = blur.sense(b0, may_conjugate=self.coil_maps is None)
        return replace(reading, conjugated=conjugated, b0_sign=sign)

    def time_grid(self, hz: float) -> FloatArray | None:
        return (
            None if self.path.times is None else time_grid(self.sampling.k, self.path.times, self.shape, hz)
        )

    def blur_hz(self, images: NDArray[Any]) -> float:
        times = self._blur_times
        return 0.0 if times is None else BlurPhase.of(images[:1], times).worst_hz

    def estimated_blur(self, hz: NDArray[Any]) -> SpiralBlur | None:
        """That of an estimated field, within one readout."""
        if self.path.times is not None and not (
            self._estimated and np.array_equal(self._estimated.on_grid.hz, hz)
        ):
            self._estimated = SpiralBlur.of(
                OffResonance(hz.astype(float), self.path.times[None]), self.sampling.k
            )
        return self._estimated

    def frames_of(self, index: int, reading: Reading = _AS_STORED) -> Complex64Array:
        """A slice's samples along the path, as (frames, coils, samples)."""
        assert self.samples is not None
        samples = stored = self.samples[index]
        if reading.mirrored:
            samples = stored.copy()
            for span, frames in self.backwards:
                samples[frames[index], :, span] = stored[frames[index], :, span][..., ::-1]
        samples = samples[self._rows.imaging if self._rows else slice(None), :, self.path.used]
        if reading.phase_sign and (listed := self._listed):
            turns = np.exp(1j * reading.phase_sign * listed.phases[:, self.path.recorded])
            samples = samples * turns[self.framing.per_frame(listed.row), None]
        return np.asarray(samples.conj() if reading.conjugated else samples)

    def probes(self, reading: Reading) -> NDArray[Any]:
        frames, centre = np.arange(len(self.sampling.arm)), np.abs(self.sampling.k).argmin(axis=1)
        slices = (self.frames_of(index, reading) for index in range(self.slices))
        return np.vstack([samples[frames, :, centre[self.sampling.arm]].T for samples in slices])

    def weights(self, reading: Reading) -> Float32Array | None:
        weights = self.played(reading).weights(self.path.density) if reading.lag else self._plain_weights
        return weights.astype(np.float32)

    def norm(self, index: int, subspace: Subspace, rng: np.random.Generator) -> float:
        encoding, blur = self._encoding(index, subspace)
        return encoding.norm(rng, partial(_blurred, blur))

    def grid(self, index: int, subspace: Subspace, options: ReconOptions) -> Gridded:
        samples, (encoding, blur) = self.frames_of(index, subspace.reading), self._encoding(index, subspace)
        covariance, balance = self._covariance(index, subspace.reading), options.method == DEFAULT_METHOD
        data = grid_slice(
            encoding, samples, covariance, self._known_maps(index), options.virtual_coils, balance=balance
        )
        if blur is None:
            return data
        return replace(
            data,
            target=blur.adjoint(data.target),
            start=None if data.start is None else blur.adjoint(data.start),
        )

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        encoding, blur = self._encoding(index, subspace, data)
        return _blurred(blur, encoding.normal(normalised(data.sensitivities(self._known_maps(index)))[0]))

    def gain(self, index: int, data: Gridded) -> FloatArray:
        return normalised(data.sensitivities(self._known_maps(index)))[1]

    def residual(
        self, work: SliceInWork, subspace: Subspace, model: SignalModel, maps: VoxelMaps
    ) -> Residual:
        coils = work.data.virtual(self.frames_of(work.index, subspace.reading)).transpose(1, 0, 2)
        encoding, blur = self._encoding(work.index, subspace, work.data)
        seen = work.data.sensitivities(self._known_maps(work.index))
        tissues, density = Tissues(**maps.values), maps.density.reshape(self.shape)
        whole = sum(map(energy, coils))
        noise = (work.data.sample_noise or 0.0) * math.sqrt(coils.size / (whole or 1.0))
        accuracy = max(_OF_THE_NOISE * min(noise, 1.0), _RESIDUAL_ACCURACY)
        modelled: Callable[[int], Complex64Array]
        if subspace.table is None or subspace.wide is None:
            scan = (
                tissues.reshape(*self.shape),
                density,
                seen,
                _RESIDUAL_ACCURACY,
                self._off_resonance(work.index, subspace),
            )
            modelled = coil_samples(model, encoding.sampling, *scan).__getitem__
        else:
            voxels, basis = subspace.table.coefficients(tissues) * maps.density[:, None], subspace.wide
            if work.fat is not None:
                factor = work.data.scale * inverse_gain(self.gain(work.index, work.data)).astype(np.float32)
                taken = (work.fat.taken * factor).reshape(len(work.fat.taken), -1).T
                voxels, basis = np.hstack([voxels, taken]), np.vstack([basis, subspace.with_fat().basis])
            rows, mixing = _leading(voxels, accuracy)
            images = rows.reshape(-1, *self.shape)
            images = blur.forward(images) if blur else images
            wide = replace(encoding, basis=mixing @ basis)

            def modelled(coil: int) -> Complex64Array:
                return wide.forward(images * seen[coil].astype(np.complex64), _RESIDUAL_ACCURACY)

        def energies(coil: int) -> tuple[float, float]:
            left = coils[coil] - modelled(coil)
            return energy(left), encoding.energy(left)

        unexplained, weighted = np.sum(spread(energies, range(len(coils))), axis=0).tolist()
        return Residual(whole, unexplained, coils.size, weighted=weighted)

    def sensitivities(self, index: int) -> Complex64Array:
        """The maps (coils, rows, columns) that were given; without any, those of a ring of loops."""
        if self.coil_maps is None:
            return ring_of_coils(self.coils, self.shape)
        maps = slice_of(self.coil_maps, index)
        return np.moveaxis(np.where(np.isfinite(maps), maps, 0), -1, 0)

    def blur(self, hz: FloatArray | None) -> OffResonance | None:
        """What a map of off-resonance does to the readouts. Only the differences between their TEs add to it."""
        if hz is None or self.path.times is None:
            return None
        offsets = self.echo_offsets
        later = offsets - offsets[0] if offsets.any() else np.zeros(1)
        return OffResonance(usable_b0(hz), later[:, None] + self.path.times)

    @property
    def _rows(self) -> Readouts | None:
        """What the rows are, if they are more than the frames."""
        is_whole = self.samples is not None and self.samples.shape[1] != self.framing.frames
        return self.scan.readouts if is_whole else None

    @property
    def _listed(self) -> Modulation | None:
        is_recorded = self.samples is not None and self.path.recorded is not None
        return self.scan.readouts.modulation if is_recorded and self.scan.readouts else None

    @cached_property
    def _plain_weights(self) -> FloatArray:
        try:
            return self.sampling.weights(self.path.density)
        except ValueError as error:
            raise FieldError(self.path.field, f"{error}; give a 2D trajectory") from None

    @property
    def _blur_times(self) -> FloatArray | None:
        return self.time_grid(USUAL_HZ) if min(self.shape) >= LEAST_SIDE else None

    @cached_property
    def _course(self) -> Course:
        """With a row for each distinct arm."""
        assert self.path.course is not None
        return replace(self.path.course, k=self.path.course.k[self.sampling.rows])

    @cached_property
    def _strongest(self) -> int:
        """The slice with the most signal."""
        assert self.samples is not None
        return (
            0
            if len(self.samples) == 1
            else int(
                np.argmax(
                    [energy(self.samples[at, ::_TELLING_ROWS][:, 0]) for at in range(len(self.samples))]
                )
            )
        )

    def _sharpest(self) -> Reading:
        readings, scan = self.readings, (self.sampling, self._plain_weights, self.shape)
        scores = np.array(
            [sharpness(self.frames_of(self._strongest, reading), *scan) for reading in readings]
        )
        may_tie = self._listed.is_shift if self._listed else all(frames.all() for _, frames in self.backwards)
        scores[0] *= _CLEARLY_SHARPER if may_tie else 1
        return readings[scores.argmax()]

    def _virtual(self, reading: Reading) -> tuple[Complex64Array, float]:
        """The strongest slice's samples in a few virtual coils, at a peak of 1, and their noise."""
        samples, covariance = (
            self.frames_of(self._strongest, reading),
            self._covariance(self._strongest, reading),
        )
        mixing = virtual_coils(samples, self._plain_weights[self.sampling.arm], covariance, _CHECKING_COILS)
        if mixing is not None:
            samples, covariance = mixing.astype(np.complex64) @ samples, mixing @ covariance @ mixing.conj().T
        scale = peak(samples)
        return samples * (1 / scale), math.sqrt(covariance.diagonal().real.mean()) / scale

    def _known_maps(self, index: int) -> Complex64Array | None:
        return None if self.estimates_coil_maps else self.sensitivities(index)

    def _off_resonance(self, index: int, subspace: Subspace) -> OffResonance | None:
        """The rows for fat hold the differences between TEs, so beside them the map acts within a readout alone."""
        whole = self.blur(self.b0(index, subspace.reading))
        return whole if whole is None or subspace.fat_rows is None else replace(whole, times=whole.times[:1])

    def _encoding(
        self, index: int, subspace: Subspace, data: Gridded | None = None
    ) -> tuple[Encoding, SpiralBlur | None]:
        """With any blur that comes before it. The last is kept, since its normal operator takes long to build."""
        key = None if self.b0_hz is None else index, subspace.reading
        if not (self._kept and self._kept[0] == key and np.array_equal(self._kept[1].basis, subspace.basis)):
            assert subspace.weights is not None
            exact, weights = self._off_resonance(index, subspace), subspace.weights.astype(float)
            blur, sampling = (
                SpiralBlur.of(exact, self.sampling.k) if exact else None,
                self.played(subspace.reading),
            )
            self._kept = (
                key,
                Encoding(sampling, weights, subspace.basis, self.shape, None if blur else exact),
                blur,
            )
        if data is not None and data.b0_hz is not None:
            return self._kept[1], self.estimated_blur(data.b0_hz)
        return self._kept[1:]

    def _covariance(self, index: int, reading: Reading) -> ComplexArray:
        """The last is kept, since the fit of the lag needs it too."""
        key = index, replace(reading, lag=None)
        if self._noise is None or self._noise[0] != key:
            own = self.samples[index, self._rows.noise] if self._rows and self.samples is not None else None
            found = self.covariance(
                own,
                lambda: estimate_covariance(self.frames_of(index, reading), self.sampling),
                reading.conjugated,
            )
            self._noise = key, found
        return self._noise[1]


def _blurred(blur: SpiralBlur | None, normal: Operator) -> Operator:
    return (lambda images: blur.adjoint(normal(blur.forward(images)))) if blur else normal


def _leading(voxels: Complex64Array, accuracy: float) -> tuple[Complex64Array, Complex64Array]:
    """The few images (count, voxels) and rows (count, rank) whose product is `voxels`, to an `accuracy`."""
    runs = (
        run.astype(complex) for run in np.split(voxels, range(_VOXELS_AT_ONCE, len(voxels), _VOXELS_AT_ONCE))
    )
    energies, vectors = np.linalg.eigh(sum(run.conj().T @ run for run in runs))
    weak = np.count_nonzero(np.cumsum(energies[:-1]) <= accuracy**2 * energies.sum())
    kept = vectors[:, weak:].astype(np.complex64)
    return kept.T @ voxels.T, kept.conj().T
