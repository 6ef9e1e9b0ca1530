"""The data of a reconstruction, if they are an image series. Its operator is the identity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray
from spinsmith_kernels.mrf.recon.calibration import Gridded, peak
from spinsmith_kernels.mrf.recon.noise import series_noise
from spinsmith_kernels.mrf.recon.options import ReconOptions
from spinsmith_kernels.mrf.recon.recording import Slices, slice_of
from spinsmith_kernels.mrf.recon.state import Reading, Residual, SliceInWork, Subspace, VoxelMaps
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import Tissues

_PROBES = 1024
"""Voxels enough that many lie in the object."""
_VALUES_AT_ONCE = 1 << 22
"""64 MB in double precision."""


@dataclass(eq=False, kw_only=True)
class ImageSeries(Slices):
    """`images` (slices, rows, columns, frames), with their coils combined. A voxel that lacks any value is air."""

    images: Complex64Array

    def probes(self, reading: Reading) -> NDArray[Any]:
        each = (self._voxels(index) for index in range(self.slices))
        return np.vstack([voxels[:: self.slices * len(voxels) // _PROBES | 1] for voxels in each])

    def grid(self, index: int, subspace: Subspace, options: ReconOptions) -> Gridded:
        voxels = self._voxels(index)
        rows = voxels.reshape(*self.shape, -1)
        scale = peak(rows)
        target = np.array([row / scale @ subspace.basis.conj().T for row in rows]).transpose(2, 0, 1)
        energy = sum(float(_energies(row).sum()) for row in rows) / scale**2
        sd = series_noise(voxels) if self.noise_sd is None else self.noise_sd
        return Gridded(np.ascontiguousarray(target), energy, scale, sample_noise=sd, noise=(sd or 0) / scale)

    def residual(
        self, work: SliceInWork, subspace: Subspace, model: SignalModel, maps: VoxelMaps
    ) -> Residual:
        voxels, tissues = self._voxels(work.index), Tissues(**maps.values)
        step, parts = max(1, _VALUES_AT_ONCE // voxels.shape[1]), []
        for chunk in (slice(start, start + step) for start in range(0, len(voxels), step)):
            distinct, which = tissues[chunk].distinct()
            fitted = maps.density[chunk, None] * model.signals(distinct)[which]
            parts.append([_energies(voxels[chunk]), _energies(voxels[chunk] - fitted)])
        energy, unexplained = np.hstack(parts)
        misfit = np.sqrt(unexplained / np.where(energy > 0, energy, np.inf)).astype(np.float32)
        values = int(np.count_nonzero(energy)) * voxels.shape[1]
        return Residual(float(energy.sum()), float(unexplained.sum()), values, misfit)

    def _voxels(self, index: int) -> Complex64Array:
        voxels = slice_of(self.images, index).reshape(-1, self.images.shape[-1])
        whole = np.isfinite(voxels).all(axis=1, keepdims=True)
        return voxels if whole.all() else np.where(whole, voxels, 0)


def _energies(rows: NDArray[Any]) -> FloatArray:
    return np.asarray(np.sum(np.abs(rows).astype(float) ** 2, axis=-1))
