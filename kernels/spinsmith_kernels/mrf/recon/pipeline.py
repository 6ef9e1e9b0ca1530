"""The default reconstruction of one slice, on arrays: `reconstruct`, and the steps that it is made of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray
from spinsmith_kernels.mrf.recon import solvers
from spinsmith_kernels.mrf.recon.b1_fit import smooth_b1
from spinsmith_kernels.mrf.recon.coils import estimate_sensitivities, normalised, virtual_coils
from spinsmith_kernels.mrf.recon.compressed_dictionary import densities
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable, TissueRange
from spinsmith_kernels.mrf.recon.encoding import Encoding, Sampling
from spinsmith_kernels.mrf.recon.noise import estimate_covariance
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.recon.subspace import Signals, least_rank, temporal_basis
from spinsmith_kernels.mrf.sampling.nufft import ROUGH_TOLERANCE

SMOOTHING = 0.6
"""The weight of the prior, over the noise of a gridded coefficient. Maps of a living brain are best near 0.3
and nearly as good here; flat phantoms gain up to 1 and beyond (reconstruction_noise.py --sweep)."""
MAX_ITERATIONS = 1000
"""Ordinary noise needs under 100. A scan with hardly any noise, or with few arms, needs up to 900."""
TOLERANCE = 5e-4
"""At this change in an iteration and ordinary noise, a tissue's median is within 0.3% of where it would end."""
_TOLERANCE_PER_NOISE, _LEAST_TOLERANCE = 0.01, 1e-4
"""Less noise means a weaker prior, which settles more slowly: at `TOLERANCE`, a designed train's T2 would stop
2% short (benchmarks/closed_loop.py)."""
RANK_LOSS = 2e-4
"""The share of the tissues' energy that the solver's subspace may leave out. Higher ranks only cost time."""
WIDE_LOSS = 1e-7
"""The same for the table, which also serves to simulate a scan of the maps to 3e-4."""
MOST_RANK = 64
"""A normal operator's kernels grow with its square."""

_AMPLE_RANK, _AMPLE_LOSS = 10, 3e-3
"""An arm has about ten visits. More coefficients are hardly fixed by them, and serve only to avoid a large loss."""
_USUAL_T1, _USUAL_T2, _UNUSUAL_WEIGHT = 0.2, 0.02, 0.05
"""In seconds. Shorter times are rare in the body, but fill much of a logarithmic range."""
_BASIS_TISSUES = 2048
_CALIBRATION_CONTRASTS = 3
"""The strongest coefficient images. Later ones add more aliasing than signal to the coil maps."""
_LEAST_GAIN = 1e-6
"""Of the greatest. Below it a coil map has been masked."""


@dataclass(frozen=True)
class Gridded:
    """A slice's data over their `scale`: A^H W y and y^H W y, and the coil maps if they were estimated."""

    target: Complex64Array
    energy: float
    scale: float
    coil_maps: Complex64Array | None = None
    """(virtual coils, rows, columns)."""
    mixing: ComplexArray | None = None
    """(virtual coils, coils); None if the coils are used as they are."""
    sample_noise: float | None = None
    """The noise of one sample of a virtual coil, at the data's own scale, if it is known."""
    noise: float = 0.0
    """That of one value of `target`."""
    start: Complex64Array | None = None
    """Like `target`, but with less aliasing: from `Encoding.balanced`."""

    @property
    def first_guess(self) -> Complex64Array:
        """The images from which the default method starts, and takes the object's phase."""
        return self.target if self.start is None else self.start

    def sensitivities(self, known: NDArray[Any] | None) -> NDArray[Any]:
        """Those of the virtual coils: as estimated, or from the `known` maps (coils, rows, columns)."""
        if self.coil_maps is not None:
            return self.coil_maps
        assert known is not None
        return known if self.mixing is None else np.tensordot(self.mixing, known, 1)

    def virtual(self, samples: NDArray[Any]) -> NDArray[Any]:
        """The scan (frames, coils, samples) as the virtual coils see it."""
        return _mixed(self.mixing, samples)


@dataclass(frozen=True)
class SliceMaps:
    """T1 and T2 in seconds, B1, and the complex density, each (rows, columns)."""

    t1: FloatArray
    t2: FloatArray
    b1: FloatArray
    density: ComplexArray
    iterations: int


