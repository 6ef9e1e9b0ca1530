"""The sizes of a scan, from whichever of the spec, its files and its maps states them."""

import math

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.brain import BRAIN_MATRIX
from spinsmith_kernels.mrf.recon.volume.recording import check_matrix
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.kspace_array import four_axes
from spinsmith_workers.kinds.mrf.recon.raw_data import (
    stated_matrix,
)
from spinsmith_workers.sections.placement import (
    GivenMap,
)

_NEARLY_AS_FINE = 0.9
"""A coarser plain map does not decide a volume's matrix, since most of the scan's detail would go unnoticed."""


def matrix_of(spec: DataFields, raw: RawScan | None, given: dict[str, GivenMap]) -> tuple[int, ...]:
    """A plain array cannot be resampled, so it decides before the files do; an image with a place, after."""
    if spec.readouts and spec.readouts.volume and not spec.matrix:
        own, plain = (
            spec.readouts.volume_matrix,
            (each.stack.shape for each in given.values() if not each.has_place),
        )
        sides = next(((x, y, z) for z, x, y, *_ in plain), own)
        return sides if np.all(np.divide(sides, own) > _NEARLY_AS_FINE) else own
    if matrix := check_matrix(spec.readouts, spec.matrix):
        return matrix
    stated = None if spec.images else stated_matrix(raw, spec.readouts)
    maps = [each.stack.shape[1:3] for each in given.values() if not (stated and each.grid)]
    shape = next(iter(maps), stated) or (spec.simulation and (BRAIN_MATRIX, BRAIN_MATRIX))
    if not shape:
        raise FieldError("matrix", "is missing; give the image's rows and columns, such as [256, 256]")
    return shape[0], shape[1]


def slices_and_coils(spec: DataFields, given: dict[str, GivenMap], shape: tuple[int, int]) -> tuple[int, int]:
    """Their numbers in the data."""
    if spec.kspace is not None:
        slices, _, coils, _ = four_axes(spec.kspace).shape
        return slices, coils
    counts = [len(each.stack) for each in given.values() if each.stack.shape[1:3] == shape]
    slices = len(given["images"].stack) if spec.images else max(counts, default=1)
    coils = given["coil_maps"].stack.shape[-1] if spec.coil_maps else 1
    return slices, (spec.simulation and spec.simulation.coils) or coils


def voxel_mm_of(
    spec: DataFields, raw: RawScan | None, shape: tuple[int, ...]
) -> tuple[float, float, float] | None:
    """The sides of a voxel along rows, columns and slices, if anything states them."""
    view: FloatArray
    if spec.voxel_size_mm:
        return spec.voxel_size_mm
    if spec.readouts:
        view = 1e3 * np.array(
            [*spec.readouts.on((shape[0], shape[1])).field_of_view, spec.readouts.thickness]
        )
        view[2] = (raw and raw.is_stack and raw.thickness_mm) or view[2]
    elif raw and raw.header.field_of_view_mm and raw.thickness_mm:
        view = np.array([*raw.header.field_of_view_mm, raw.thickness_mm])
    elif spec.trajectory and (nominal := spec.trajectory.spiral or spec.trajectory.radial):
        side = nominal.field_of_view_mm / max(shape)
        return side, side, side
    else:
        return None
    return float(view[0] / shape[0]), float(view[1] / shape[1]), float(view[2] / math.prod(shape[2:]))
