"""What `reconstruct` gives."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, Complex64Array, FloatArray
from spinsmith_kernels.mrf.recon.volume.three_planes import ThreePlanes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Maps:
    """The result of `reconstruct`. Each map is (rows, columns), after an axis of slices if the data had one.

    Those of a volume are (x, y, z).
    """

    t1: FloatArray
    """In seconds, as is `t2`."""
    t2: FloatArray
    proton_density: NDArray[Any]
    """In the unit of the data. Where the coil maps were estimated, it carries their shading."""
    phase: NDArray[Any]
    """Of the object, in radians."""
    b1: FloatArray | None
    """The factor on the RF, if it was given or fitted."""
    foreground: BoolArray
    """Which voxels hold the object. The maps are not masked."""
    misfit: NDArray[Any]
    """The share of each voxel's series that its fingerprint does not explain."""
    coefficients: Complex64Array
    """(rows, columns, rank). The image of each frame is `coefficients @ basis`."""
    basis: NDArray[Any]
    """(rank, frames)."""
    residual: float
    """The share of the data that a simulated scan of the maps does not explain."""
    warnings: tuple[str, ...]
    """Why the maps may be wrong. `reconstruct` also raises each as a Python warning."""
    remarks: tuple[str, ...]
    """What it chose and assumed, such as whether the object has a bound pool."""
    t1_sd: FloatArray | None = None
    """The standard deviation from noise and aliasing, in seconds, as is `t2_sd`. It is NaN in faint voxels."""
    t2_sd: FloatArray | None = None
    bound_fraction: FloatArray | None = None
    """The bound pool's share of all protons, if it was fitted. `t1` is then the observed T1."""
    bound_fraction_sd: FloatArray | None = None
    fat_fraction: FloatArray | None = None
    """Fat's share of the free protons, if the scan tells it. All other maps are then the water's."""
    b0_hz: FloatArray | None = None
    """The off-resonance, if it was estimated from the scan's echo times."""
    image: FloatArray | None = None
    """A plain image, if the scan cannot measure T1 or T2."""
    gradient_delays: tuple[float, ...] | None = None
    """In seconds along each axis of the image, if the data showed a lag."""
    voxel_size: tuple[float, ...] | None = None
    """Of a volume, in metres."""

    def plot(self) -> "Figure":
        """A Matplotlib figure of T1, T2, the proton density and any fitted fractions."""
        from spinsmith_kernels.base.figures import shown
        from spinsmith_kernels.mrf.recon.figures import drawn_maps, main_maps

        names = main_maps({name: each for name, each in vars(self).items() if each is not None})
        volumes = {n: getattr(self, n).reshape(-1, *self.t1.shape[-2:]) for n in (*names, "foreground")}
        labels: list[str] = []
        if self.voxel_size:
            planes = ThreePlanes.of(np.moveaxis(self.foreground, 2, 0), self.voxel_size)
            volumes, labels = (
                {name: planes(np.moveaxis(each, 2, 0)) for name, each in volumes.items()},
                planes.labels,
            )
        return shown(lambda: drawn_maps(volumes, names, labels=labels).figure)
