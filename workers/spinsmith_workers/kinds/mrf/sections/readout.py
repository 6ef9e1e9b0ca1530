"""A trajectory as a scanner reads it, and the shortest TE and TR that this leaves.

Whole numbers count steps of the gradient raster.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.hardware.gradients import follow, peaks
from spinsmith_kernels.mrf.signal.blocks import Blocks
from spinsmith_kernels.mrf.signal.protocol import Protocol
from spinsmith_workers.formats.pulseq_text import on_whole_microseconds, whole_steps
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import SpiralSpec, TrajectorySpec
from spinsmith_workers.sections.pulseq import off_raster
from spinsmith_workers.sections.scanner import Scanner

_ADC_MULTIPLE = 4
"""Siemens interpreters take samples in fours."""
_MAX_SEGMENTS = 128
"""Of one readout, in the same interpreters."""
_MAX_READOUT_S = 0.1
_MAX_READOUT_VALUES = 2_000_000
_CENTRE = 0.05
"""In cycles per pixel: an arm that starts farther out has its echo later than its first sample."""


@dataclass(frozen=True)
class Readout:
    """Gradients (arms, steps) in T/m, from rest to rest, and the samples of `k` (arms, samples) in 1/m."""

    k: ComplexArray
    gradients: ComplexArray
    field_of_view: float
    dwell: float
    lead: int
    """The steps before the first sample."""
    adc_delay: float
    adc_samples: int
    adc_segments: int
    adc_end: int

    def steps(self, blocks: Blocks) -> int:
        """The length of the block that reads, rewinds and spoils."""
        return max(int(self.gradients.shape[1]), self.adc_end + blocks.spoiler.steps)

    def shortest_te(self, blocks: Blocks) -> int:
        """The echo time with no wait in it."""
        return blocks.excitation_steps - blocks.rf_centre + blocks.rephaser.steps + self.lead

    def tr_beyond_te(self, blocks: Blocks) -> int:
        """By how much a TR with no wait after the spoiler is longer than its echo time."""
        return blocks.rf_centre - self.lead + self.steps(blocks)


def plan_readout(
    scanner: Scanner,
    trajectory: TrajectorySpec,
    matrix: int,
    frames: int,
    field_of_view_mm: float | None = None,
    dwell_us: float | None = None,
) -> Readout:
    """Each arm with the gradients that lead into it and rewind it; or a `FieldError` that says what breaks.

    A trajectory of the user's own needs the last two arguments.
    """
    spiral, system = trajectory.spiral or SpiralSpec(), scanner.gradients
    field_of_view, dwell = (
        (field_of_view_mm or spiral.field_of_view_mm) / 1e3,
        (dwell_us or spiral.dwell_us) / 1e6,
    )
    dwell_field, raster = "dwell_us" if dwell_us else "trajectory.spiral.dwell_us", system.raster
    if off_raster(dwell, scanner.adc_raster_us / 1e6) or off_raster(dwell, 1e-9):
        raise FieldError(dwell_field, f"should be a multiple of the ADC raster, {scanner.adc_raster_us:g} us")
    k = _arms(trajectory, matrix, dwell, raster)[:frames] * matrix / field_of_view
    # A sample is taken in the middle of its dwell, and the ADC can start only at whole microseconds of the RF raster.
    rf_raster = scanner.rf_raster_us / 1e6
    adc_step = whole_steps(rf_raster) * rf_raster
    early = math.floor(dwell / 2 / adc_step + 1e-6) * adc_step
    middles, starts = follow(k / scanner.gamma, dwell * (np.arange(k.shape[1]) + 0.5) - early, raster)
    mend = "design the trajectory for this scanner" + (", and check dwell_us" if dwell_us else "")
    scanner.check("the readout", mend, *peaks(middles, raster))
    ends = starts + middles.sum(axis=1) * raster
    before = [system.rewind(-start, arm[0])[::-1] for start, arm in zip(starts, middles, strict=True)]
    after = [system.rewind(end, arm[-1]) for end, arm in zip(ends, middles, strict=True)]
    adc_dead_time = scanner.adc_dead_time_us / 1e6
    lead = on_whole_microseconds(max(*map(len, before), system.steps(adc_dead_time + early)), raster)
    segments, length = _segments(k.shape[1], dwell, scanner)
    adc_end = lead + system.steps(segments * length * dwell - early)
    steps = max(lead + middles.shape[1] + max(map(len, after)), adc_end + system.steps(adc_dead_time))
    gradients = np.zeros((len(k), steps), complex)
    for row, *parts in zip(gradients, before, middles, after, strict=True):
        whole = np.concatenate(parts)
        row[lead - len(parts[0]) :][: len(whole)] = whole
    return Readout(
        k, gradients, field_of_view, dwell, lead, lead * raster - early, segments * length, segments, adc_end
    )


def exported_protocol(stated: ProtocolSpec, scanner: Scanner) -> Protocol:
    """The protocol as a file can hold it, with each pulse starting at a whole microsecond of its block.

    On a raster such as 6.4 us that takes a longer dead time, and a preparation at its shortest grows by as much.
    """
    protocol, raster = stated.build(scanner), scanner.gradients.raster
    if whole_steps(raster) == 1:
        return protocol
    dead_time_us = scanner.gradient_raster_us * on_whole_microseconds(protocol.blocks.rf_start, raster)
    protocol = stated.build(scanner.model_copy(update={"rf_dead_time_us": dead_time_us}))
    preparations = (
        dataclasses.replace(
            each,
            delay=each.delay and max(each.delay, protocol.shortest_delay(each)),
            echo_time=each.echo_time and max(each.echo_time, protocol.blocks.shortest_echo_time),
        )
        for each in protocol.preparations
    )
    return dataclasses.replace(protocol, preparations=tuple(preparations))


def check_excitation(scanner: Scanner, blocks: Blocks, flip: float, field: str = "excitation") -> None:
    """Refuse a slice, or a flip in radians, that is past the scanner's limits. `field` names the pulse's section."""
    b1 = flip * np.abs(blocks.sinc.samples_hz).max() / scanner.gamma
    mend = f"lengthen {field}.duration_ms, or lower {field}.time_bandwidth"
    scanner.check("the excitation", mend, gradient=blocks.select.amplitude, b1=b1)
    if off_raster(blocks.excitation.duration, 2 * blocks.raster):
        mend = f"make it a multiple of {2 * scanner.gradient_raster_us:g} us"
        raise FieldError(f"{field}.duration_ms", f"puts the pulse's centre off the raster; {mend}")


def _segments(samples: int, dwell: float, scanner: Scanner) -> tuple[int, int]:
    """The fewest equal segments that hold the samples, and their length. Each begins on the gradient raster."""
    most, raster_ns = scanner.max_adc_segment_samples, round(1e3 * scanner.gradient_raster_us)
    on_raster = math.lcm(_ADC_MULTIPLE, raster_ns // math.gcd(raster_ns, round(1e9 * dwell)))
    for count in range(1, _MAX_SEGMENTS + 1):
        multiple = _ADC_MULTIPLE if count == 1 else on_raster
        if (length := multiple * math.ceil(samples / count / multiple)) <= most:
            return count, length
    raise FieldError(
        "scanner.max_adc_segment_samples",
        f"cannot hold {samples} samples in {_MAX_SEGMENTS} segments on the raster; raise it, or change the dwell",
    )


def _arms(trajectory: TrajectorySpec, matrix: int, dwell: float, raster: float) -> ComplexArray:
    def check_size(arms: int, duration: float) -> None:
        if duration > _MAX_READOUT_S:
            raise FieldError("trajectory", f"an arm takes {1e3 * duration:.0f} ms; use more and shorter arms")
        if arms * duration / min(dwell, raster) > _MAX_READOUT_VALUES:
            raise FieldError("trajectory", f"has over {_MAX_READOUT_VALUES:,} samples; use fewer arms")

    if trajectory.k is None:
        spiral = (trajectory.spiral or SpiralSpec()).build(matrix)
        # The length of one arm bounds the memory of all.
        check_size(spiral.arms, dataclasses.replace(spiral, arms=1, dwell=1e-4).trajectory().size * 1e-4)
        k = spiral.trajectory()
    else:
        k = trajectory.k.values
        check_size(len(k), k.shape[1] * dwell)
    if k.shape[1] < 4 or np.abs(k[:, 0]).max() > _CENTRE:
        raise FieldError("trajectory", "should have arms of several samples that start at the centre")
    return k
