"""The spoiled scan of a volume that a Pulseq file plays: by spiral projection, as a stack, or along any other arms."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.scan.course import Course
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES
from spinsmith_kernels.mrf.scan.timeline import SAMPLE, RfShape, Timeline
from spinsmith_kernels.mrf.scan.voxel_timeline import in_one_voxel, settled
from spinsmith_workers.formats.pulseq import scan_checks
from spinsmith_workers.formats.pulseq.events import PulseqFile
from spinsmith_workers.formats.pulseq.played_volume import PlayedVolume
from spinsmith_workers.formats.pulseq.text import MEASURES_B1

_HEAD_M = 0.2
"""The depth that decides whether a file without a slab encodes a volume."""


def is_volume(played: PlayedVolume) -> bool:
    """Whether its readouts resolve its slab, or a head, along a third axis."""
    return played.fills(played.slice.thickness or _HEAD_M)


def volume_scan(
    file: PulseqFile, played: PlayedVolume, field_of_view: ArrayLike | None, warnings: list[str]
) -> Scan:
    """The scan, in a `field_of_view` that overrules the file's; or a `FieldError`."""
    view = _view(file, played, field_of_view)
    scan_checks.check_volume(played, view)
    slab = played.timeline(played.pixel)
    timeline = in_one_voxel(slab, played.spoiler)
    if (frames := settled(timeline)[0].frames) > MAX_PULSES:
        mend = f"repeat one group of pulses, or give at most {MAX_PULSES}"
        raise FieldError("file", f"has {frames} readouts before its pulses repeat; {mend}")
    found, arms = played.sorted, played.arms
    adcs = [adc for at in found.readouts if (adc := file.blocks[at].adc)]
    imaging = np.searchsorted(found.readouts, found.frames)
    first, times = arms.k(np.arange(1))[..., :2].astype(float) @ [1, 1j], adcs[imaging[0]].times
    readouts = Readouts(
        count=len(found.readouts),
        imaging=imaging,
        noise=np.searchsorted(found.readouts, found.noise),
        k=first,
        arm=np.zeros(len(imaging), np.int64),
        times=times - times[played.echo],
        kept=slice(None),
        echo_times=played.echo_times,
        field_of_view=(float(view[0]), float(view[1])),
        states_field_of_view=True,
        thickness=float(view[2]),
        modulation=None,
        course=Course.of_samples(first, arms.dwell),
        lengths=np.array([adc.samples for adc in adcs]),
        axes=played.slice.axes,
        position=played.slice.position,
        volume=arms,
        slab_pulse=_slab_pulse(slab),
    )
    return Scan(
        played.schedule,
        timeline,
        readouts=readouts,
        receiver=played.receiver[0] - played.receiver[0][0],
        unknowns=("b1",) * any(file.numbers(MEASURES_B1)),
        warnings=(*warnings, *scan_checks.scan_warnings(played, view)),
    )


def _view(file: PulseqFile, played: PlayedVolume, given: ArrayLike | None) -> FloatArray:
    """Along the three axes of the image. Two sizes that a user gives are those of the first two."""
    stated, order = file.field_of_view, np.abs(played.slice.axes).argmax(axis=1)
    view = np.array(stated)[order] if len(stated) == 3 else np.zeros(3)
    if given is not None:
        view[: 2 if np.size(given) == 2 else 3] = given
    if not view.min() > 0:
        fault = "is missing, and the file of this volume has no FOV definition"
        raise FieldError("field_of_view_mm", f"{fault}; give its three sizes")
    return view


def _slab_pulse(timeline: Timeline) -> RfShape | None:
    exciting = np.flatnonzero((timeline.action[1:] == SAMPLE) & (timeline.action[:-1] >= 0))
    usual = int(np.bincount(timeline.action[exciting]).argmax())
    shape, selective = timeline.shapes[usual], [each for each in timeline.shapes if each.selective]
    if selective != [shape] * shape.selective:
        fault = "selects its slab with pulses of several shapes, whose profiles differ"
        raise FieldError("file", f"{fault}; excite with one shape, and let the preparations select nothing")
    amplitude = np.sqrt(np.mean(timeline.amplitude[timeline.action == usual] ** 2))
    return replace(shape, samples_hz=amplitude * shape.samples_hz) if selective else None
