"""The checks that a spec's data, files and maps fit each other."""

import math

import numpy as np

from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.scan import Scan, all_frames
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.kspace_array import four_axes
from spinsmith_workers.kinds.mrf.recon.sections import MAX_COILS
from spinsmith_workers.kinds.mrf.recon.window import likely_mends
from spinsmith_workers.sections.placement import (
    MAX_SIDE,
    GivenMap,
)

_MAX_VOXELS = 2**26
"""A volume of 400 a side. One map of so many takes 270 MB."""


def signature_warnings(spec: DataFields, scan: Scan) -> list[str]:
    """Raw data name the Pulseq file that was played."""
    recorded = spec.raw and spec.raw.signature
    if not (spec.pulseq and recorded and scan.signature) or recorded == scan.signature:
        return []
    found = f"recorded with a Pulseq file whose signature is {recorded}, but pulseq has {scan.signature:.40}"
    if not spec.pulseq.ignore_signature:
        mend = "give the file that was played, or set pulseq.ignore_signature if this one plays the same"
        raise FieldError("kspace", f"was {found}; {mend}")
    return [f"The data were {found}. Unless both files play the same, the maps are wrong."]


def check_slices(spec: DataFields, scan: Scan, stored: tuple[int, ...]) -> None:
    """The rows of a file's several slices are in the order of time, unless an array has sorted them by position."""
    assert scan.readouts is not None
    count, rows = scan.readouts.count, stored[0] * stored[1]
    is_sorted = stored == (len(scan.slices), scan.frames)
    if not (is_sorted or ((stored[0] == 1 or spec.raw) and rows in (count, all_frames(scan)))):
        plays = f"{count} readouts, with {scan.frames} frames for each of {len(scan.slices)} slices"
        raise FieldError(
            "kspace", f"has {rows} readouts, but the file has {plays}; give every readout, in its order"
        )
    if not spec.framing().is_plain:
        raise FieldError("window", "cannot go with a Pulseq file of several slices; leave it out")


def check_sizes(shape: tuple[int, int], slices: int, least: int) -> None:
    """Refuse a matrix that is too small or too large."""
    rows, columns = shape
    if not least <= min(shape) <= max(shape) <= MAX_SIDE:
        raise FieldError("matrix", f"is {rows} x {columns}; give {least} to {MAX_SIDE} pixels a side")
    if slices > (most := _MAX_VOXELS // (rows * columns)):
        raise ValueError(f"the scan has {slices} slices; split it into jobs of at most {most}")


def check_frames(spec: DataFields, field: str, frames: int, framing: Framing) -> None:
    """Refuse data that have other `frames` than the scan, or no signal."""
    data, readouts = getattr(spec, field).values, spec.readouts if field == "kspace" else None
    if frames != framing.frames and not (readouts and framing.is_plain and frames == readouts.count):
        expected = f"the schedule has {framing.pulses} pulses"
        if spec.readouts:
            expected = f"the file has {spec.readouts.count} readouts, of which {framing.pulses} are frames"
        if not framing.is_plain:
            expected += f", which make {framing.frames}"
        mend = likely_mends(framing, frames, series=field == "images")
        if {framing.frames, readouts.count if readouts else None} & set(data.shape):
            layout = "(rows, columns, frames)" if field == "images" else "(frames, coils, samples)"
            mend = f'its axes should be {layout}, after any slices; or state their order as "axes"'
        elif readouts:
            mend = "give every readout of this file, in its order"
        raise FieldError(field, f"has shape {data.shape}, so {frames} frames, but {expected}; {mend}")
    if data.nbytes and not any(np.any(np.abs(part) > 0) for part in data):
        raise FieldError(field, "is zero throughout; check the file and its key")


def check_volume(spec: DataFields, given: dict[str, GivenMap], sides: tuple[int, ...]) -> None:
    """Refuse k-space that is not of a volume's readouts, and plain arrays that are not of its voxels."""
    assert spec.kspace is not None
    assert spec.readouts is not None
    slices, rows, _, samples = four_axes(spec.kspace).shape
    if slices > 1 or samples != spec.readouts.samples:
        wanted = f"({spec.readouts.count}, coils, {spec.readouts.samples})"
        raise FieldError(
            "kspace",
            f"has shape {spec.kspace.values.shape}; give (readouts, coils, samples), which is {wanted}",
        )
    check_frames(spec, "kspace", rows, spec.framing())
    if math.prod(sides) > _MAX_VOXELS:
        raise FieldError(
            "matrix", f"has {math.prod(sides):,} voxels; give a coarser one, of at most {_MAX_VOXELS:,}"
        )
    for field, each in given.items():
        if not each.has_place and (found := (*each.stack.shape[1:3], len(each.stack))) != sides:
            mend = "make them equal, or give an image with its place, which is resampled"
            raise FieldError(field, f"has {found} voxels along x, y and z, but the matrix is {sides}; {mend}")


def check_coils(spec: DataFields, given: dict[str, GivenMap], coils: int) -> None:
    """Refuse maps and noise of other coils than the data's."""
    if spec.kspace is not None and coils > MAX_COILS:
        found = f"has shape {spec.kspace.values.shape}, so {coils} coils"
        raise FieldError("kspace", f"{found}; give at most {MAX_COILS}")
    if spec.coil_maps is not None:
        maps = spec.coil_maps.values
        if given["coil_maps"].stack.shape[-1] != coils or coils > MAX_COILS:
            found = f"has shape {maps.shape}, but the scan has {coils} coils"
            raise FieldError("coil_maps", f"{found}; give (rows, columns, coils), with at most {MAX_COILS}")
        if not np.any(np.abs(maps) > 0):
            raise FieldError("coil_maps", "is zero throughout; leave it out to have the maps estimated")
    if spec.noise is not None and spec.noise.values.shape[-2] != coils:
        found = f"has shape {spec.noise.values.shape}, but the scan has {coils} coils"
        raise FieldError("noise", f"{found}; give (readouts, coils, samples)")
