"""Off-resonance as a spiral's image shows it. It is too rough to correct by, but it checks a map, or tells of a lack.

An object is real, but for a smooth phase. Its fine detail is read later than its coarse shape, so off resonance the two
differ in phase. Detail has both signs, so that phase is known only once it is doubled.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes, distance_transform_edt, gaussian_filter

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray

USUAL_HZ = 100.0
"""The off-resonance for which `time_grid` must hold, or the readouts are too irregular for the blur to be judged."""
_COARSE, _DETAIL, _DETAIL_WIDTH = 0.06, 1 / 3, 0.08
"""The part of the readout that gives the coarse image, and the middle and width of the part that gives the detail.
Earlier detail has the phase of the fat nearby, and later detail is mostly noise."""
_WIDTH = 0.024
"""The width over which the phase is averaged, as a share of the image: 7 mm in a head."""
_INSIDE = 0.2
"""The object is where the coarse image has over this share of a strong voxel."""
_RIM, _LEAST_DEEP = 0.08, 0.2
"""Fat under the skin is smeared over the first share of the image. That rim is left out, unless less than the second
share of the object would remain."""
LEAST_SIDE = 64
"""In a coarser image, all detail is within the smear of some fat."""
_COHERENT = 0.6
"""The least size of `turns` at which its phase is believed. Noise and fat stay under this."""
_LEAST_AGREEMENT, _NO_TIE = 0.3, 0.01
"""The agreement that a sense needs, and the lead that it needs over a likelier one. Where aliasing hides the detail, no
sense agrees so well, and any may seem best. In an even field, two senses tie."""
_CLEARLY_BETTER = 0.035
"""The least product of another sense's agreement and its lead over the stated sense. In a head the true sense reaches
twice this, and a false one up to half."""
_RARE = 97
"""The percentile of the object that stands for its worst part."""


@dataclass(frozen=True, eq=False)
class BlurPhase:
    """Each voxel's mean of `exp(-4 pi i f delay)` over the detail round it, where it is `inside` the object."""

    turns: ComplexArray
    inside: BoolArray
    delay: float

    @classmethod
    def of(cls, images: NDArray[Any], times: FloatArray) -> Self:
        """From the `images` (count, ...) of one contrast, and the `time_grid` of their readout."""
        axes, share = range(1, images.ndim), np.abs(times - times.flat[0]) / np.ptp(times)
        spectra = scipy.fft.fftn(images, axes=axes)
        coarse = scipy.fft.ifftn(spectra * np.exp(-((share / _COARSE) ** 4)), axes=axes)
        detail = scipy.fft.ifftn(spectra * np.exp(-(((share - _DETAIL) / _DETAIL_WIDTH) ** 2) / 2), axes=axes)
        size, width = np.linalg.norm(coarse, axis=0), _WIDTH * max(times.shape)
        doubled = (np.sum(detail * coarse.conj(), axis=0) / np.where(size > 0, size, 1)) ** 2
        turns = gaussian_filter(doubled, width) / np.maximum(gaussian_filter(np.abs(doubled), width), 1e-300)
        inside = size > _INSIDE * np.percentile(size, 99)
        depth = distance_transform_edt(np.pad(binary_fill_holes(inside), 1))[(slice(1, -1),) * inside.ndim]
        deep = inside & (depth > _RIM * max(size.shape))
        inside = deep if deep.sum() > _LEAST_DEEP * inside.sum() else inside
        direction = np.sign(times.mean() - times.flat[0])
        return cls(
            np.asarray(turns, complex), inside, float(direction * (_DETAIL - _COARSE / 2) * np.ptp(times))
        )

    def sense(self, hz: FloatArray, may_conjugate: bool) -> tuple[bool, int]:
        """Whether the samples are the conjugate of those that a map describes, and the factor on that map."""
        senses = [(turned, sign) for turned in (False, True)[: 1 + may_conjugate] for sign in (1, -1)]
        found = [(self.conjugated() if turned else self).agreement(sign * hz) for turned, sign in senses]
        best = int(np.argmax(np.array(found) - _NO_TIE * np.arange(len(found))))
        is_clear = found[best] * (found[best] - found[0]) > _CLEARLY_BETTER
        return senses[best * (is_clear and found[best] > max(self.agreement(0 * hz), _LEAST_AGREEMENT))]

    def agreement(self, hz: FloatArray) -> float:
        """How well a map explains the phases: near 1 if it is the field of a clear image, and less for any other."""
        fitted = (self.turns * np.exp(4j * np.pi * self.delay * hz))[self.inside]
        return float(fitted.real.mean()) if fitted.size else 0.0

    def conjugated(self) -> "BlurPhase":
        """That of the samples' complex conjugate, whose image is turned by half a circle."""

        def turned(image: NDArray[Any]) -> NDArray[Any]:
            return np.roll(image[::-1, ::-1], 1 - np.array(image.shape) % 2, axis=(0, 1))

        return BlurPhase(turned(self.turns).conj(), turned(self.inside), self.delay)

    @property
    def worst_hz(self) -> float:
        """How far the worst part of the object is off resonance, as far as that shows."""
        turns = self.turns[self.inside]
        hz = np.angle(turns) * (np.abs(turns) > _COHERENT) / (4 * np.pi * self.delay)
        return float(np.percentile(np.abs(hz), _RARE)) if hz.size else 0.0
