"""The gradient impulse response (GIRF): how each of a scanner's three gradient coils follows its waveform."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.amplifier import Amplifier

_STEP_S = 5e-8, 2e-4
"""Responses are measured every few microseconds. A step beyond these is in another unit."""
_LEAST_BAND_HZ = 2500.0
"""A spiral's own frequencies reach about so far."""
_KEPT_S = -0.5e-3, 10e-3
"""The span of time that is kept of a response given as a spectrum. What lies beyond is the noise of its measurement, or
too slow to bend a readout."""
_TAPERED = 0.2
"""The share of a spectrum's band that is faded out. It ends in noise, whose sudden end would ring through the whole
response."""
_FINER = 4
"""The taps lie so many times closer than the spectrum's band needs. Taps about a raster's step apart would beat with
the raster."""
_GAIN_HZ, _MOST_GAIN_ERROR = 200.0, 0.2
"""At so low a frequency every gradient system follows its waveform more closely than this."""
_LATEST_PEAK_S = 1e-4
"""No gradient lags so far."""
_EVEN = 0.01
"""Times count as evenly spaced within this share of a step, which covers their rounding in a text file."""
_RESOLUTION_HZ = 5.0
"""At this spacing a straight line follows the spectrum of the latest echo of a response to 1%."""


@dataclass(frozen=True, eq=False)
class GradientResponse:
    """The `taps` (3, count) of the coils x, y and z, at evenly spaced `times` in seconds. A row's sum is its gain."""

    taps: FloatArray
    times: FloatArray

    @classmethod
    def in_time(cls, response: ArrayLike, times: ArrayLike) -> Self:
        """From a response of shape (3, count) or (count, 3), or from one row for all three coils."""
        at = np.ravel(times).astype(float)
        rows = _three_rows(response, len(at), "time_us")
        if rows.imag.any():
            raise FieldError(
                "response", "is complex, so it is a spectrum; give its frequency_hz, and no times"
            )
        steps = np.diff(at)
        if np.ptp(steps) > _EVEN * abs(steps.mean()) or steps.min() <= 0:
            raise FieldError("time_us", "should rise in equal steps")
        if not _STEP_S[0] <= steps.mean() <= _STEP_S[1]:
            found = f"has steps of {1e6 * steps.mean():.3g} us"
            raise FieldError("time_us", f"{found}, where a few microseconds are usual; check its unit")
        if abs(peak := at[np.abs(rows).sum(axis=0).argmax()]) > _LATEST_PEAK_S:
            found = f"has the response's peak at {1e6 * peak:.4g} us"
            raise FieldError("time_us", f"{found}; count the times from the impulse")
        return cls(rows.real.copy(), at)._checked()

    @classmethod
    def of_spectrum(cls, response: ArrayLike, frequencies: ArrayLike) -> Self:
        """From factors at frequencies in hertz, of one sign or both. A delay `d` is `exp(-2 pi i f d)`."""
        hz = np.ravel(frequencies).astype(float)
        rows, order = _three_rows(response, len(hz), "frequency_hz"), np.argsort(hz)
        hz, rows = hz[order], rows[:, order]
        if not (_LEAST_BAND_HZ <= hz[-1] <= 0.5 / _STEP_S[0] and hz[0] <= _GAIN_HZ and np.diff(hz).all()):
            mend = "give distinct frequencies in hertz, from zero or below to some tens of thousands"
            raise FieldError("frequency_hz", f"runs from {hz[0]:.4g} to {hz[-1]:.4g}; {mend}")
        count = math.ceil(hz[-1] / max(np.median(np.diff(hz)), _RESOLUTION_HZ) - 1e-6)
        grid = np.linspace(0, hz[-1], count + 1)
        taper = np.sin(np.pi / 2 * np.minimum((1 - grid / hz[-1]) / _TAPERED, 1)) ** 2
        length, step = 2 * _FINER * count, 0.5 / hz[-1] / _FINER
        taps = np.fft.irfft([taper * np.interp(grid, hz, row) for row in rows], length)
        before = min(round(-_KEPT_S[0] / step), length // 4)
        places = np.arange(-before, min(round(_KEPT_S[1] / step), length - before))
        return cls(taps[:, places], step * places)._checked()

    def spectrum(self, hz: FloatArray) -> ComplexArray:
        """The factors (3, frequencies) at frequencies that are not negative. Beyond the taps' band they are zero."""
        zero = int(np.abs(self.times).argmin())
        count = max(2 * len(self.times), round(1 / (_RESOLUTION_HZ * self._step)))
        padded = np.roll(np.pad(self.taps, ((0, 0), (0, count - len(self.times)))), -zero, axis=1)
        grid = np.fft.rfftfreq(count, self._step)
        factors = np.array([np.interp(hz, grid, row, right=0) for row in np.fft.rfft(padded)])
        return np.asarray(factors * np.exp(-2j * np.pi * hz * self.times[zero]))

    def amplifier(self) -> Amplifier:
        """That of the z coil, which selects an axial slice."""
        return Amplifier(tuple(self.taps[2].tolist()), self._step)

    @property
    def _step(self) -> float:
        return float(np.ptp(self.times) / (len(self.times) - 1))

    def _checked(self) -> Self:
        gains = self.spectrum(np.array([_GAIN_HZ]))[:, 0].real
        if np.abs(gains - 1).max() > _MOST_GAIN_ERROR:
            found = "has gains of {:.3g}, {:.3g} and {:.3g}, which should be near 1".format(*gains)
            raise FieldError("response", f"{found}; scale it, and give a spectrum with frequency_hz")
        return self


def _three_rows(response: ArrayLike, count: int, axis: str) -> NDArray[Any]:
    rows = np.asarray(response, complex)
    if count < 2 or rows.shape not in ((3, count), (count, 3), (count,), (1, count), (count, 1)):
        mend = f"give (3, {count}) or ({count}, 3), for the coils x, y and z"
        raise FieldError("response", f"has shape {rows.shape}, and {axis} has {count} values; {mend}")
    if not np.isfinite(rows).all():
        raise FieldError("response", "holds NaN or infinite values; replace them")
    return np.broadcast_to(rows if rows.shape[-1] == count else rows.T, (3, count))
