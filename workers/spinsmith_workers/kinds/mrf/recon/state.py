"""What a reconstruction stores between rounds. It never holds k-space or an image series."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array
from spinsmith_kernels.mrf.recon.compressed_dictionary import Block
from spinsmith_kernels.mrf.recon.solvers import Iterate


@dataclass(frozen=True)
class Subspace:
    """What all slices share: the basis (rank, frames), and the dictionary's share of energy outside."""

    basis: NDArray[Any]
    loss: float
    receiver_follows_rf: bool
    weights: Float32Array | None = None
    """Density weights (arms, samples), for k-space."""
    norm: float = 1.0
    """Of the normal operator."""


@dataclass(frozen=True)
class Gridded:
    """A slice's data over their `scale`: A^H W y and y^H W y, and the coil maps if they were estimated."""

    target: Complex64Array
    energy: float
    scale: float
    coil_maps: Complex64Array | None = None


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


@dataclass(frozen=True)
class Finished:
    """A slice's maps, the energy of its data, and the part of it that the maps leave unexplained."""

    index: int
    maps: Maps
    history: History
    energy: float
    unexplained: float
    noise_sd: float | None
    rank: int
    loss: float
    """Both are of the subspace in which the slice was solved."""


@dataclass(frozen=True)
class State:
    """Only a few slices are in work at once, so that the state stays small."""

    subspace: Subspace | None = None
    blocks: list[Block] = field(default_factory=list)
    working: list[Slice] = field(default_factory=list)
    finished: list[Finished] = field(default_factory=list)
