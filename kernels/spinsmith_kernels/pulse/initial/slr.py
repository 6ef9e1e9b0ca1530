"""The Shinnar-Le Roux transform (Pauly et al. 1991) and root flipping (Sharma et al. 2016).

Here a pulse is a train of hard pulses, one step of k-space apart, and is given by their complex angles.
A polynomial is given by its coefficients in the order of time;
for small angles those of b are half the angles.
"""

import numpy as np
from scipy.signal import firls

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray

_PADDING = 16
"""Of each FFT, so that the cepstrum does not wrap around."""


def slice_filter(taps: int, pass_edge: float, stop_edge: float, stop_weight: float) -> FloatArray:
    """A linear-phase low-pass filter with a peak gain of one. Edges are in cycles over its whole length."""
    dense = max(65, int(8 * stop_edge) | 1)
    bands = [0, max(pass_edge, 0.01), max(stop_edge, 0.02), dense / 2]
    shape = firls(dense, bands, [1, 1, 0, 0], weight=[1, stop_weight], fs=dense)
    area = np.interp(np.linspace(0, dense, taps + 1), np.arange(dense + 1), np.cumsum(np.append(0.0, shape)))
    coefficients = np.diff(area)
    return np.asarray(coefficients / np.abs(np.fft.rfft(coefficients, _PADDING * taps)).max())


def _minimum_phase(magnitude: FloatArray, taps: int) -> ComplexArray:
    cepstrum = np.fft.ifft(np.log(magnitude))
    cepstrum[1 : cepstrum.size // 2] *= 2
    cepstrum[cepstrum.size // 2 + 1 :] = 0
    return np.fft.ifft(np.exp(np.fft.fft(cepstrum)))[:taps]


def minimum_phase(b: ComplexArray) -> ComplexArray:
    """The polynomial with nearly the magnitude of b whose weight comes last."""
    magnitude = np.abs(np.fft.fft(b, _PADDING * b.size))
    return _minimum_phase(magnitude + 1e-3 * magnitude.max(), b.size)[::-1].conj()


def inverse_slr(b: ComplexArray) -> ComplexArray:
    """The hard pulses of least energy that give b, which is scaled down if it reaches one."""
    b = b[::-1]
    magnitude = np.abs(np.fft.fft(b, _PADDING * b.size))
    scale = min(1.0, 0.9995 / max(magnitude.max(), 1e-300))
    a, b = _minimum_phase(np.sqrt(1 - (scale * magnitude) ** 2), b.size), scale * b
    angles = np.empty(b.size, dtype=np.complex128)
    for j in reversed(range(b.size)):
        ratio = b[0] / a[0]
        angles[j] = 2 * np.arctan(abs(ratio)) * np.exp(1j * np.angle(ratio))
        cos = 1 / np.hypot(1, abs(ratio))
        a, b = cos * (a + ratio.conjugate() * b)[:-1], cos * (b - ratio * a)[1:]
    return angles


def flip_roots(b: ComplexArray, real: bool, trials: int, rng: np.random.Generator) -> ComplexArray:
    """Of random ways to reflect b's passband roots in the unit circle, the hard pulses with the least peak.

    A reflection is an all-pass factor, so it keeps |b|. If `real`, conjugate roots are reflected together.
    """
    size = 4 * b.size
    spectrum, delay = np.fft.fft(b, size), np.exp(-2j * np.pi * np.arange(size) / size)
    roots = np.roots(b.real if real else b).astype(np.complex128)
    gain = np.abs(spectrum)[np.round(np.angle(roots) / (2 * np.pi) * size).astype(int) % size]
    roots = roots[(gain > 0.3 * np.abs(spectrum).max()) & ((roots.imag >= 0) | (not real))]

    def all_pass(root: np.complex128) -> ComplexArray:
        return np.asarray((delay - root.conjugate()) / (1 - root * delay))

    factors = [all_pass(r) * (all_pass(r.conjugate()) if real and r.imag else 1) for r in roots]
    best = inverse_slr(b)
    for _ in range(trials):
        flipped = spectrum.copy()
        for factor in factors:
            if rng.random() < 0.5:
                flipped *= factor
        angles = inverse_slr(np.fft.ifft(flipped)[: b.size])
        if np.abs(angles).max() < np.abs(best).max():
            best = angles
    return best
