"""The maps of a volume, plane by plane."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Complex64Array, Float32Array
from spinsmith_kernels.mrf.recon.calibration import Gridded
from spinsmith_kernels.mrf.recon.compressed_dictionary import Dictionary
from spinsmith_kernels.mrf.recon.slice_fit import ONE_POOL, PoolUse
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import Convergence, FatImages, SliceInWork, Subspace, VoxelMaps
from spinsmith_kernels.mrf.recon.subspace_steps import SubspaceSteps
from spinsmith_kernels.mrf.recon.volume.focus import planes_of
from spinsmith_kernels.mrf.recon.volume.recording import LEAST_PROFILE, Box, Volume
from spinsmith_kernels.mrf.recon.voxel_fit import VoxelFit
from spinsmith_kernels.mrf.tissues import Tissues


@dataclass(frozen=True)
class Planes:
    """The settled `images` of some planes from the `first` of a `box` on, with all that their fit needs."""

    box: Box
    first: int
    images: Complex64Array
    gain: Float32Array
    scale: float
    noise: float
    faint_length: float
    fat: FatImages | None = None
    """Of their slab, among whose planes they begin at `in_slab`."""
    in_slab: int = 0


def pools_of(steps: SubspaceSteps[Volume], subspace: Subspace, planes: Planes) -> list[PoolUse]:
    """What each plane tells of a bound pool by itself."""
    return [maps.pool for maps, _ in _fits(steps, subspace, planes, None) if maps.density.any()]


def maps_of(
    steps: SubspaceSteps[Volume], subspace: Subspace, planes: Planes, pool: PoolUse
) -> tuple[list[VoxelMaps], Complex64Array]:
    """Each whole plane's maps, with the volume's `pool`; and the images that those would give."""
    maps, images = zip(*_fits(steps, subspace, planes, pool), strict=True)
    return [_padded(each, planes.box, steps.data.shape) for each in maps], np.array(images)


def _fits(
    steps: SubspaceSteps[Volume], subspace: Subspace, planes: Planes, pool: PoolUse | None
) -> list[tuple[VoxelMaps, Complex64Array]]:
    assert subspace.table is not None
    data, options, table = (
        steps.data.planes_of(planes.box),
        steps.options,
        subspace.table.of_rank(len(subspace.basis)),
    )
    if pool in ONE_POOL and "bound_fraction" in table.names:
        table = table.at("bound_fraction", 0.0)
    if pool is not None:
        subspace, options = (
            replace(subspace, pool=pool),
            replace(options, pool=replace(options.pool, fraction="fit")),
        )
    found = []
    for at, (images, gain) in enumerate(zip(planes.images, planes.gain, strict=True)):
        profile = steps.data.profile[planes.box[0][0] + planes.first + at]
        own = replace(
            subspace,
            table=table.at("slab_profile", profile) if "slab_profile" in table.names else table,
            wide=subspace.basis,
        )
        gridded = Gridded(images[:0], 0.0, planes.scale, gain[None].astype(np.complex64), noise=planes.noise)
        fat = planes.fat and planes_of(planes.fat, planes.in_slab + at)
        is_excited = profile >= LEAST_PROFILE
        work = SliceInWork(
            planes.first + at,
            gridded,
            SolverState(images * is_excited),
            Convergence(),
            True,
            faint_length=planes.faint_length,
            fat=fat,
        )
        maps = VoxelFit(data, options, own, steps.model_of(own), Dictionary(steps.space, []), work).maps(
            work.voxels, 0
        )
        assert own.table is not None
        atoms = (
            own.table.coefficients(Tissues(**maps.values))
            * (maps.density * gain.ravel() / planes.scale)[:, None]
        )
        modelled = atoms.T.reshape(images.shape) if is_excited else images
        if fat:
            modelled = fat.taken + np.pad(modelled, ((0, len(fat.taken) - len(modelled)), (0, 0), (0, 0)))
        found.append((maps, modelled.astype(np.complex64)))
    return found


def _padded(maps: VoxelMaps, box: Box, shape: tuple[int, ...]) -> VoxelMaps:
    """With zeros round the box, and in single precision."""
    cut = tuple(slice(*ends) for ends in box[1:])

    def padded(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: padded(each) for name, each in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        whole: NDArray[Any] = np.zeros(shape, np.complex64 if np.iscomplexobj(value) else np.float32)
        whole[cut] = value.reshape(whole[cut].shape)
        return whole.ravel()

    places = np.arange(np.prod(shape)).reshape(shape)[cut].ravel()
    whole = VoxelMaps(**{field.name: padded(getattr(maps, field.name)) for field in fields(maps)})
    return replace(whole, series=[replace(each, places=places[each.places]) for each in maps.series])
