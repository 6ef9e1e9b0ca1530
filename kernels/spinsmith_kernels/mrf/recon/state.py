"""What a reconstruction carries from step to step. It is plain data, and never holds k-space or an image series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array, FloatArray, IntArray
from spinsmith_kernels.mrf.recon.calibration import Gridded
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.slice_fit import PoolUse
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.scan.convention import Convention
from spinsmith_kernels.mrf.scan.course import Lag

Volumes = Mapping[str, NDArray[Any]]
"""Maps (slices, rows, columns) by their names."""


@dataclass(frozen=True)
class ReconStep:
    """A piece of work: a method of a reconstruction by its name, or a function of it. Any random stream comes last."""

    method: str | Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    is_random: bool = False

    def take(self, steps: object, rng: np.random.Generator | None = None) -> Any:
        """Its result."""
        call = getattr(steps, self.method) if isinstance(self.method, str) else partial(self.method, steps)
        return call(*self.arguments, *[rng] * self.is_random)


@dataclass(frozen=True)
class Reading:
    """What is done to the samples where the scan's files leave it open. The data tell which is right."""

    mirrored: bool = False
    """Whether readouts that are flagged as reversed are turned round."""
    phase_sign: int = 0
    """Each sample is turned by so many times the phase that its ADC event lists for it."""
    conjugated: bool = False
    """Whether the complex conjugate is taken, which turns the image by half a circle."""
    b0_sign: int = 1
    """The factor on a given map of B0."""
    lag: Lag | None = None
    """Of the gradients, beyond what the trajectory has already."""


@dataclass(frozen=True)
class Subspace:
    """What all slices share: the basis (rank, frames), and the dictionary's share of energy outside."""

    basis: NDArray[Any]
    loss: float
    convention: Convention
    weights: Float32Array | None = None
    """Density weights (arms, samples), for k-space."""
    norm: float = 1.0
    """Of the normal operator."""
    wide: NDArray[Any] | None = None
    """A basis that begins with `basis`, and holds all of the signals."""
    table: CoefficientTable | None = None
    """In the `wide` basis. It stands in for the blocks of atoms."""
    fits_b1: bool = False
    """Whether it chose to fit a smooth B1, for which it was given no range."""
    reading: Reading = Reading()
    pool: PoolUse = "none"
    """How a bound pool enters the fit of a slice that has one."""
    fat_rows: NDArray[Any] | None = None
    """Where fat is separated: the rows that the solver has after `basis`."""

    def with_fat(self) -> "Subspace":
        """The subspace in which slices are solved."""
        return self if self.fat_rows is None else replace(self, basis=np.vstack([self.basis, self.fat_rows]))


@dataclass(frozen=True)
class FatKind:
    """The field in tesla, the convention that sets the sense of its shift, and its T1 and T2 if they were fitted."""

    field_strength: float
    convention: Convention
    times: tuple[float, float] | None = None


@dataclass(frozen=True)
class FatImages:
    """The fat of a slice, in a small basis of its own."""

    kind: FatKind
    images: Complex64Array
    """In focus."""
    atoms: Complex64Array
    """The coefficients of the usual fat at unit density, for each of `B1_NODES`."""
    taken: Complex64Array
    """What it adds to the solver's images, with what the field between the echo times adds of the water."""
    b0_hz: Float32Array | None = None
    """That field, if the echo times differ and no map of it was given."""


@dataclass(frozen=True)
class Convergence:
    """The weighted misfit and the relative change of each iteration."""

    misfits: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class WatchedSeries:
    """Of a few voxels, by their flat `places` in a slice: the `solved` series (voxels, frames), and the `fitted`."""

    places: IntArray
    solved: Complex64Array
    fitted: Complex64Array


@dataclass(frozen=True)
class VoxelMaps:
    """Of some voxels: the quantities of their tissues by name, and their complex density."""

    values: dict[str, FloatArray]
    density: Complex64Array
    signal: Float32Array
    """The length of the fitted fingerprint."""
    misfit: Float32Array
    """The length of what the fingerprint leaves of the voxel's series, over that of the series."""
    deviations: dict[str, Float32Array] = field(default_factory=dict)
    """The standard deviations of the quantities that a table has fitted."""
    pool: PoolUse = "none"
    fat_fraction: Float32Array | None = None
    """Where fat was separated. All else is then the water's."""
    b0_hz: Float32Array | None = None
    """Where it was estimated."""
    series: list[WatchedSeries] = field(default_factory=list)
    """Those of the voxels that the recording watches."""

    def joined(self, more: "VoxelMaps") -> "VoxelMaps":
        """These voxels, and then some more."""
        values = {name: np.append(self.values[name], each) for name, each in more.values.items()}
        density, signal = np.append(self.density, more.density), np.append(self.signal, more.signal)
        misfit = np.append(self.misfit, more.misfit)
        return VoxelMaps(values, density, signal, misfit, {}, more.pool, series=self.series + more.series)


@dataclass(frozen=True)
class SliceInWork:
    """A slice in work. It is gridded, iterated on until `settled`, matched, and then checked."""

    index: int
    data: Gridded
    iterate: SolverState
    history: Convergence
    settled: bool
    maps: VoxelMaps | None = None
    """Of the voxels that have been matched so far."""
    own: Subspace | None = None
    """A narrower subspace, which then holds `data`, and the images until they have settled."""
    norm: float | None = None
    """Of its normal operator, if a B0 map makes that its own."""
    noise_share: float = 0.0
    """The singular value of the gridded noise, over the largest of the gridded series."""
    faint_length: float = 0.0
    """Once it has settled: voxels shorter than this are mostly noise."""
    fat: FatImages | None = None
    """Once it has first been separated. Until the slice settles, the images and the data are less `fat.taken`;
    after that, the images are the water's."""
    blur_hz: float = 0.0
    """The off-resonance that still blurs the worst part of its settled images."""

    @property
    def voxels(self) -> Complex64Array:
        """Its images as (voxels, rank)."""
        return self.iterate.images.reshape(len(self.iterate.images), -1).T


@dataclass(frozen=True)
class Residual:
    """The energy of a slice's data, the part that maps leave unexplained, and the number of values."""

    energy: float
    unexplained: float
    values: int
    misfit: Float32Array | None = None
    """As in `VoxelMaps`, where the data are a series."""
    weighted: float = 0.0
    """Where they are samples: `unexplained` under the density weights, so that each voxel counts by itself."""


@dataclass(frozen=True)
class SliceNoise:
    """A slice's noise: of one value of the data, its energy in all of them, and of one gridded coefficient."""

    sd: float
    energy: float
    gridded_sd: float
    share: float
    """As `SliceInWork.noise_share`."""


@dataclass(frozen=True)
class FinishedSlice:
    """A slice's maps, the energy of its data, and the part of it that the maps leave unexplained."""

    index: int
    maps: VoxelMaps
    history: Convergence
    energy: float
    unexplained: float
    noise_sd: float | None
    """What a simulation added."""
    rank: int
    loss: float
    """Both are of the subspace in which the slice was solved."""
    noise: SliceNoise | None = None
    """As it was measured or stated."""
    coils: int | None = None
    """The number of virtual coils."""
    fat: FatKind | None = None
    blur_hz: float = 0.0
    """As `SliceInWork.blur_hz`."""
