"""A slice's water and its fat, from images in a basis that has the rows of `fat_rows` after the water's.

Each voxel is a linear sum of both. Fat lies where the readout has smeared it, so it is brought into focus, cleared
of noise there, and smeared again before it is taken from the water. Where echo times differ, the field turns both
between them, and would pass for fat. It is fitted as a smooth map, to what the sum leaves of the voxels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray, IntArray
from spinsmith_kernels.base.constants import SAME_FIELD, fat_hz
from spinsmith_kernels.mrf.recon.fat_basis import B1_NODES, Fat
from spinsmith_kernels.mrf.recon.recording import Sampled, energy
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import FatImages, FatKind, SliceInWork, Subspace
from spinsmith_kernels.mrf.recon.total_variation import denoise, no_dual, phase_links
from spinsmith_kernels.mrf.signal.detuned import USUAL_FIELDS

_HZ_STEP = 2.0
"""Voxels whose fields agree so well share their matrices. Half of it mimics 0.2% of fat at 3 T."""
_FALSE_FAT = 0.4, 0.1, 0.0
"""For each step of Gauss and Newton: the fat that the field's error may still mimic, over the water. At 3 T, 100 Hz
mimic 0.25. Counted as fat, it would silence the very voxels whose field is wrong."""
_FIELD_SCALES = (1 / 8, 100.0), (1 / 32, 20.0), (1 / 100, 5.0)
"""The field is smoothed from coarse to fine. Each scale has its width as a share of the image, and the hertz by which
the field may differ there from the scale before."""
_FAT_MISFIT = 0.2
"""What fat's basis misses does not average out as noise does, so it counts as noise of this share of fat's signal."""
_WATER_MISFIT = 0.01
"""The share of a voxel's signal that strays into each further row, beside the noise."""
_PURE, _STRONG, _LEAST_PURE, _SAME_B1 = 3.0, 10.0, 30, 0.03
"""A voxel is pure fat if its fat is `_PURE` times its water and `_STRONG` times the noise. `_LEAST_PURE` such voxels
give fat's times to a few per cent. Only those whose B1 is within `_SAME_B1` of their median are used."""
_TELLING_SHARE = 0.01
"""The share of a slice's energy that must be fat for its focus to tell the field and the sense. Less may be what
aliasing leaves of the water. A scalp has about ten times as much."""
_CLEARLY_SHARPER = 1.02
"""The factor by which another sense or field must focus the fat better than the likeliest does."""
_CLEARLY_LESS = 0.95
"""The other sense is preferred if it lowers `water_sum` by this factor. Fat that is mixed with water can lower that sum
under the wrong sense too, by about its share."""
_SMOOTHING, _DENOISINGS = 1.0, 10
"""The prior's weight over the noise of fat, and the calls that settle it."""
_PLAIN, _PLAIN_WIDTH = 2.0, 0.7
"""Fat needs no denoising where its RMS, over this width in voxels, is so many times the noise. Noise alone rarely
reaches that."""


def separated(data: Sampled, subspace: Subspace, work: SliceInWork) -> tuple[Complex64Array, FatImages]:
    """The water's images of a slice, and its fat. That keeps its kind, if the slice has been separated before."""
    if work.fat is not None:
        whole = replace(work, iterate=SolverState(work.iterate.images + work.fat.taken))
        return _Mixture(data, subspace, whole, Fat(data, work.fat.kind)).parts()
    field = data.scan.field_strength
    kinds = [FatKind(field, each) for each in data.fat_conventions(subspace.convention)]
    mixtures = [_Mixture(data, subspace, work, Fat(data, kind)) for kind in kinds]
    if max(mixture.fat_share for mixture in mixtures) < _TELLING_SHARE:
        return mixtures[0].parts()
    fields = [field, *(other for other in USUAL_FIELDS if abs(other / field - 1) > SAME_FIELD)]
    scores = np.array([[mixture.focus(each) for each in fields] for mixture in mixtures])
    scores[:, 0] *= _CLEARLY_SHARPER
    # Where the focus does not tell the sense, the wrong one still leaves false water in pure fat.
    scores[int(mixtures[-1].water_sum < _CLEARLY_LESS * mixtures[0].water_sum)] *= _CLEARLY_SHARPER
    sense, place = np.unravel_index(scores.argmax(), scores.shape)
    best = mixtures[sense]
    if place:
        best = replace(best, fat=Fat(data, replace(kinds[sense], field_strength=fields[place])))
    return best.with_own_fat().parts()


