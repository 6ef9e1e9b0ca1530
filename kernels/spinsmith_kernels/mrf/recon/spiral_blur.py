"""Off-resonance as a blur of the image, for readouts whose time depends on the distance from the centre of k-space.

Each time segment is then a filter. A slight blur commutes with the smooth coil maps, so it is applied once for all
coils, and the encoding needs no segments of its own.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance, Segment

_MOST_PHASE_ERROR = 0.02
"""In radians, as an RMS over the samples, at the map's extreme."""
_WIDEST = 0.005
"""Turns of phase in a readout, for each pixel of the image's side. The blur then spans up to 2% of that side, over
which a coil's map changes by a few per cent."""


@dataclass(frozen=True, eq=False)
class SpiralBlur:
    """Its `segments` have their shares on the grid of the image's Fourier transform."""

    segments: list[Segment]

    @classmethod
    def of(cls, off_resonance: OffResonance, k: ComplexArray) -> "SpiralBlur | None":
        """That of the arms `k` (arms, samples), if a blur stands for their off-resonance."""
        hz, times = off_resonance.hz, off_resonance.times
        extreme = float(np.abs(hz).max())
        if len(times) > 1 or extreme * np.ptp(times) > _WIDEST * min(hz.shape):
            return None
        if 2 * np.pi * extreme * np.std(times_at(np.abs(k), k, times[0]) - times) > _MOST_PHASE_ERROR:
            return None
        grid = times_at(np.hypot(*np.ix_(*map(scipy.fft.fftfreq, hz.shape))), k, times[0])
        return cls(OffResonance(hz, grid).segments)

    def forward(self, images: NDArray[Any]) -> Complex64Array:
        """Blur images (count, rows, columns)."""
        blurred = np.empty(images.shape, np.complex64)
        for image, out in zip(images, blurred, strict=True):
            spectra = (
                each.share * scipy.fft.fft2(each.phase * image, overwrite_x=True) for each in self.segments
            )
            out[:] = scipy.fft.ifft2(reduce(np.add, spectra), overwrite_x=True)
        return blurred

    def adjoint(self, images: NDArray[Any]) -> Complex64Array:
        """The adjoint of `forward`, which all but undoes it."""
        sharp = np.zeros(images.shape, np.complex64)
        for image, out in zip(images, sharp, strict=True):
            spectrum = scipy.fft.fft2(image).conj()
            for each in self.segments:
                out += each.phase * scipy.fft.fft2(each.share * spectrum, norm="forward", overwrite_x=True)
        return sharp.conj()


def times_at(radii: FloatArray, k: ComplexArray, times: FloatArray) -> FloatArray:
    """When the arms pass these distances from the centre, if they run steadily outwards or inwards."""
    passed = np.abs(k).mean(axis=0)
    order = np.argsort(passed, kind="stable")
    return np.asarray(np.interp(radii, passed[order], times[order]))
