"""The digital phantom of Jordan et al. 2021, appendix B: a few tissues, each imaged once through each arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, FloatArray, IntArray
from spinsmith_kernels.mrf.scan import nufft
from spinsmith_kernels.mrf.scan.sampling import Trajectory


@dataclass(frozen=True)
class Tissue:
    """The voxels with one label: T1 and T2 in seconds, proton density, and the weight of their errors."""

    label: int
    t1: float
    t2: float
    m0: float = 1.0
    weight: float = 1.0
    bound_fraction: float = 0.0
    """A design on the signal model counts it. The paper's cost knows one pool."""


@dataclass(frozen=True)
class Phantom:
    """A label image, with a phase that grows quadratically along `direction` to `edge_phase`, in radians.

    Direction 0 is the first image axis. Labels that no tissue has are air.
    """

    labels: IntArray
    tissues: tuple[Tissue, ...]
    edge_phase: float = 0.0
    direction: float = 0.0


@dataclass(frozen=True)
class Responses:
    """Equation 14: what each tissue, at unit signal, adds to each voxel of the image that one arm gives.

    `values` is (voxels, arms, tissues). Air is left out; `pixel` is each voxel's flat index in the image, and
    `tissue` its tissue's index, in ascending order.
    """

    values: Complex64Array
    pixel: IntArray
    tissue: IntArray

    def by_tissue(self) -> list[Complex64Array]:
        """The values of each tissue's voxels."""
        return np.split(self.values, np.flatnonzero(np.diff(self.tissue)) + 1)


def phantom_maps(labels: IntArray, tissues: Sequence[Tissue]) -> FloatArray:
    """T1, T2 and the density (3, rows, columns), which are zero in air."""
    return np.tensordot([(t.t1, t.t2, t.m0) for t in tissues], [labels == t.label for t in tissues], (0, 0))


def quadratic_phase(shape: tuple[int, ...], edge_phase: float, direction: float) -> ComplexArray:
    """`exp(i edge_phase x^2)`, where x runs along `direction` and is 1 at the image's edge."""
    rows, columns = ((np.arange(n) - n // 2) / (n / 2) for n in shape)
    along = rows[:, None] * np.cos(direction) + columns * np.sin(direction)
    return np.asarray(np.exp(1j * edge_phase * along**2))


def tissue_responses(phantom: Phantom, trajectory: Trajectory) -> Responses:
    """Image each tissue through each arm."""
    k, density = trajectory.k, trajectory.density
    masks = np.array([phantom.labels == tissue.label for tissue in phantom.tissues])
    tissue, pixel = np.nonzero(masks.reshape(len(masks), -1))
    shading = quadratic_phase(phantom.labels.shape, phantom.edge_phase, phantom.direction)
    m0 = np.array([tissue.m0 for tissue in phantom.tissues])
    samples = nufft.sample(masks * m0[:, None, None] * shading, k) * (density / density.max())
    values = np.empty((len(pixel), len(k), len(masks)), np.complex64)
    for arm in range(len(k)):
        values[:, arm] = nufft.grid(samples[:, arm], k[arm], shading.shape).reshape(len(masks), -1).T[pixel]
    # Matching ignores the scale; near 1 it suits float32.
    values /= np.abs(values.mean(axis=1)).max() or 1.0
    return Responses(values, pixel, tissue)


def by_arm(series: NDArray[Any], arms: int) -> NDArray[Any]:
    """Regroup (pulses, n) as (arms, cycles, n), with zeros after the last pulse."""
    if missing := -len(series) % arms:
        series = np.concatenate([series, np.zeros((missing, series.shape[1]), series.dtype)])
    return series.reshape(-1, arms, series.shape[1]).transpose(1, 0, 2)


def fold(signals: NDArray[Any], atoms: NDArray[Any], arms: int) -> NDArray[Any]:
    """Sum `conj(signal) * atom` over the pulses that share an arm, as (arms * tissues, atoms).

    `signals` is (pulses, tissues) and `atoms` (pulses, atoms). A voxel's responses times the conjugate of
    this are its inner products with the atoms, so the image series of equation 13 is never formed.
    """
    folded: NDArray[Any] = by_arm(signals.conj(), arms).transpose(0, 2, 1) @ by_arm(atoms, arms)
    return folded.reshape(-1, atoms.shape[1])
