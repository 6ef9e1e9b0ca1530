"""The lag of the gradients, from the samples round the centre of k-space.

There the arms lie far closer than the object's size needs, so each sample is all but foretold by the others. The
object is taken as a rough image of its own magnitude, times a random field whose spectrum falls as an image's does.
The samples are then Gaussian, and the lag is the one under which they are likeliest.

A gain that is the same at all frequencies only stretches the image, and a slow lag mostly turns it. Neither is fitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes, gaussian_filter

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.base.cores import spread
from spinsmith_kernels.mrf.recon.encoding import Encoding
from spinsmith_kernels.mrf.scan import nufft
from spinsmith_kernels.mrf.scan.course import Course, Lag, rounding
from spinsmith_kernels.mrf.scan.sampling import Sampling

_SIDE, _LEAST_SIDE = 64, 32
"""The side of the rough image, and the least side of a scan that is fitted. A coarser scan is not moved by a lag of
microseconds."""
_RADIUS, _ARMS, _SAMPLES = 10.0, 24, 18
"""The fit uses samples within `_RADIUS` steps of the centre: `_SAMPLES` from each of `_ARMS` arms. More take longer,
and fit no better."""
_CENTRE_STEPS = 1.0
"""Every arm must come so near to the centre."""
_BEYOND, _FALL = 6, 1.3
"""The random field reaches `_BEYOND` steps past those samples, and its amplitude falls with the power `_FALL` of the
distance from the centre."""
_AIR = 0.01
"""A voxel of the rough image is air under this share of a strong voxel's power."""
_CONTRASTS = 3
"""Later coefficient images add more aliasing than signal."""
_UNSEEN, _MODEL_ERROR = 1e-4, 1e-6
"""Shares of the power: of a time course that the rough images lack, and of what no model holds."""
_WATER_HZ, _FAT_SHARE, _FAT_HZ = 50.0, 0.05, 434.0
"""Off-resonance bends the first samples as a lag does. So the object may have this spread of water, and this fat."""
_UNITS = np.array([1e-6, 1e-6, 1e-10, 1e-10])
"""The fit's unknowns are the two delays and the two variances of a `Lag`, in these units."""
_USUAL = np.array([5.0, 5.0, 3.0, 3.0])
"""In those units, the delays and variances that a scanner may well have."""
_MOST_STEPS, _SETTLED, _LONGEST_STEP = 8, 0.1, 3.0
"""The most steps of the fit, the step that ends it, and the longest step, both in `_UNITS`."""
_POINTS_AT_ONCE = 48
"""Their partial sums stay in the cache."""
_CLEAR_GAIN = 0.2
"""A lag is believed if it raises the log-likelihood by this much for each value. Scans with perfect gradients gain
under half of this."""
_CLEAR_DELAY, _LEAST_GAIN = 1.5, 50.0
"""A noisy scan gains less, so a delay of over so many microseconds is also believed if it gains this much in all. With
perfect gradients, fits that gain so much have delays of under half that."""


