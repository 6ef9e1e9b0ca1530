"""The way of a readout through k-space, and what gradients that lag make of it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.fft

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.hardware.gradient_response import GradientResponse

LEAD_IN_S, LEAD_OUT_S = 2e-3, 2e-4
"""The gradients so long before a readout still act in it. A measured response also begins before its impulse."""
LAG_GAIN_HZ = 2000.0
"""About the frequency of a spiral's first turn."""
_TAIL_S, _EARLY_S = 11e-3, 0.5e-3
"""Room for a response to die away. The Fourier transform brings what comes before the impulse round to its end."""
_ROWS_AT_ONCE = 128
_ROLL_OFF_HZ = 15e3
"""Gradients have next to nothing beyond this. Without it, a negative variance of a `Lag` would blow that up."""


@dataclass(frozen=True, eq=False)
class Course:
    """`k` (rows, steps) at each `dwell`, from before the readouts until after them. Their samples are at `places`."""

    k: ComplexArray
    dwell: float
    places: IntArray

    @classmethod
    def of_samples(cls, k: ComplexArray, dwell: float) -> Self:
        """Where only the samples are known: a readout from the centre starts at rest, and any other at full speed."""
        beyond = np.arange(1, round(LEAD_OUT_S / dwell) + 2)
        speeds = np.diff(k[:, [0, 1, -2, -1]])
        moves = np.abs(k).mean(axis=0).argmin() > 1
        parts = k[:, :1] - moves * speeds[:, :1] * beyond[::-1], k, k[:, -1:] + speeds[:, 2:] * beyond
        return cls(np.hstack(parts), dwell, len(beyond) + np.arange(k.shape[1]))

    @property
    def samples(self) -> ComplexArray:
        """k (rows, samples)."""
        return self.k[:, self.places]

    @property
    def frequencies(self) -> FloatArray:
        """Those at which `filtered` takes its factors, in hertz."""
        return filter_frequencies(self.k.shape[1], self.dwell)

    def filtered(self, factors: ComplexArray) -> "Course":
        """With gradients that pass through `factors` (2, frequencies) on the image's axes, or (2, 2, frequencies).

        Equal rows stay exactly equal, since that is how frames are known to share an arm.
        """
        numbers: dict[bytes, int] = {}
        first = [numbers.setdefault(row.tobytes(), at) for at, row in enumerate(self.k)]
        distinct, which = np.unique(first, return_inverse=True)
        parts = np.split(self.k[distinct], range(_ROWS_AT_ONCE, len(distinct), _ROWS_AT_ONCE))
        return replace(self, k=np.vstack([self._filtered(k, factors) for k in parts])[which])

    def through(self, response: GradientResponse, axes: FloatArray) -> "Course":
        """As the coils play it. `axes` (2, 3) has the step of one pixel along each image axis, in the coils' axes."""
        factors = response.spectrum(self.frequencies)
        return self.filtered(np.einsum("ac,cf,cb->abf", axes, factors, np.linalg.pinv(axes)))

    def _filtered(self, k: ComplexArray, factors: ComplexArray) -> ComplexArray:
        mixing = "abf,brf->arf" if factors.ndim == 3 else "af,arf->arf"
        x, y = filtered_steps(np.array([k.real, k.imag]), mixing, factors, self.dwell)
        return np.asarray(k[:, :1] + x + 1j * y)


def filter_frequencies(steps: int, dwell: float) -> FloatArray:
    """Those at which waveforms of so many steps are filtered, in hertz."""
    return np.asarray(scipy.fft.rfftfreq(_length(steps, dwell), dwell), float)


def filtered_steps(k: FloatArray, mixing: str, factors: ComplexArray, dwell: float) -> FloatArray:
    """How far k (..., steps) moves from its start, once `einsum` has mixed `factors` with its gradient's spectra."""
    length = _length(k.shape[-1], dwell)
    spectra = scipy.fft.rfft(np.diff(k, prepend=k[..., :1]), length)
    played = scipy.fft.irfft(np.einsum(mixing, factors, spectra), length)
    early = played[..., -round(_EARLY_S / dwell) - 1 :].sum(axis=-1, keepdims=True)
    return np.asarray(early + np.cumsum(played[..., : k.shape[-1]], axis=-1))


def _length(steps: int, dwell: float) -> int:
    return int(scipy.fft.next_fast_len(steps + round(_TAIL_S / dwell), real=True))


@dataclass(frozen=True)
class Lag:
    """Along each image axis, the gradient's delay in seconds, and the variance of its response in seconds squared.

    The variance rounds the waveform's corners, and lowers the gain at high frequencies.
    """

    delays: tuple[float, ...]
    variances: tuple[float, ...]

    @property
    def gains(self) -> list[float]:
        """At `LAG_GAIN_HZ`, over those of a steady gradient."""
        return [float(gain) for gain in np.abs(self.spectrum(np.array([LAG_GAIN_HZ])))[:, 0]]

    def spectrum(self, hz: FloatArray) -> ComplexArray:
        """The factors (axes, frequencies)."""
        delays, variances = np.array([self.delays, self.variances])[..., None]
        return np.asarray(np.exp(-2j * np.pi * hz * delays - variances * rounding(hz)))


def rounding(hz: FloatArray) -> FloatArray:
    """What a unit of `Lag.variances` takes from the logarithm of the gain."""
    return np.asarray((2 * np.pi * hz) ** 2 / 2 / (1 + (hz / _ROLL_OFF_HZ) ** 2))
