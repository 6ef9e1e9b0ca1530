"""From the solved voxels of a slice to their maps: by a table, or else by a dictionary's atoms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, Complex64Array, Float32Array, FloatArray
from spinsmith_kernels.mrf.recon import faint
from spinsmith_kernels.mrf.recon.calibration import inverse_gain
from spinsmith_kernels.mrf.recon.compressed_dictionary import Dictionary, densities
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.fat_basis import B1_NODES
from spinsmith_kernels.mrf.recon.interpolation import interpolate
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, ReconOptions
from spinsmith_kernels.mrf.recon.recording import Recording, Sampled, slice_of
from spinsmith_kernels.mrf.recon.slice_fit import (
    ONE_POOL,
    SliceFit,
    fit_slice,
)
from spinsmith_kernels.mrf.recon.state import (
    FatImages,
    SliceInWork,
    Subspace,
    VoxelMaps,
    WatchedSeries,
)
from spinsmith_kernels.mrf.recon.uncertainty import deviations
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import TIMES, Tissues

_LEAST_WATER = 0.1
"""The least signal of a voxel's water, over that of its fat. Less water cannot be told from the errors of the fat."""
_FAINTEST = 0.1
"""No tissue's fingerprint is under this share of fat's. Noise may match one that is, and so claim a great density."""
_AIR = 0.2
"""Under this share of the object's median density, a voxel has no fat fraction. Bright fat rings further into the air
than its signal alone would tell."""