def fitted_lag(
    samples: NDArray[Any],
    noise: float,
    sampling: Sampling,
    course: Course,
    weights: FloatArray,
    basis: NDArray[Any],
    shape: tuple[int, int],
    times: FloatArray,
) -> Lag | None:
    """The lag of `course`, which has a row for each arm; None unless the samples clearly show one.

    `samples` (frames, coils, samples) have white `noise`, and their time courses lie in the `basis`.
    """
    steps = _scaled(sampling.k, np.array(shape))
    radius, side = np.abs(steps).mean(axis=0), min(_SIDE, *shape)
    if side < _LEAST_SIDE or np.abs(steps).min(axis=1).max() > _CENTRE_STEPS or not samples.any():
        return None
    rough = radius < side / 2
    window = weights[:, rough] * np.cos(np.pi * np.minimum(np.abs(steps[:, rough]) / side, 0.5)) ** 2
    encoding = Encoding(replace(sampling, k=steps[:, rough] / side), window, basis, (side, side)).balanced()
    images = np.array(
        spread(lambda coil: encoding.adjoint(coil[:, rough], nufft.ROUGH_TOLERANCE), samples.swapaxes(0, 1))
    )
    near = np.flatnonzero(radius < _RADIUS)[1:]
    if len(near) < _SAMPLES // 2 or len(steps) < _ARMS // 4:
        return None
    near = near[np.unique(np.linspace(1, len(near) - 1, _SAMPLES).round().astype(int))]
    arms = np.argsort(np.angle(steps[:, near[-1]]))
    arms = arms[np.unique(np.linspace(0, len(arms), _ARMS, endpoint=False).astype(int))]
    values, coupling = _folded(samples[:, :, near].astype(complex), sampling, arms, images, basis)
    values /= np.sqrt(noise**2 + _MODEL_ERROR * np.mean(np.abs(values) ** 2))
    apart = 2 * np.pi * (times[near, None] - times[near])
    coherence = (1 - _FAT_SHARE) * np.exp(-((_WATER_HZ * apart) ** 2) / 2) + _FAT_SHARE * np.cos(
        _FAT_HZ * apart
    )
    course = Course(_scaled(course.k[arms], np.array(shape)), course.dwell, course.places[near])
    return _Likelihood(values, np.kron(coupling, coherence), _magnitude(images), course).best()


def _scaled(k: ComplexArray, factors: NDArray[Any]) -> ComplexArray:
    return np.asarray(k.real * factors[0] + 1j * k.imag * factors[1])


def _magnitude(images: NDArray[Any]) -> FloatArray:
    power = np.sum(np.abs(images[:, :_CONTRASTS]).astype(float) ** 2, axis=(0, 1))
    inside = binary_fill_holes(power > _AIR * np.percentile(power, 95))
    return np.asarray(gaussian_filter(inside * np.sqrt(power / power.max()), 0.5))


