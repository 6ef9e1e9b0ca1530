"""The spoiled scan of one or more slices, or of a volume, that a Pulseq file plays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T, USUAL_FIELD_T
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.measurability import by_sampling
from spinsmith_kernels.mrf.scan.course import Course
from spinsmith_kernels.mrf.scan.readouts import Readouts, resolution
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, standard_schedule
from spinsmith_workers.formats.limits import TEXT_WEIGHT, spend
from spinsmith_workers.formats.pulseq import scan_checks, timing
from spinsmith_workers.formats.pulseq.events import MOST_FOV_M, PulseqFile
from spinsmith_workers.formats.pulseq.excited_slice import excited_slices
from spinsmith_workers.formats.pulseq.image_plane import image_plane
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.formats.pulseq.played_scan import PlayedScan
from spinsmith_workers.formats.pulseq.played_volume import PlayedVolume
from spinsmith_workers.formats.pulseq.readouts import SortedReadouts, by_slice, sort_readouts
from spinsmith_workers.formats.pulseq.spin_locks import lock_warnings
from spinsmith_workers.formats.pulseq.text import MEASURES_B1
from spinsmith_workers.formats.pulseq.volume_reader import is_volume, volume_scan

_USUAL_MATRIX = 256
_SAME_THICKNESS = 1.25
"""A pulse's width at half maximum is within this factor of the thickness that it was designed for."""
_USUAL_THICKNESS_M = 0.005