@dataclass(frozen=True, eq=False)
class _Mixture:
    data: Sampled
    subspace: Subspace
    work: SliceInWork
    fat: Fat

    def focus(self, field_strength: float) -> float:
        """The mean strength of the fat, weighted by itself, once it is focused as if at this field."""
        hz = self.fat.hz * fat_hz(field_strength) / fat_hz(self.fat.kind.field_strength)
        own = self._amounts[self._rank] * self._own_share
        strength = np.abs(self._smeared(own.reshape(1, *self.data.shape), -hz)).astype(float)
        return float(np.sum(strength**2) / (strength.sum() or 1.0))

    @property
    def water_sum(self) -> float:
        """The lengths of all voxels' water."""
        return float(np.linalg.norm(self._amounts[: self._rank], axis=0).sum())

    @property
    def fat_share(self) -> float:
        """The share of the images' energy that is fat of over `_STRONG` times the noise."""
        fat = np.abs(self._amounts[self._rank]).astype(float)
        return float(np.sum(fat[fat > _STRONG * self.work.data.noise] ** 2) / (energy(self._voxels) or 1.0))

    def with_own_fat(self) -> "_Mixture":
        """With the times of the slice's pure fat, if it has any. They are fitted where B1 is alike."""
        water, fat = (np.linalg.norm(part, axis=0) for part in np.split(self._amounts, [self._rank]))
        pure = fat > np.maximum(_PURE * water, _STRONG * self.work.data.noise)
        if pure.sum() < _LEAST_PURE:
            return self
        known = self.data.b1(self.work.index)
        b1s = np.ones(len(pure)) if known is None else known
        b1 = float(np.percentile(b1s[pure], 50, method="nearest"))
        amounts = self._amounts[:, pure & (np.abs(b1s - b1) < _SAME_B1)].astype(complex)
        course = amounts @ amounts[self._rank].conj() @ self._courses
        return replace(self, fat=self.fat.fitted(course, b1))

    def parts(self) -> tuple[Complex64Array, FatImages]:
        """As for `separated`."""
        rank, shape, basis = self._rank, self.data.shape, self.fat.basis
        water, smeared = np.split(self._amounts.reshape(-1, *shape), [rank])
        sharp = _denoised(self._smeared(smeared, -self.fat.hz), self.work.data.noise / self._own_share)
        kept = self._smeared(sharp, self.fat.hz)
        like_water = (self.subspace.basis.conj() @ basis.T).astype(np.complex64)
        water = water + np.tensordot(like_water, smeared - kept, 1)
        amounts, taken = np.vstack([water, kept]).reshape(len(self._courses), -1), np.empty_like(self._voxels)
        for chosen, _, mixing, _ in self._groups(self._field):
            taken[:, chosen] = mixing @ amounts[:, chosen]
        taken[:rank] -= amounts[:rank]
        atoms = (self.fat.signals[:, 0] @ basis.conj().T).astype(np.complex64)
        is_estimate = self.data.b0_hz is None and self.data.echo_offsets.any()
        field = self._field.astype(np.float32) if is_estimate else None
        return water, FatImages(self.fat.kind, sharp, atoms, taken.reshape(-1, *shape), field)

    @property
    def _rank(self) -> int:
        return len(self.subspace.basis)

    @cached_property
    def _voxels(self) -> Complex64Array:
        return self.work.iterate.images.reshape(len(self.work.iterate.images), -1)

    @cached_property
    def _courses(self) -> ComplexArray:
        return np.vstack([self.subspace.basis, self.fat.basis])

    @cached_property
    def _own_share(self) -> float:
        """Of fat's first component, outside the water's basis."""
        inside = self.subspace.basis.conj() @ self._courses[self._rank]
        return float(np.sqrt(max(1 - np.vdot(inside, inside).real, 1e-6)))

    @cached_property
    def _amounts(self) -> Complex64Array:
        """Of each of the courses, in each voxel."""
        amounts = np.empty((len(self._courses), self._voxels.shape[1]), np.complex64)
        for chosen, _, mixing, _ in self._groups(self._field):
            amounts[:, chosen] = np.linalg.pinv(mixing) @ self._voxels[:, chosen]
        return self._near_its_atom(amounts)

    def _near_its_atom(self, amounts: Complex64Array) -> Complex64Array:
        """The likeliest amounts, given that fat's second component follows from its first and from B1.

        The second is mostly like water, so left free it would add much noise to that.
        """
        rank, basis, b1 = self._rank, self.fat.basis, self.data.b1(self.work.index)
        atoms, family = self.fat.signals[:, 0] @ basis.conj().T, self.fat.family @ basis.conj().T
        ratios = family[:, 1] / family[:, 0]
        if b1 is None:
            ratio, spread = np.full(amounts.shape[1], ratios.mean()), ratios.var()
        else:
            ratio = np.interp(b1, B1_NODES, atoms[:, 1] / atoms[:, 0])
            spread = ratios.reshape(len(B1_NODES) - 2, -1).var(axis=1).mean()
        mixing = self.subspace.with_fat().basis.conj() @ self._courses.T
        covariance = np.linalg.pinv(mixing.conj().T @ mixing, hermitian=True).astype(np.complex64)
        ratio = ratio.astype(np.complex64)
        along = covariance[:, [rank + 1]] - covariance[:, [rank]] * ratio.conj()
        noise = self.work.data.noise**2 + np.sum(np.abs(_WATER_MISFIT * self._voxels) ** 2, axis=0) + 1e-30
        doubt = (along[rank + 1] - ratio * along[rank]).real + np.abs(amounts[rank]) ** 2 * spread / noise
        return np.asarray(
            amounts - along * ((amounts[rank + 1] - ratio * amounts[rank]) / doubt), np.complex64
        )

    @cached_property
    def _field(self) -> FloatArray:
        data, noise = self.data, self.work.data.noise
        if (known := data.b0(self.work.index, self.subspace.reading)) is None:
            known = np.zeros(data.shape)
        field, rank = known, self._rank
        # A scan without noise still has the solver's own errors.
        floor = max(noise, 1e-3 * float(np.abs(self._voxels[0]).max())) ** 2
        for false_fat in _FALSE_FAT * bool(data.echo_offsets.any() and floor):
            weights, pulls = np.empty((2, field.size))
            for chosen, hz, mixing, slope in self._groups(field):
                inverse, own = np.linalg.pinv(mixing), self._voxels[:, chosen]
                amounts = inverse @ own
                across = (slope - mixing @ inverse @ slope) @ amounts
                water, fat = (np.linalg.norm(part, axis=0) for part in np.split(amounts, [rank]))
                variance = floor + (_FAT_MISFIT * np.maximum(fat - false_fat * water, 0)) ** 2
                weights[chosen] = np.sum(np.abs(across) ** 2, axis=0) / variance
                pulls[chosen] = np.vecdot(across.T, own.T).real / variance + hz * weights[chosen]
            field = _smooth(known, weights.reshape(data.shape), pulls.reshape(data.shape))
        return field

    def _groups(self, field: FloatArray) -> Iterator[tuple[IntArray, float, Complex64Array, Complex64Array]]:
        """Voxels of one field, with it, the matrix from amounts to coefficients, and its slope by the field."""
        later = self.data.echo_offsets
        levels = np.round(field.ravel() / _HZ_STEP * later.any())
        order, rows = np.argsort(levels, kind="stable"), self.subspace.with_fat().basis.conj()
        for chosen in np.split(order, 1 + np.flatnonzero(np.diff(levels[order]))):
            turned = rows * np.exp(-2j * np.pi * (hz := _HZ_STEP * levels[chosen[0]]) * later)
            mixing, slope = (np.array([turned, -2j * np.pi * later * turned]) @ self._courses.T).astype(
                np.complex64
            )
            yield chosen, hz, mixing, slope

    def _smeared(self, images: NDArray[Any], hz: float) -> Complex64Array:
        """As a readout shows spins so far off resonance, if its time follows the distance from the centre."""
        if (times := self._times) is None:
            return np.asarray(images, np.complex64)
        turns, axes = np.exp(-2j * np.pi * hz * times).astype(np.complex64), range(1, images.ndim)
        return np.asarray(scipy.fft.ifftn(scipy.fft.fftn(images, axes=axes) * turns, axes=axes), np.complex64)

    @cached_property
    def _times(self) -> FloatArray | None:
        return self.data.time_grid(self.fat.hz)


