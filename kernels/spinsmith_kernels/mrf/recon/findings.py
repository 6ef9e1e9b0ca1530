"""The slices of a finished reconstruction as volumes, with the figures that say how well they fit."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.mrf.recon.faint import FOREGROUND
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.slice_fit import PoolUse
from spinsmith_kernels.mrf.recon.state import FinishedSlice, Subspace
from spinsmith_kernels.mrf.tissues import QUANTITIES, TIMES

Volumes = dict[str, NDArray[Any]]
"""Arrays (slices, rows, columns) by their names."""
_ABOVE_NOISE = 4.0
"""In air, the best match to gridded noise is longer than so many times that noise in under 1% of voxels."""
_EDGE = 0.01
"""A continuous match within this share of an end of its range has been stopped by it."""


class Findings:
    """The `volumes` are in SI units. A voxel with no signal at all is zero in each."""

    def __init__(
        self, reconstruction: Reconstruction, subspace: Subspace, finished: list[FinishedSlice]
    ) -> None:
        self.reconstruction, self.subspace = reconstruction, subspace
        self.slices = slices = sorted(finished, key=lambda each: each.index)
        self.space = reconstruction.space_of(subspace.fits_b1).trimmed
        self.pool: PoolUse = max((each.maps.pool for each in slices), key=get_args(PoolUse).index)
        """How the bound pool entered the slices that have one."""
        self.fitted = [name for name in QUANTITIES if any(name in each.maps.deviations for each in slices)]
        """The quantities that have a map of their standard deviation, which is named with `_sd`."""
        self.volumes = volumes = self._volumes()
        self.edges = self._edges()
        """The foreground voxels at the "least" or "greatest" end of an unknown quantity's axis."""
        volumes["at_edge"] = np.any([np.zeros_like(volumes["foreground"]), *self.edges.values()], axis=0)
        self.iterations = max(len(each.history.changes) for each in slices)
        self.iterated = [each for each in slices if each.history.changes]
        self.converged = all(each.history.changes[-1] <= self.tolerance(each) for each in self.iterated)
        self.rank = max(each.rank for each in slices)
        self.loss = max((each.loss for each in slices if each.energy), default=subspace.loss)
        unexplained = sum(each.unexplained for each in slices)
        noises = [each.noise for each in slices if each.noise]
        self.residual = math.sqrt(unexplained / (sum(each.energy for each in slices) or 1.0))
        self.settings = reconstruction.settings(self.loss, max((each.share for each in noises), default=0.0))
        self.noise_sd = math.sqrt(np.mean([each.sd**2 for each in noises])) if noises else None
        self.residual_over_noise = (
            math.sqrt(unexplained / sum(each.energy for each in noises)) if noises else None
        )

    def tolerance(self, work: FinishedSlice, by_default: bool = False) -> float:
        """The change at which a slice was to stop, which goes with its own noise."""
        options = self.reconstruction.options
        options = replace(options, chosen={}) if by_default else options
        return options.settings(False, noise_share=work.noise.share if work.noise else 0.0).tolerance

    def _volumes(self) -> Volumes:
        data, maps = self.reconstruction.data, [each.maps for each in self.slices]

        def stacked(parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
            return np.array(list(parts)).reshape(-1, *data.shape)

        density, signal = stacked(each.density for each in maps), stacked(each.signal for each in maps)
        volumes = {
            name: np.where(density != 0, stacked(each.values[name] for each in maps), 0)
            for name in self.space.axes
            if name in (*TIMES, *self.space.unknowns) or (name == "b1" and data.b1_map is not None)
        }
        none = np.zeros(data.shape).ravel()
        if self.pool == "fitted":
            volumes["bound_fraction"] = stacked(each.values.get("bound_fraction", none) for each in maps)
        for name in "fat_fraction", "b0_hz":
            parts = [getattr(each, name) for each in maps]
            if any(part is not None for part in parts):
                volumes[name] = stacked(none.astype(np.float32) if part is None else part for part in parts)
        for name in self.fitted:
            volumes[f"{name}_sd"] = np.where(
                density != 0, stacked(each.deviations.get(name, none) for each in maps), 0
            )
        volumes |= {"proton_density": np.abs(density), "phase": np.angle(density)}
        # Density will not do for the foreground: noise that matches a faint atom has much of it. The prior takes the
        # noise out of air, but the other methods leave it there.
        noise = np.array([each.noise.gridded_sd if each.noise else 0.0 for each in self.slices])[
            :, None, None
        ]
        noise *= 1 if self.reconstruction.settings().smoothing else _ABOVE_NOISE
        foreground = signal > np.maximum(FOREGROUND * np.percentile(signal, 99), noise)
        return volumes | {"misfit": stacked(each.misfit for each in maps), "foreground": foreground}

    def _edges(self) -> dict[tuple[str, str], BoolArray]:
        """Among atoms, the nearest one decides."""
        found, inside = {}, self.volumes["foreground"]
        for name in self.space.unknowns:
            if name != "b1" or self.reconstruction.data.b1_map is None:
                axis = np.sort(self.space.axes[name])
                low, high = axis[:2].mean(), axis[-2:].mean()
                if self.reconstruction.is_continuous:
                    low, high = axis[0] * (1 + _EDGE), axis[-1] * (1 - _EDGE)
                found["least", name] = inside & (self.volumes[name] < low)
                found["greatest", name] = inside & (self.volumes[name] > high)
        return found
