"""Where the samples of raw data lie: by the spec, the Pulseq file or the ISMRMRD file."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.mrf.scan.course import Course
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath, first_arms
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.grids import VoxelGrid
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec

_EDGE = 0.8, 1.12
"""A trajectory is in a unit if it then ends this near to the edge of the header's k-space."""
_LEAST_MATRIX = 0.92
"""Of the matrix that a Pulseq file's trajectory seems to have, since it may overshoot the edge."""


def path_of(
    given: TrajectorySpec | None,
    readouts: Readouts | None,
    raw: RawScan | None,
    shape: tuple[int, int],
    dwell_us: float | None,
) -> ReadoutPath:
    """The spec's own trajectory; or else that of the Pulseq file, or else that of the raw data."""
    if readouts is not None:
        if given is not None and given.k is None:
            raise FieldError(
                "trajectory", "cannot be a spiral or spokes with pulseq; give a measured k, or leave it out"
            )
        if raw is None or raw.samples_read == readouts.samples or not (given or raw.k is not None):
            stored = raw.kept if raw and raw.samples_read == readouts.samples else slice(None)
            return readouts.path(shape, *(given.measured() if given else (None, None)), stored)
    times = raw.times if raw else None
    if given is not None:
        own = first_arms(given.build(max(shape)), given.arms)
        name = f"trajectory.{'k' if given.k else 'radial' if given.radial else 'spiral'}"
        k, density, nominal = own.k, own.weights, given.spiral or given.radial
        dwell_us = dwell_us or (nominal.dwell_us if nominal else None)
    elif raw is not None and raw.k is not None:
        name, k, density = "kspace", _in_cycles_per_pixel(raw, shape), raw.density
    else:
        raise FieldError(
            "trajectory", "is missing; give the scan's k in cycles per pixel, or its pulseq file"
        )
    if dwell_us:
        times = np.arange(k.shape[1]) * dwell_us / 1e6
    if times is not None and len(times) == k.shape[1]:
        course = Course.of_samples(k, dwell_us / 1e6) if dwell_us and given and not given.k else None
        return ReadoutPath(name, k, density, times - times[np.abs(k[0]).argmin()], course=course)
    return ReadoutPath(name, k, density)


def _in_cycles_per_pixel(raw: RawScan, shape: tuple[int, int]) -> ComplexArray:
    """The format fixes no unit, so it is the one in which the trajectory best fills the encoded matrix."""
    assert raw.k is not None
    header, reach = raw.header, np.abs([raw.k.real, raw.k.imag]).max(axis=(1, 2))
    matrix = np.array(header.matrix or shape)
    for pixels in np.array(header.resolved or matrix), matrix:
        # Each unit is given by the width of the encoded k-space in it. It may count cycles in an encoded pixel, in
        # the image's field of view or the encoded one, in a metre, or in a pixel of the image.
        widths = [np.ones(2), pixels]
        widths += [np.array(header.encoded), pixels * header.encoded[0] / pixels[0]] if header.encoded else []
        widths += [1e3 * pixels / header.field_of_view_mm] if header.field_of_view_mm else []
        widths += [pixels / matrix]
        widths += [2 * np.pi * width for width in widths]
        if fitting := [width for width in widths if _EDGE[0] <= (2 * reach / width).max() <= _EDGE[1]]:
            width = max(fitting, key=lambda width: np.sum(2 * reach / width >= _EDGE[0]))
            across, along = pixels / width / shape
            if max(reach * (across, along)) > _EDGE[1] / 2:
                least = np.round(pixels).astype(int).tolist()
                raise FieldError("matrix", f"is too coarse for the trajectory; give {least} or more")
            return np.asarray(across * raw.k.real + 1j * along * raw.k.imag, complex)
    mend = 'give "trajectory": {"k": {"file": ..., "scale": ...}}, with the factor to cycles per pixel'
    raise FieldError("kspace", f"has a trajectory that reaches {reach.max():.4g}, in no known unit; {mend}")


def stated_matrix(raw: RawScan | None, readouts: Readouts | None) -> tuple[int, int] | None:
    """The matrix of the scan's files. Under Pulseq the header is the console's, and counts only if it fits."""
    if raw is None or (matrix := raw.header.matrix) is None:
        return readouts.matrix if readouts else None
    if readouts is None:
        resolved = raw.header.resolved if raw.header.resolved and raw.k is not None else matrix
        return max(matrix[0], round(resolved[0])), max(matrix[1], round(resolved[1]))
    view = raw.header.field_of_view_mm if readouts.states_field_of_view else None
    same_view = view is None or np.allclose(view, np.multiply(readouts.field_of_view, 1e3), rtol=0.01)
    return (
        matrix if same_view and np.divide(matrix, readouts.matrix).min() >= _LEAST_MATRIX else readouts.matrix
    )


def slice_places(raw: RawScan, scan: Scan) -> tuple[FloatArray, FloatArray] | None:
    """Each slice's two axes and normal as rows, and its centre in mm, in the patient's axes; None if not stated.

    A Pulseq file's x, y and z are the directions of read, phase and slice, and count from the console's centre.
    """
    if raw.directions is None:
        return None
    played = [each.readouts for each in scan.slices or [scan] if each.readouts]
    if not played or (len(raw.directions) > 1 and not scan.slices):
        return raw.directions, raw.centres_mm
    axes = np.array([each.axes @ raw.directions[0] for each in played])
    shifts = 1e3 * np.array([each.position for each in played])[:, None] * axes[:, 2]
    is_own = len(raw.centres_mm) == len(played) and np.ptp(raw.centres_mm, axis=0).any()
    return axes, (raw.centres_mm.mean(axis=0) - shifts.mean(axis=0) if is_own else raw.centres_mm[0]) + shifts


def scanner_slices(
    places: tuple[FloatArray, FloatArray], shape: tuple[int, int], voxel_mm: tuple[float, float, float]
) -> list[VoxelGrid]:
    """The voxels in the scanner of slices at these `slice_places`."""
    grids = []
    for directions, centre in zip(*places, strict=True):
        steps, affine = directions * np.array(voxel_mm)[:, None], np.eye(4)
        affine[:3, :3], affine[:3, 3] = steps.T, centre - np.array(shape) // 2 @ steps[:2]
        # The patient's axes are left, posterior and superior; NIfTI's first two point the other way.
        grids.append(VoxelGrid((*shape, 1), np.diag([-1.0, -1, 1, 1]) @ affine))
    return grids
