"""Where the samples of a spec's slices lie in k-space, checked against its data."""

from dataclasses import replace

import numpy as np

from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath, Sampling
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon import checks
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.kspace_array import four_axes
from spinsmith_workers.kinds.mrf.recon.magnet_place import MagnetPlace
from spinsmith_workers.kinds.mrf.recon.raw_data import (
    path_of,
)


def paths_of(
    spec: DataFields, scan: Scan, shape: tuple[int, int], framing: Framing
) -> tuple[ReadoutPath | None, list[ReadoutPath]]:
    """The path of the scan, and that of each slice that its Pulseq file has. An image series has none."""
    if not MIN_PULSES <= framing.frames <= MAX_PULSES:
        name = "window" if spec.window else "readouts_per_frame"
        raise FieldError(name, f"makes {framing.frames} frames; it should make {MIN_PULSES} to {MAX_PULSES}")
    if spec.images is not None:
        checks.check_frames(spec, "images", spec.images.values.shape[-1], framing)
        return None, []
    if spec.kspace is not None and scan.slices:
        checks.check_slices(spec, scan, four_axes(spec.kspace).shape[:2])
    elif spec.kspace is not None:
        checks.check_frames(spec, "kspace", four_axes(spec.kspace).shape[1], framing)
    return _path(spec, spec.readouts, shape, framing), [
        _path(spec, each.readouts, shape, framing) for each in scan.slices
    ]


def as_played(spec: DataFields, path: ReadoutPath, geometry: MagnetPlace | None) -> ReadoutPath:
    """The path through the gradients' response. A scanner's own is not put on a trajectory that may be measured."""
    if not (girf := spec.girf or (spec.scanner.girf if path.course else None)):
        return path
    if spec.readouts and not path.course:
        raise FieldError(
            "girf", "cannot go with a measured trajectory, which has it already; leave one of them out"
        )
    if path.times is None:
        raise FieldError("dwell_us", "is missing; girf needs the time between the readout's samples")
    return path.through(girf.model, geometry.steps[:2] if geometry else np.eye(3)[:2])


def _path(
    spec: DataFields, readouts: Readouts | None, shape: tuple[int, int], framing: Framing
) -> ReadoutPath:
    if spec.readouts and spec.dwell_us:
        raise FieldError("dwell_us", "cannot go with pulseq, whose file states it; leave it out")
    path = path_of(spec.trajectory, readouts, spec.raw, shape, spec.dwell_us)
    if spec.readouts and not framing.is_plain:
        if framing.repeats > 1 or framing.width > 1:
            name = "window" if spec.window else "readouts_per_frame"
            raise FieldError(name, "cannot regroup the readouts of a pulseq file; leave it out")
        rows = framing.per_frame(np.arange(framing.pulses) % len(path.k))
        course = path.course and replace(path.course, k=path.course.k[rows])
        path = replace(path, k=path.k[rows], density=None, course=course)
    blurred = (
        spec.b0_hz
        or spec.b0_map
        or (spec.sequence == "fisp" and spec.simulation and spec.simulation.off_resonance_hz)
    )
    if blurred and path.times is None:
        raise FieldError("dwell_us", "is missing; off-resonance needs the time between the readout's samples")
    if spec.kspace is None:
        return path
    k, (_, _, _, samples), frames = path.k, four_axes(spec.kspace).shape, framing.frames
    if (expected := k.shape[1] + sum(path.dropped)) != samples:
        found = f"has shape {k.shape}, but kspace {spec.kspace.values.shape} has {samples} samples on its last axis"
        if path.field == "pulseq":
            raise FieldError(
                "kspace", f"has {samples} samples a readout, and the file {expected}; give them all"
            )
        raise FieldError(path.field, f"{found}; give (arms, samples) and (frames, coils, samples)")
    if path.field == "trajectory.k" and not spec.readouts and len(k) != frames:
        arm = Sampling.of(k, len(k)).arm
        period = arm.max() + 1
        if len(k) > frames or (len(k) % period and np.array_equal(arm, np.arange(len(k)) % period)):
            found = f"has shape {k.shape}, but kspace has {frames} frames"
            raise FieldError(
                path.field, f"{found}; give a row for each frame, or one whole cycle of the arms"
            )
    return path