def reconstruct(
    signals: Signals,
    tissues: TissueRange,
    sampling: Sampling,
    samples: NDArray[Any],
    shape: tuple[int, int],
    *,
    weights: FloatArray | None = None,
    coil_maps: NDArray[Any] | None = None,
    b1_map: FloatArray | None = None,
    off_resonance: OffResonance | None = None,
    covariance: ComplexArray | None = None,
) -> SliceMaps:
    """Maps from `samples` (frames, coils, samples), as a job with no settings makes them.

    What is left out is found from the data: the `weights` of `Sampling.weights`, `coil_maps` (coils, rows,
    columns), the noise `covariance`, and a smooth B1 if `tissues` has a range of it (see `b1_fit`).
    """
    rng = np.random.default_rng(0)
    basis, losses = tissue_basis(signals, tissues, rng)
    weights = sampling.weights() if weights is None else weights
    encoding = Encoding(sampling, weights, basis[: solver_rank(losses)], shape, off_resonance)
    covariance = estimate_covariance(samples, sampling) if covariance is None else covariance
    if coil_maps is None and samples.shape[1] == 1:
        coil_maps = np.ones((1, *shape))
    data = grid_slice(encoding, samples, covariance, coil_maps)
    maps, gain = normalised(data.sensitivities(coil_maps))
    problem = solvers.LeastSquares(encoding.normal(maps), encoding.norm(rng), data.target, data.energy or 1.0)
    iterate, prior, iterations = (
        solvers.Iterate(data.first_guess),
        solvers.Prior.of(data.first_guess, data.noise, SMOOTHING),
        0,
    )
    largest = solvers.largest_singular_value(data.target) or 1.0
    tolerance = tolerance_for(data.noise * gain.size**0.5 / largest)
    while iterations < MAX_ITERATIONS:
        before, iterations = iterate.images, iterations + 1
        iterate = solvers.tv_step(problem, iterate, 1.0, prior)
        if solvers.relative_change(iterate.images, before) <= tolerance:
            break
    table, voxels = (
        CoefficientTable.of(signals, tissues, encoding.basis),
        iterate.images.reshape(len(encoding.basis), -1).T,
    )
    if b1_map is None and tissues.b1[0] < tissues.b1[1]:
        b1_map = smooth_b1(table, voxels, shape)
    found = table.match(voxels, None if b1_map is None else b1_map.ravel())
    density = densities(voxels, table.coefficients(found)) * data.scale * inverse_gain(gain).ravel()
    t1, t2, b1 = (values.reshape(shape) for values in found[:3])
    return SliceMaps(t1, t2, b1, density.reshape(shape), iterations)


def tolerance_for(noise_share: float) -> float:
    """The change at which to stop, for noise whose singular value is this share of the gridded series' largest."""
    return float(np.clip(_TOLERANCE_PER_NOISE * noise_share, _LEAST_TOLERANCE, TOLERANCE))


def tissue_basis(
    signals: Signals, tissues: TissueRange, rng: np.random.Generator, most: int = MOST_RANK
) -> tuple[NDArray[Any], FloatArray]:
    """As `temporal_basis`, for a range of tissues in which the usual ones count most."""
    nodes = tissues.nodes().reshape(4, -1)
    nodes = nodes[:, nodes[1] <= nodes[0] * (1 + 1e-9)]
    nodes = nodes[:, np.sort(rng.permutation(nodes.shape[1])[:_BASIS_TISSUES])]
    usual = (nodes[0] >= _USUAL_T1) & (nodes[1] >= _USUAL_T2)
    return temporal_basis(signals(nodes), most, rng, np.where(usual, 1, _UNUSUAL_WEIGHT))


def grid_slice(
    encoding: Encoding,
    samples: NDArray[Any],
    covariance: ComplexArray,
    coil_maps: NDArray[Any] | None = None,
    coils: int | None = None,
    *,
    balance: bool = True,
) -> Gridded:
    """Whiten `samples` (frames, coils, samples), compress them to so many `coils`, and grid them.

    `coil_maps` (coils, rows, columns) are estimated if left out. Then they have a root sum of squares of 1
    over the real coils, so that the density carries their shading and no other. With `balance`, they and a first
    guess come from a second gridding, by `Encoding.balanced`.
    """
    scale = peak(samples)
    mixing = virtual_coils(samples, encoding.weights[encoding.sampling.arm], covariance, coils)
    if mixing is not None:
        covariance = mixing @ covariance @ mixing.conj().T
    virtual = _mixed(mixing, samples)
    images = np.empty((virtual.shape[1], len(encoding.basis), *encoding.shape), np.complex64)
    energy = 0.0
    for coil in range(len(images)):
        scaled = virtual[:, coil] / scale
        images[coil], energy = encoding.adjoint(scaled), energy + encoding.energy(scaled)
    even, second = images, encoding.balanced() if balance else encoding
    if second is not encoding:
        even = np.array([second.adjoint(coil / scale, ROUGH_TOLERANCE) for coil in virtual.swapaxes(0, 1)])
    estimated = None
    if coil_maps is None:
        estimated = maps = estimate_sensitivities(even[:, :_CALIBRATION_CONTRASTS])
        if mixing is not None:
            real_gain = normalised(np.tensordot(np.linalg.pinv(mixing), maps, 1))[1]
            estimated = (maps * inverse_gain(real_gain)).astype(np.complex64)
    else:
        maps = normalised(coil_maps if mixing is None else np.tensordot(mixing, coil_maps, 1))[0]
    target, sd = np.einsum("cxy,crxy->rxy", maps.conj(), images), np.sqrt(covariance.diagonal().real.mean())
    start = None if even is images else np.einsum("cxy,crxy->rxy", maps.conj(), even)
    noise = float(sd / scale * encoding.noise_gain)
    return Gridded(target, energy, scale, estimated, mixing, float(sd), noise, start)


def solver_rank(losses: FloatArray) -> int:
    """The rank for the solver, by the `losses` of `tissue_basis`."""
    return min(least_rank(losses, RANK_LOSS), max(_AMPLE_RANK, least_rank(losses, _AMPLE_LOSS)))


def inverse_gain(gain: FloatArray) -> FloatArray:
    """One over the coil maps' root sum of squares, and zero where they are masked."""
    return np.asarray(1 / np.where(gain > _LEAST_GAIN * gain.max(), gain, np.inf))


def peak(values: NDArray[Any]) -> float:
    """A scale that brings data into the safe range of single precision."""
    return max(float(np.abs(part).max()) for part in values) or 1.0


def _mixed(mixing: ComplexArray | None, samples: NDArray[Any]) -> NDArray[Any]:
    return samples if mixing is None else mixing.astype(np.complex64) @ samples
