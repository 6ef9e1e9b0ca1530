"""The data of a reconstruction, if they are an image series. Its operator is the identity."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.mrf.recon.encoding import Operator
from spinsmith_kernels.mrf.recon.noise import series_noise
from spinsmith_kernels.mrf.recon.pipeline import Gridded, peak
from spinsmith_workers.kinds.mrf.recon.models import signals_of
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Reading, Residual, Subspace

_PROBES = 1024
"""Voxels enough that many lie in the object."""
_VALUES_AT_ONCE = 1 << 22
"""64 MB in double precision."""


class Series:
    """A `Source` of images."""

    def __init__(self, spec: ReconstructionSpec) -> None:
        self._spec = spec

    def reading(self) -> Reading:
        return Reading()

    def probes(self, reading: Reading) -> NDArray[Any]:
        slices = self._spec.scan.slices
        each = (self._voxels(index) for index in range(slices))
        return np.vstack([voxels[:: slices * len(voxels) // _PROBES | 1] for voxels in each])

    def weights(self) -> Float32Array | None:
        return None

    def norm(self, index: int, subspace: Subspace, rng: np.random.Generator) -> float:
        return 1.0

    def grid(self, index: int, subspace: Subspace) -> Gridded:
        voxels, shape = self._voxels(index), self._spec.scan.shape
        rows = voxels.reshape(*shape, -1)
        scale = peak(rows)
        target = np.array([row / scale @ subspace.basis.conj().T for row in rows]).transpose(2, 0, 1)
        energy = sum(float(_energies(row).sum()) for row in rows) / scale**2
        sd = series_noise(voxels) if self._spec.noise_sd is None else self._spec.noise_sd
        return Gridded(np.ascontiguousarray(target), energy, scale, sample_noise=sd, noise=(sd or 0) / scale)

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        return lambda images: images

    def gain(self, index: int, data: Gridded) -> FloatArray:
        return np.ones(self._spec.scan.shape)

    def residual(
        self, index: int, subspace: Subspace, data: Gridded, tissues: FloatArray, density: Complex64Array
    ) -> Residual:
        voxels, signals = self._voxels(index), signals_of(self._spec, subspace)
        step, parts = max(1, _VALUES_AT_ONCE // voxels.shape[1]), []
        for chunk in (slice(start, start + step) for start in range(0, len(voxels), step)):
            distinct, which = np.unique(tissues.reshape(4, -1)[:, chunk], axis=1, return_inverse=True)
            fitted = density.reshape(-1, 1)[chunk] * signals(distinct)[which]
            parts.append([_energies(voxels[chunk]), _energies(voxels[chunk] - fitted)])
        energy, unexplained = np.hstack(parts)
        misfit = np.sqrt(unexplained / np.where(energy > 0, energy, np.inf)).astype(np.float32)
        values = int(np.count_nonzero(energy)) * voxels.shape[1]
        return Residual(float(energy.sum()), float(unexplained.sum()), values, misfit)

    def noise_sd(self, index: int) -> float | None:
        return None

    def _voxels(self, index: int) -> Complex64Array:
        """(voxels, frames). One that lacks any value is air."""
        series = self._spec.scan.map("images", index)
        assert series is not None
        voxels = series.reshape(-1, series.shape[-1])
        whole = np.isfinite(voxels).all(axis=1, keepdims=True)
        return voxels if whole.all() else np.where(whole, voxels, 0)


def _energies(rows: NDArray[Any]) -> FloatArray:
    return np.asarray(np.sum(np.abs(rows).astype(float) ** 2, axis=-1))
