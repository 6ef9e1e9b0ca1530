"""The slices of a finished reconstruction as volumes, with the figures that say how well they fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import attrgetter
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.base.lazy import Lazy
from spinsmith_kernels.mrf.recon.faint import FOREGROUND
from spinsmith_kernels.mrf.recon.recording import Recording
from spinsmith_kernels.mrf.recon.slice_fit import PoolUse
from spinsmith_kernels.mrf.recon.state import FinishedSlice, Subspace, VoxelMaps
from spinsmith_kernels.mrf.recon.subspace_steps import SubspaceSteps
from spinsmith_kernels.mrf.tissues import QUANTITIES, TIMES

_LEAST_PART = 27
"""The voxels of the smallest part of a volume's foreground. Its weaker prior leaves smaller specks of noise in the
air."""
_ABOVE_NOISE = 4.0
"""In air, the best match to gridded noise is longer than so many times that noise in under 1% of voxels."""
_EDGE = 0.01
"""A continuous match within this share of an end of its range has been stopped by it."""


class Findings:
    """The `volumes` are in SI units. A voxel with no signal at all is zero in each."""

    def __init__(
        self, reconstruction: SubspaceSteps[Recording], subspace: Subspace, finished: list[FinishedSlice]
    ) -> None:
        self.reconstruction, self.subspace = reconstruction, subspace
        self.slices = slices = sorted(finished, key=lambda each: each.index)
        self.space = reconstruction.space_of(subspace.fits_b1).trimmed
        self.pool: PoolUse = max((each.maps.pool for each in slices), key=get_args(PoolUse).index)
        """How the bound pool entered the slices that have one."""
        self.fitted = [name for name in QUANTITIES if any(name in each.maps.deviations for each in slices)]
        """The quantities that have a map of their standard deviation, which is named with `_sd`."""
        self.volumes = self._volumes()
        self.edges = self._edges()
        """The foreground voxels at the "least" or "greatest" end of an unknown quantity's axis."""
        self.volumes |= {
            "at_edge": reduce(np.logical_or, self.edges.values(), np.zeros_like(self.volumes["foreground"]))
        }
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

    def _volumes(self) -> Lazy[NDArray[Any]]:
        data, stacked = self.reconstruction.data, self._stacked
        seen = stacked(lambda maps: np.asarray(maps.density) != 0)

        def value(name: str) -> NDArray[Any]:
            return np.where(seen, stacked(lambda maps: maps.values[name]), 0)

        def deviation(name: str) -> NDArray[Any]:
            return np.where(seen, stacked(lambda maps: maps.deviations.get(name)), 0)

        makers: dict[str, Callable[[], NDArray[Any]]] = {
            name: partial(value, name)
            for name in self.space.axes
            if name in (*TIMES, *self.space.unknowns) or (name == "b1" and data.b1_map is not None)
        }
        if self.pool == "fitted":
            makers["bound_fraction"] = partial(stacked, lambda maps: maps.values.get("bound_fraction"))
        for name in "fat_fraction", "b0_hz":
            if any(getattr(each.maps, name) is not None for each in self.slices):
                makers[name] = partial(stacked, attrgetter(name))
        makers |= {f"{name}_sd": partial(deviation, name) for name in self.fitted}
        makers["proton_density"] = partial(stacked, lambda maps: np.abs(maps.density))
        makers["phase"] = partial(stacked, lambda maps: np.angle(maps.density))
        makers["misfit"] = partial(stacked, attrgetter("misfit"))
        return Lazy(makers) | {"foreground": self._foreground()}

    def _foreground(self) -> BoolArray:
        """Density will not do for it: noise that matches a faint atom has much of that."""
        signal, noise = self._stacked(attrgetter("signal")), np.zeros((self.reconstruction.data.slices, 1, 1))
        for each in self.slices:
            noise[each.index] = each.noise.gridded_sd if each.noise else 0.0
        # The prior takes the noise out of air, but the other methods leave it there.
        noise *= 1 if self.reconstruction.settings().smoothing else _ABOVE_NOISE
        inside = signal > np.maximum(FOREGROUND * np.percentile(signal, 99), noise)
        if not self.reconstruction.data.scan.is_volume:
            return np.asarray(inside)
        parts = label(inside)[0]
        return np.asarray(inside & (np.bincount(parts.ravel()) >= _LEAST_PART)[parts])

    def _stacked(self, part_of: Callable[[VoxelMaps], Any]) -> NDArray[Any]:
        """Zero in a slice that has no such map, and in a volume's planes that hold nothing."""
        data, stack = self.reconstruction.data, None
        for each in self.slices:
            if (part := part_of(each.maps)) is not None:
                part = np.asarray(part).reshape(data.shape)
                stack = np.zeros((data.slices, *data.shape), part.dtype) if stack is None else stack
                stack[each.index] = part
        assert stack is not None
        return stack

    def _edges(self) -> dict[tuple[str, str], BoolArray]:
        """Among atoms, the nearest one decides."""
        found, inside = {}, self.volumes["foreground"]
        for name in self.space.unknowns:
            if name != "b1" or self.reconstruction.data.b1_map is None:
                axis = np.sort(self.space.axes[name])
                low, high = axis[:2].mean(), axis[-2:].mean()
                if self.reconstruction.is_continuous:
                    low, high = axis[0] * (1 + _EDGE), axis[-1] * (1 - _EDGE)
                values = self.volumes[name]
                found["least", name], found["greatest", name] = (
                    inside & (values < low),
                    inside & (values > high),
                )
        return found