def _denoised(images: Complex64Array, noise: float) -> Complex64Array:
    """Faint fat is smoothed. Plain fat stays as it is, or the water would keep what a prior takes from its edges."""
    if not noise:
        return images
    planes = np.moveaxis(images, 0, -3)
    links, dual = phase_links(planes), no_dual(planes)
    for _ in range(_DENOISINGS):
        smooth, dual = denoise(planes, _SMOOTHING * noise, links, dual)
    smooth = np.moveaxis(smooth, -3, 0)
    plain = np.clip(gaussian_filter(np.abs(images[0] / (_PLAIN * noise)) ** 2, _PLAIN_WIDTH) - 0.5, 0, 1)
    return np.asarray(smooth + plain * (images - smooth))


def _smooth(start: FloatArray, weights: FloatArray, pulls: FloatArray) -> FloatArray:
    """The map near `pulls / weights` where the `weights` are strong, and elsewhere a smooth change of `start`."""
    field = start
    for share, leeway in _FIELD_SCALES:
        width = share * max(start.shape)
        change, weight = (_widely_filtered(each, width) for each in (pulls - weights * field, weights))
        field = field + change / (weight + 1 / (leeway**2 * max((np.pi * width**2) ** (start.ndim / 2), 1)))
    return field


def _widely_filtered(image: FloatArray, width: float) -> FloatArray:
    """As `gaussian_filter`. For so wide a filter, a matrix along each axis is ten times as fast."""
    for side in image.shape:
        image = np.tensordot(image, _filter_matrix(side, width), (0, 1))
    return image


@lru_cache(maxsize=3 * len(_FIELD_SCALES))
def _filter_matrix(side: int, width: float) -> FloatArray:
    return np.asarray(gaussian_filter1d(np.eye(side), width, axis=0))
