"""What the reconstruction of a volume carries from round to round.

Whoever plans the rounds only counts and cuts these arrays along their first axis, so they may stay in a file store.
"""

from dataclasses import dataclass, field

from spinsmith_kernels.base.arrays import Complex64Array, ComplexArray, Float32Array
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import Convergence, FatImages, FinishedSlice, Subspace
from spinsmith_kernels.mrf.recon.volume.calibration import Outline, Receivers
from spinsmith_kernels.mrf.recon.volume.encoding import Points


@dataclass(frozen=True)
class Coil:
    """A virtual coil's `samples` in the order of the points, and their `energy` without and with the weights."""

    samples: Complex64Array
    energy: tuple[float, float]


@dataclass(frozen=True)
class Pull:
    """One coil's share of the misfit's `gradient`, and of the weighted `misfit` itself."""

    gradient: Complex64Array
    misfit: float


@dataclass(frozen=True)
class SlabStart:
    """What the gridded images of a slab tell: its `links`, some voxels' `lengths`, and the coefficients' `products`."""

    links: Complex64Array
    lengths: Float32Array
    products: ComplexArray


@dataclass(frozen=True)
class SlabStep:
    """A slab's `state`, and the energies of its last move and of its images."""

    state: SolverState
    moved: float = 0.0
    energy: float = 0.0


@dataclass(frozen=True)
class Scales:
    """The `norm` of the normal operator, the `noise` of a gridded value, and `SliceInWork.noise_share`."""

    norm: float
    noise: float
    share: float = 0.0
    strong: float = 0.0
    """The length of a strong gridded voxel."""


@dataclass(frozen=True)
class Settled:
    """The water's `images`, in focus, and what else `SliceInWork` has of a slice that has settled."""

    images: list[Complex64Array]
    """Of each slab."""
    faint_length: float
    b0_sign: int = 1
    blur_hz: float = 0.0
    fat: list[FatImages] | None = None
    """Of each slab."""
    b0_hz: Float32Array | None = None
    """The estimated field, if the images were brought into focus by it."""


@dataclass(frozen=True)
class VolumeInWork:
    """Each field is filled by the round that `VolumeRounds` names in `stage`, and emptied when none needs it."""

    stage: str = "survey"
    subspace: Subspace | None = None
    receivers: Receivers | None = None
    parts: list[Complex64Array] = field(default_factory=list)
    """(virtual coils, readouts, samples), for each run of readouts."""
    outline: Outline | None = None
    points: Points | None = None
    maps: Complex64Array | None = None
    gain: Float32Array | None = None
    coils: list[Coil] = field(default_factory=list)
    scales: Scales | None = None
    pulls: list[Pull] = field(default_factory=list)
    links: list[Complex64Array] = field(default_factory=list)
    slabs: list[SolverState] = field(default_factory=list)
    history: Convergence = field(default_factory=Convergence)
    settled: Settled | None = None
    pool: str = ""
    """As `PoolUse`, once some planes have told it."""
    planes: list[FinishedSlice] = field(default_factory=list)
    modelled: list[Complex64Array] = field(default_factory=list)
    """The images that the maps would give, slab by slab."""