@dataclass(frozen=True, eq=False)
class ScanReader:
    """What is known of a scan beside its file, in seconds, metres and tesla."""

    heartbeats: FloatArray | None = None
    soft_delays: Mapping[str, float] = field(default_factory=dict)
    field_of_view: ArrayLike | None = None
    slice_thickness: float | None = None
    field_strength: float | None = None

    def read(self, name: str, content: bytes, may_be_image: bool = False) -> Scan:
        """The scan of a file, or a `FieldError` that says why no dictionary would hold for it.

        If it `may_be_image`, a file that could not measure T1 or T2 anyway is read for its trajectory alone.
        """
        spend(TEXT_WEIGHT * len(content))
        try:
            file = parse_pulseq(name, content)
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        blocks = file.blocks
        lengths = timing.durations(blocks, self.soft_delays)
        found = sort_readouts(blocks, lengths)
        if self.heartbeats is not None:
            lengths = timing.with_heartbeats(blocks, lengths, found.frames, self.heartbeats)
        try:
            scan_checks.check_pulses(blocks)
            slices, slice_of = excited_slices([blocks[at] for at in found.pulses], self._larmor_mhz)
            whole = PlayedVolume(blocks, lengths, found, slices[0], self._larmor_mhz, np.zeros(0, np.int64))
            if len(slices) == 1 and is_volume(whole):
                scans = [self._volume(file, whole)]
            else:
                scans = [
                    self._scan(file, PlayedScan(blocks, lengths, own, excited, self._larmor_mhz, others))
                    for excited, (own, others) in zip(slices, by_slice(blocks, found, slice_of), strict=True)
                ]
        except FieldError as error:
            if not (may_be_image and (image := self._image(file, found, str(error)))):
                raise
            scans = [image]
        field_strength = self.field_strength or USUAL_FIELD_T
        scans = [
            replace(s, origin=content, field_strength=field_strength, signature=file.signature) for s in scans
        ]
        return replace(scans[len(scans) // 2], slices=tuple(scans) * (len(scans) > 1))

    @property
    def _larmor_mhz(self) -> float:
        return (self.field_strength or USUAL_FIELD_T) * GAMMA_HZ_PER_T / 1e6

    def _volume(self, file: PulseqFile, played: PlayedVolume) -> Scan:
        if self.slice_thickness is not None:
            raise FieldError("slice_thickness_mm", "has no effect on a volume; leave it out")
        warnings = self._timing_warnings(file) + lock_warnings(file.blocks, self._larmor_mhz)
        return volume_scan(file, played, self.field_of_view, warnings)

    def _scan(self, file: PulseqFile, played: PlayedScan) -> Scan:
        (k, arm), excited = played.arms, played.slice
        if not min(np.ptp(k.real), np.ptp(k.imag)) > 1e-3 * np.abs(k).max():
            raise FieldError(
                "file", "reads along one line of k-space alone; give a scan that encodes a 2D image"
            )
        warnings = self._timing_warnings(file)
        view, stated_thickness = _stated_sizes(file, int(np.abs(excited.normal).argmax()))
        thickness = self._thickness(stated_thickness, excited.thickness, warnings)
        readouts = self._readouts(file, played.sorted, played.course, arm, played.echo, view, warnings)
        kept = scan_checks.samples_in_phase(played, thickness)
        scan_checks.check_scan(played, thickness, widest := max(readouts.field_of_view))
        warnings += scan_checks.scan_warnings(played, np.full(2, widest)) + lock_warnings(
            file.blocks, self._larmor_mhz
        )
        readouts = replace(readouts, kept=kept, echo_times=played.echo_times, modulation=played.modulation)
        return Scan(
            played.schedule,
            played.timeline(thickness),
            readouts=replace(readouts, thickness=thickness, axes=excited.axes, position=excited.position),
            receiver=played.receiver[0] - played.receiver[0][0],
            unknowns=("b1",) * any(file.numbers(MEASURES_B1)),
            warnings=tuple(warnings),
        )

    def _image(self, file: PulseqFile, found: SortedReadouts, fault: str) -> Scan | None:
        """The file as one image, if it has a plane of k-space whose centre it does not return to."""
        if len(found.frames) > MAX_PULSES or not (plane := image_plane(file.blocks, found)):
            return None
        (k, axes), adc, warnings = plane, file.blocks[found.frames[0]].adc, list[str]()
        assert adc is not None
        view, thickness = _stated_sizes(file, int(axes[2].argmax()))
        echo, frames = int(np.abs(k).mean(axis=0).argmin()), len(k)
        readouts = self._readouts(
            file, found, Course.of_samples(k, adc.dwell), np.arange(frames), echo, view, warnings
        )
        shape = readouts.matrix
        if not by_sampling(readouts.trajectory(shape), frames, shape):
            return None
        readouts = replace(readouts, thickness=thickness or _USUAL_THICKNESS_M, axes=axes)
        schedule = replace(standard_schedule(frames), phase=np.zeros(frames))
        return Scan(schedule, readouts=readouts, warnings=tuple(warnings), unmodelled=fault)

    def _readouts(
        self,
        file: PulseqFile,
        found: SortedReadouts,
        course: Course,
        arm: IntArray,
        echo: int,
        view: tuple[float, float] | None,
        warnings: list[str],
    ) -> Readouts:
        """All that needs no model of the slice."""
        if self.field_of_view is not None:
            if np.size(self.field_of_view) > 2:
                raise FieldError(
                    "field_of_view_mm", "has three sizes, but the file encodes a plane; give one or two"
                )
            width, height = np.broadcast_to(self.field_of_view, 2)
            view = float(width), float(height)
        if view is None:
            warnings.append(
                "The file states no field of view, so it is taken to be the matrix at the trajectory's "
                "resolution. Give pulseq.field_of_view_mm."
            )
        k, adcs = course.samples, [adc for at in found.readouts if (adc := file.blocks[at].adc)]
        imaging = np.searchsorted(found.readouts, found.frames)
        return Readouts(
            count=len(found.readouts),
            imaging=imaging,
            noise=np.searchsorted(found.readouts, found.noise),
            k=k,
            arm=arm,
            times=adcs[imaging[0]].times - adcs[imaging[0]].times[echo],
            kept=slice(None),
            echo_times=np.zeros(len(arm)),
            field_of_view=view or (_USUAL_MATRIX * resolution(k),) * 2,
            states_field_of_view=view is not None,
            thickness=_USUAL_THICKNESS_M,
            modulation=None,
            course=course,
            lengths=np.array([adc.samples for adc in adcs]),
            axes=np.eye(3),
            position=0.0,
        )

    def _thickness(self, stated: float | None, measured: float | None, warnings: list[str]) -> float:
        """The nominal thickness, which sets the unit of the density. The profile is always the pulse's own."""
        if self.slice_thickness is not None:
            if measured is not None:
                fault = f"has no effect, since the file's pulse selects {1e3 * measured:.3g} mm"
                raise FieldError("slice_thickness_mm", f"{fault}; leave it out")
            return self.slice_thickness
        if measured is None:
            if stated is None:
                warnings.append(
                    f"The excitation selects no slice, so the object is taken to be {1e3 * _USUAL_THICKNESS_M:g} mm "
                    "thick for the spoilers. Give pulseq.slice_thickness_mm."
                )
            return stated or _USUAL_THICKNESS_M
        if stated is not None and 1 / _SAME_THICKNESS <= stated / measured <= _SAME_THICKNESS:
            return stated
        if stated is not None:
            warnings.append(
                f"The file states a slice of {1e3 * stated:.3g} mm, but its pulse selects {1e3 * measured:.3g} mm, "
                "which is what the model uses."
            )
        return measured

    def _timing_warnings(self, file: PulseqFile) -> list[str]:
        warnings = []
        if self.heartbeats is None and (count := len(timing.triggers(file.blocks))) > 1:
            warnings.append(
                f"The file waits for {count} triggers, and the model takes each to come at once. If the scan "
                "was gated, T1 and T2 are wrong: give the recorded intervals as pulseq.heartbeats_ms."
            )
        if self.field_strength is None and any(b.rf and b.rf.frequency_ppm for b in file.blocks):
            warnings.append(
                f"The file has frequency offsets in ppm, and the field is taken to be {USUAL_FIELD_T:g} T. "
                "Give pulseq.field_strength_t if it was not."
            )
        return warnings


def _stated_sizes(file: PulseqFile, slice_axis: int) -> tuple[tuple[float, float] | None, float | None]:
    """The field of view and the thickness, in metres, as far as the FOV definition has them."""
    sizes, thickness = file.field_of_view, None
    if len(sizes) == 3:
        # Scripts that turn the slice onto another axis do not always turn the definition with it.
        thickness = sizes.pop(slice_axis if sizes[slice_axis] <= sizes[2] else 2)
    view = (sizes[0], sizes[-1]) if sizes and 0 < min(sizes) <= max(sizes) <= MOST_FOV_M else None
    return view, thickness if thickness and thickness > 0 else None
