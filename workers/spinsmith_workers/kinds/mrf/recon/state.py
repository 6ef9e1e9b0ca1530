"""What a reconstruction stores between rounds. It never holds k-space or an image series."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array
from spinsmith_kernels.mrf.recon.compressed_dictionary import Block
from spinsmith_kernels.mrf.recon.continuous_match import CoefficientTable
from spinsmith_kernels.mrf.recon.pipeline import Gridded
from spinsmith_kernels.mrf.recon.solvers import Iterate
from spinsmith_workers.kinds.mrf.recon.signal_models import Convention


@dataclass(frozen=True)
class Reading:
    """What is done to the samples where the scan's files leave it open. The data tell which is right."""

    mirrored: bool = False
    """Whether readouts that are flagged as reversed are turned round."""
    phase_sign: int = 0
    """Each sample is turned by so many times the phase that its ADC event lists for it."""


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
    """Whether the job chose to fit a smooth B1, for which the spec has no range."""
    reading: Reading = Reading()


@dataclass(frozen=True)
class History:
    """The weighted misfit and the relative change of each iteration."""

    misfits: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Maps:
    """Of some voxels: T1 and T2 in ms, B1 and off-resonance in Hz, as rows, and the complex density."""

    values: Float32Array
    density: Complex64Array
    signal: Float32Array
    """The length of the fitted fingerprint."""
    misfit: Float32Array
    """The length of what the fingerprint leaves of the voxel's series, over that of the series."""


@dataclass(frozen=True)
class Slice:
    """A slice in work. It is gridded, iterated on until `settled`, matched, and then checked."""

    index: int
    data: Gridded
    iterate: Iterate
    history: History
    settled: bool
    maps: Maps | None = None
    """Of the voxels that have been matched so far."""
    own: Subspace | None = None
    """A narrower subspace, which then holds `data`, and the images until they have settled."""
    norm: float | None = None
    """Of its normal operator, if a B0 map makes that its own."""
    noise_share: float = 0.0
    """The singular value of the gridded noise, over the largest of the gridded series."""
    faint_length: float = 0.0
    """Once it has settled: voxels shorter than this are mostly noise."""


@dataclass(frozen=True)
class Residual:
    """The energy of a slice's data, the part that maps leave unexplained, and the number of values."""

    energy: float
    unexplained: float
    values: int
    misfit: Float32Array | None = None
    """As in `Maps`, where the data are a series."""


@dataclass(frozen=True)
class Noise:
    """A slice's noise: of one value of the data, its energy in all of them, and of one gridded coefficient."""

    sd: float
    energy: float
    gridded_sd: float
    share: float
    """As `Slice.noise_share`."""


@dataclass(frozen=True)
class Finished:
    """A slice's maps, the energy of its data, and the part of it that the maps leave unexplained."""

    index: int
    maps: Maps
    history: History
    energy: float
    unexplained: float
    noise_sd: float | None
    """What a simulation added."""
    rank: int
    loss: float
    """Both are of the subspace in which the slice was solved."""
    noise: Noise | None = None
    """As it was measured or stated."""
    coils: int | None = None
    """The number of virtual coils."""


@dataclass(frozen=True)
class State:
    """Only a few slices are in work at once, so that the state stays small."""

    subspace: Subspace | None = None
    blocks: list[Block] = field(default_factory=list)
    working: list[Slice] = field(default_factory=list)
    finished: list[Finished] = field(default_factory=list)