@dataclass(frozen=True, eq=False)
class VoxelFit:
    """For a slice in `work`, whose frames have the signals of `model`. Without a table it needs the `dictionary`."""

    data: Recording
    options: ReconOptions
    subspace: Subspace
    model: SignalModel
    dictionary: Dictionary
    work: SliceInWork

    def maps(self, voxels: Complex64Array, start: int) -> VoxelMaps:
        """Those of the `voxels` (count, rank) from `start` on."""
        run, table, work, space = (
            slice(start, start + len(voxels)),
            self.subspace.table,
            self.work,
            self.dictionary.space,
        )
        lengths, averages = np.linalg.norm(voxels, axis=1), self.options.method in ("flor-ii", DEFAULT_METHOD)
        clear = lengths >= (work.faint_length if averages and space.is_smooth else 0.0)
        fat = 0.0 if work.fat is None else np.linalg.norm(work.fat.images, axis=0).ravel()
        is_water = lengths >= _LEAST_WATER * fat
        clear &= is_water
        usual = Tissues(np.ones(len(voxels)), 1.0).clipped(space.ranges)
        values = {name: np.array(each) for name, each in usual.values.items()}
        sds, pool = dict[str, Float32Array](), self.subspace.pool

        def fill(where: BoolArray, found: Mapping[str, FloatArray]) -> None:
            for name, each in found.items():
                values[name][where] = each

        if table is not None:
            table = table.of_rank(voxels.shape[1])
            found, sds = self._by_table(table, voxels, clear)
            fill(clear, found.tissues.values)
            pool = found.pool
        elif clear.any():
            b1 = self.data.b1(work.index)
            numbers = self.dictionary.match(
                voxels[clear], None if b1 is None else space.nearest("b1", b1[run][clear])
            )
            fill(clear, space.atoms(numbers).values)
            if averages:
                fill(
                    clear, dict(zip(TIMES, interpolate(self.dictionary, voxels[clear], numbers), strict=True))
                )
        if not clear.all():
            fill(~clear, dict(zip(TIMES, self._faint_times(voxels[~clear], usual[:1]), strict=True)))
        tissues = Tissues(**values)
        if table is not None:
            atoms = table.coefficients(tissues)
        else:
            distinct, which = tissues.distinct()
            atoms = self._coefficients(distinct)[which]
        fit, scale = densities(voxels, atoms), work.data.scale
        left = np.linalg.norm(voxels - fit[:, None] * atoms, axis=1)
        inverse = inverse_gain(self.data.gain(work.index, work.data)).ravel()[run]
        # The signal is as the coils see it, where the noise is the same in every voxel.
        signal = np.abs(fit) * np.linalg.norm(atoms, axis=1) * scale * (inverse > 0)
        fat_fraction = (
            None if work.fat is None else self._fat_fraction(work.fat, tissues, fit, signal / scale)
        )
        estimated = work.fat.b0_hz if work.fat else None
        return VoxelMaps(
            {name: values[name] for name in (*space.axes, *["bound_fraction"] * (pool not in ONE_POOL))},
            (fit * (scale * inverse)).astype(np.complex64),
            (signal * is_water).astype(np.float32),
            (left / np.where(lengths > 0, lengths, np.inf)).astype(np.float32),
            sds,
            pool,
            fat_fraction,
            None if estimated is None else estimated.ravel(),
            self._series(run, voxels, atoms, fit, scale * inverse),
        )

    def _series(
        self, run: slice, voxels: Complex64Array, atoms: NDArray[Any], fit: NDArray[Any], unit: FloatArray
    ) -> list[WatchedSeries]:
        """Those of any watched voxels in the `run`, in the `unit` of the density."""
        if self.data.watched is None:
            return []
        chosen = np.flatnonzero(slice_of(self.data.watched, self.work.index).ravel()[run])
        solved, fitted = (
            (unit[chosen, None] * each @ self.subspace.basis).astype(np.complex64)
            for each in (voxels[chosen], fit[chosen, None] * atoms[chosen])
        )
        return [WatchedSeries(run.start + chosen, solved, fitted)] if chosen.size else []

    def _fat_fraction(
        self, fat: FatImages, tissues: Tissues, water: Complex64Array, signal: FloatArray
    ) -> Float32Array:
        """Fat's share of the free protons, from the `water`'s density and signal. It is zero in air."""
        b1 = tissues.b1 if (known := self.data.b1(self.work.index)) is None else known
        atoms = np.column_stack([np.interp(b1, B1_NODES, column) for column in fat.atoms.T])
        density = np.abs(densities(fat.images.reshape(len(fat.images), -1).T, atoms))
        length = np.linalg.norm(atoms, axis=1)
        both = signal + density * length
        total = density + np.minimum(np.abs(water), signal / _FAINTEST / length)
        strong = both > max(faint.FOREGROUND * np.percentile(both, 99), self.work.data.noise)
        inside = strong & (total > _AIR * np.median(total[strong])) if strong.any() else strong
        return np.asarray(density / np.where(inside, total, np.inf), np.float32)

    def _by_table(
        self, table: CoefficientTable, voxels: Complex64Array, clear: BoolArray
    ) -> tuple[SliceFit, dict[str, Float32Array]]:
        """The fit of the `clear` voxels, and the standard deviations of all, which are NaN in the others."""
        inside, b1, is_series = (
            clear.reshape(self.data.shape),
            self.data.b1(self.work.index),
            not isinstance(self.data, Sampled),
        )
        fit = fit_slice(
            table,
            voxels[clear],
            inside,
            "smooth" if self.subspace.fits_b1 else None if b1 is None else b1[clear],
            self.subspace.pool,
            self.options.pool.fraction == "auto",
        )
        white = None
        if is_series and not self.options.settings(is_series).smoothing:
            white = self.work.data.noise**2 / (
                2 if voxels.imag.any() else 1
            )  # Real data have all noise in one part.
        sds = {}
        for name, each in deviations(table, voxels[clear], inside, fit, white).items():
            sds[name] = np.full(len(voxels), np.nan, np.float32)
            sds[name][clear] = each
        return fit, sds

    def _faint_times(self, voxels: Complex64Array, usual: Tissues) -> FloatArray:
        space = self.dictionary.space
        some = space.atoms(np.unique(np.linspace(0, space.grid.size - 1, faint.MOST_ATOMS).astype(int)))
        rows = self._coefficients(usual.changed(t1=some.t1, t2=some.t2))
        return faint.posterior_times(
            voxels, rows, np.array([some.t1, some.t2]), faint.NOISE_GAIN * self.work.data.noise
        )

    def _coefficients(self, tissues: Tissues) -> NDArray[Any]:
        return np.asarray(self.model.signals(tissues) @ self.subspace.basis.conj().T)