def _folded(
    samples: ComplexArray, sampling: Sampling, arms: IntArray, images: NDArray[Any], basis: NDArray[Any]
) -> tuple[ComplexArray, ComplexArray]:
    """Each arm's frames as one estimate of the strongest contrast, (arms * samples, coils), and how those couple."""
    rows = np.moveaxis(images, 1, 0).reshape(len(basis), -1).astype(complex)
    powers = rows @ rows.conj().T
    powers = powers / powers.trace().real + _UNSEEN * np.eye(len(basis))
    strongest, by_arm = basis.T @ np.linalg.eigh(powers)[1][:, -1], sampling.frames_by_arm()
    mixing = np.zeros((len(arms), len(samples)), complex)
    for row, frames in zip(mixing, (by_arm[arm] for arm in arms), strict=True):
        own = basis[:, frames]
        among = own.T @ powers @ own.conj() + _UNSEEN / len(samples) * np.eye(len(frames))
        row[frames] = np.linalg.solve(among, strongest[frames]).conj()
        row /= np.linalg.norm(row) or 1.0
    seen = mixing @ basis.T
    values = np.einsum("af,fcs->asc", mixing, samples).reshape(-1, samples.shape[1])
    return values, seen @ powers @ seen.conj().T


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of `values` (points, coils) with noise of 1 along a `course` in steps of k-space."""

    values: ComplexArray
    coupling: ComplexArray
    magnitude: FloatArray
    course: Course

    def best(self) -> Lag | None:
        """By the steps of Gauss and Newton."""
        lag = best = np.zeros(4)
        costs: list[float] = []
        for _ in range(_MOST_STEPS):
            cost, slope, curvature = self.at(lag)
            costs.append(cost + float(np.sum((lag / _USUAL) ** 2)) / 2)
            if costs[-1] > min(costs):
                lag = (lag + best) / 2
                continue
            step = -np.linalg.solve(curvature + np.diag(_USUAL**-2), slope + lag / _USUAL**2)
            best, lag = lag, lag + step / max(np.abs(step).max() / _LONGEST_STEP, 1)
            if np.abs(step).max() < _SETTLED:
                break
        gain, is_long = costs[0] - min(costs), np.abs(best[:2]).max() > _CLEAR_DELAY
        return _lag(best) if gain > (_LEAST_GAIN if is_long else _CLEAR_GAIN * self.values.size) else None

    def at(self, lag: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Minus its logarithm, with the slope of that and its curvature. The covariance may have any overall scale."""
        hz, coils = self.course.frequencies, self.values.shape[1]
        factors = _lag(lag).spectrum(hz)
        k = self.course.filtered(factors).samples.ravel()
        moves = [
            (self.course.filtered(factors * by).samples - self.course.k[:, :1]).ravel()
            for by in (-2j * np.pi * hz * _UNITS[0], -rounding(hz) * _UNITS[2])
        ]
        covariance, *by_axis = self._covariances(k)
        factor = scipy.linalg.cho_factor(covariance + np.eye(len(k)), check_finite=False)
        upper = np.triu(scipy.linalg.lapack.zpotri(factor[0])[0])
        inverse = upper + np.triu(upper, 1).conj().T
        pulls = inverse @ self.values
        scale = np.vdot(self.values, pulls).real / self.values.size
        terms = [
            (part, by) for move in moves for part, by in zip((move.real, move.imag), by_axis, strict=True)
        ]
        changes = np.array([part[:, None] * (by @ pulls) for part, by in terms])
        volumes = np.array([part @ np.sum(by * inverse.T, axis=1).real for part, by in terms])
        return (
            float(self.values.size * np.log(scale) + 2 * coils * np.log(factor[0].diagonal().real).sum()),
            2 * coils * volumes - 2 * np.einsum("pic,ic->p", changes, pulls.conj()).real / scale,
            2 * np.einsum("pic,qic->pq", changes.conj(), inverse @ changes).real / scale,
        )

    def _covariances(self, k: ComplexArray) -> list[ComplexArray]:
        """That of the points, and its slopes by the first point's place along each axis."""
        side = len(self.magnitude)
        places = -2j * np.pi * (np.indices((side, side)) - side // 2) / side
        images = self.magnitude, *(self.magnitude * places)
        seen, factors = spread(lambda image: self._seen(image, k), images), self.coupling * self._level
        others = seen[0].conj().T
        return spread(lambda each: each @ others * factors, seen)

    @cached_property
    def _level(self) -> float:
        """It gives the points their power."""
        powers = np.sum(np.abs(self._seen(self.magnitude, self.course.samples.ravel())) ** 2, axis=1)
        return float(np.mean(np.abs(self.values) ** 2) / np.mean(powers * self.coupling.diagonal().real))

    def _seen(self, image: NDArray[Any], k: ComplexArray) -> ComplexArray:
        """(points, waves): the samples of an image under each wave of the random field.

        The waves lie on a grid, so the Fourier sum is two matrix products, one for each axis.
        """
        side = len(image)
        line = np.arange(-(reach := min(_RADIUS + _BEYOND, side // 2)), reach)
        lengths = np.hypot(line[:, None], line).ravel()
        places = -2j * np.pi * (np.arange(side) - side // 2) / side
        waves, down, across = (
            np.exp(np.outer(each, places)).astype(np.complex64) for each in (-line, k.real, k.imag)
        )
        waved = (image.astype(np.complex64)[:, None] * waves.T[:, :, None]).reshape(side, -1)
        parts = []
        for start in range(0, len(k), _POINTS_AT_ONCE):
            some = slice(start, start + _POINTS_AT_ONCE)
            rows = (down[some] @ waved).reshape(-1, len(line), side) * across[some, None]
            parts.append((rows.reshape(-1, side) @ waves.T).reshape(len(rows), -1))
        inside = lengths < reach
        return np.asarray(
            np.vstack(parts).compress(inside, axis=1) * (1 + lengths[inside] ** 2) ** (-_FALL / 2)
        )


def _lag(values: FloatArray) -> Lag:
    x, y, along_x, along_y = (values * _UNITS).tolist()
    return Lag((x, y), (along_x, along_y))
