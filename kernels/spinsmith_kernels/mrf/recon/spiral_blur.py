"""Off-resonance as a blur of the image, for readouts whose time depends on the distance from the centre of k-space.

Each time segment is then a filter. A slight blur commutes with the smooth coil maps, so it is applied once for all
coils, and the encoding needs no segments of its own.
"""

import operator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.recon.filter_bank import FilterBank
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance

_MOST_PHASE_ERROR = 0.02
"""The RMS error in radians, at the map's extreme, of taking a sample's time from its distance to the centre."""
_ACCURACY = 0.01
"""The accuracy of the time segments. It equals a map that is wrong by 0.5 Hz, and saves a third of the work."""
_WIDEST = 0.005
"""The most cycles in a readout that a blur stands for, divided by the image's side in pixels. The blur then spans up to
2% of that side, over which a coil's map changes by a few per cent."""


@dataclass(frozen=True, eq=False)
class SpiralBlur:
    """The times of `on_grid` are those of the points of the image's Fourier transform."""

    on_grid: OffResonance

    @classmethod
    def of(cls, off_resonance: OffResonance, k: ComplexArray) -> "SpiralBlur | None":
        """That of the arms `k` (arms, samples), if a blur stands for their off-resonance."""
        hz, times = off_resonance.hz, off_resonance.times
        extreme = float(np.abs(hz).max())
        if len(times) > 1 or extreme > cls.most_hz(times, hz.shape):
            return None
        return cls.at_times(hz, time_grid(k, times[0], hz.shape, extreme))

    @classmethod
    def at_times(cls, hz: FloatArray, grid: FloatArray | None) -> "SpiralBlur | None":
        """That of a map, with the `time_grid` of its readouts if they have one."""
        return None if grid is None else cls(OffResonance(hz, grid, _ACCURACY))

    @staticmethod
    def most_hz(times: FloatArray, shape: tuple[int, ...]) -> float:
        """The greatest off-resonance that a blur can stand for."""
        return _WIDEST * min(shape) / float(np.ptp(times))

    def forward(self, images: NDArray[Any]) -> Complex64Array:
        """Blur images (count, ...), of slices or of volumes."""
        if self._bank:
            return self._bank.apply(images, adjoint=False)
        blurred, segments = np.empty(images.shape, np.complex64), self.on_grid.segments

        def fill(at: int) -> None:
            spectra = (_filtered(each.phase * images[at], each.share) for each in segments)
            blurred[at] = scipy.fft.ifftn(reduce(operator.iadd, spectra), overwrite_x=True)

        spread(fill, range(len(images)))
        return blurred

    def adjoint(self, images: NDArray[Any]) -> Complex64Array:
        """The adjoint of `forward`, which all but undoes it."""
        if self._bank:
            return self._bank.apply(images, adjoint=True)
        sharp, segments = np.empty(images.shape, np.complex64), self.on_grid.segments

        def fill(at: int) -> None:
            spectrum = scipy.fft.fftn(images[at], norm="forward").conj()
            parts = (_filtered(each.share * spectrum, each.phase) for each in segments)
            np.conjugate(reduce(operator.iadd, parts), out=sharp[at])

        spread(fill, range(len(images)))
        return sharp

    @cached_property
    def _bank(self) -> FilterBank | None:
        if not FilterBank.takes(self.on_grid.hz.shape):
            return None
        segments = self.on_grid.segments
        return FilterBank(
            np.array([each.phase for each in segments]), np.array([each.share for each in segments])
        )


def _filtered(values: NDArray[Any], factors: NDArray[Any]) -> NDArray[Any]:
    """The Fourier transform of the `values`, which it overwrites, times some `factors`."""
    spectrum: NDArray[Any] = scipy.fft.fftn(values, overwrite_x=True)
    spectrum *= factors
    return spectrum


def time_grid(k: ComplexArray, times: FloatArray, shape: tuple[int, ...], hz: float) -> FloatArray | None:
    """When the arms pass each point of an image's Fourier transform.

    None unless they all run steadily outwards or inwards, as closely as spins `hz` off resonance can tell.
    """
    return times_by_radius(np.abs(k), times, np.hypot(*np.ix_(*map(scipy.fft.fftfreq, shape))), hz)


def times_by_radius(
    radii: NDArray[Any], times: FloatArray, wanted: NDArray[Any], hz: float
) -> FloatArray | None:
    """The same for any measure of the distance from the centre: that of each sample, and of each `wanted` point."""
    passed = radii.mean(axis=0)
    order = np.argsort(passed, kind="stable")
    when = partial(np.interp, xp=passed[order], fp=times[order])
    if 2 * np.pi * abs(hz) * np.std(when(radii) - times) > _MOST_PHASE_ERROR:
        return None
    return np.asarray(when(wanted))
