"""The arrays that a caller of `reconstruct` gives, as a recording. What does not fit is a `FieldError`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import Complex64Array
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.mrf.recon.field_maps import check_b0_map, check_b1_map
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.volume.recording import Volume, check_matrix
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.scan import Scan, all_frames, sorted_by_slice


def recording_of(
    scan: Scan,
    kspace: Complex64Array,
    matrix: tuple[int, ...] | None,
    b1_map: ArrayLike | None,
    b0_hz: ArrayLike | None,
    coil_maps: ArrayLike | None,
) -> Kspace | Volume:
    """The arguments are those of `reconstruct`."""
    if not isinstance(scan, Scan) or (readouts := scan.readouts) is None:
        raise FieldError(
            "scan", "has no trajectory; take it from read_pulseq, spiral_scan or design_sequence"
        )
    samples = np.expand_dims(kspace, {2: (0, 2), 3: (0,)}.get(kspace.ndim, ()))
    noise = None
    if scan.slices and kspace.ndim in (2, 3) and samples.shape[1] in (readouts.count, all_frames(scan)):
        samples, noise = sorted_by_slice(scan, samples[0])
    if (
        samples.ndim != 4
        or (scan.slices and samples.shape[:2] != (len(scan.slices), scan.frames))
        or samples.shape[1] not in (readouts.count, scan.frames)
        or samples.shape[3] != readouts.samples
        or (scan.is_volume and len(samples) > 1)
    ):
        wanted = f"({readouts.count}, coils, {readouts.samples})"
        raise FieldError(
            "kspace", f"has shape {kspace.shape}; give (readouts, coils, samples), which is {wanted}"
        )
    if not (np.isfinite(samples).all() and samples.any()):
        raise FieldError("kspace", "is zero throughout, or holds NaN or infinite values; check the data")
    sides = check_matrix(
        readouts, None if matrix is None else np.resize(matrix, max(np.size(matrix), 2)).astype(int).tolist()
    )
    rows, columns, *planes = sides or readouts.matrix
    if min(rows, columns, *planes) < 4:
        raise FieldError("matrix", f"is {rows} x {columns}; give at least 4 pixels a side")

    def stack(name: str, given: ArrayLike | None, dtype: type, *last: int) -> NDArray[Any] | None:
        if given is None:
            return None
        values: NDArray[Any] = np.asarray(given, dtype)
        one = rows, columns, *planes, *last
        if planes and values.shape != one:
            raise FieldError(name, f"has shape {values.shape}; give {one}")
        if planes:
            return np.moveaxis(values, 2, 0)
        if values.shape not in (one, (1, *one), (len(samples), *one)):
            raise FieldError(name, f"has shape {values.shape}; give {one}, after any axis of slices")
        return values.reshape(-1, *one)

    b1, b0 = stack("b1_map", b1_map, float), stack("b0_hz", b0_hz, float)
    if b1 is not None:
        check_b1_map("b1_map", b1)
    if b0 is not None:
        check_b0_map("b0_hz", b0)
    known = stack("coil_maps", coil_maps, np.complex64, samples.shape[2])
    if planes:
        return Volume.of(scan, samples, (rows, columns, *planes), b1_map=b1, b0_hz=b0, coil_maps=known)
    return Kspace(
        scan=scan,
        framing=Framing(scan.frames),
        shape=(rows, columns),
        slices=len(samples),
        coils=samples.shape[2],
        b1_map=b1,
        path=readouts.path((rows, columns)),
        paths=[each.readouts.path((rows, columns)) for each in scan.slices if each.readouts],
        samples=samples,
        noise=noise,
        coil_maps=known,
        b0_hz=b0,
    )


def through(data: Kspace | Volume, girf: tuple[ArrayLike, ArrayLike]) -> Kspace | Volume:
    """The recording as gradients of this response play it, in the file's own axes."""
    try:
        response = GradientResponse.in_time(*girf)
    except FieldError as error:
        raise FieldError("girf", f"the {error.field} {str(error).replace('time_us', 'the time')}") from None
    assert data.scan.readouts is not None
    if isinstance(data, Volume):
        return data.through(response, data.readouts.axes * data.voxel[:, None])
    return data.through(response, data.scan.readouts.pixel_steps(data.shape))
