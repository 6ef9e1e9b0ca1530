"""A trajectory as a scanner reads it, and the shortest TE and TR that this leaves.

Whole numbers count steps of the gradient raster.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.gradients import follow, peaks, strength_in_bands
from spinsmith_kernels.hardware.scanner import (
    Hardware,
    check_peaks,
    gradients_of,
    off_raster,
    on_whole_microseconds,
    whole_steps,
)
from spinsmith_kernels.mrf.scan.blocks import Blocks
from spinsmith_kernels.mrf.scan.course import LEAD_OUT_S, Course
from spinsmith_kernels.mrf.scan.designed_blocks import DesignedBlocks
from spinsmith_kernels.mrf.scan.sampling import OwnArms
from spinsmith_kernels.mrf.scan.spiral import Spiral

_ADC_MULTIPLE = 4
"""Siemens interpreters take samples in fours."""
_MAX_SEGMENTS = 128
"""Of one readout, in the same interpreters."""
_MAX_READOUT_S = 0.1
_MAX_READOUT_VALUES = 2_000_000
_CENTRE = 0.05
"""In cycles per pixel: an arm that starts farther out has its echo later than its first sample."""
_STRONG = 0.5
"""The share of its peak that a readout's spectrum may reach in a forbidden band. A spiral sweeps through all higher
frequencies, so no band is ever empty."""
_GRADIENT_STEP, _LEAST_GRADIENT = 0.5e-3, 5e-3


@dataclass(frozen=True)
class SpiralReadout:
    """Gradients (arms, steps) in T/m, from rest to rest, and the samples of `k` (arms, samples) in 1/m."""

    k: ComplexArray
    gradients: ComplexArray
    field_of_view: float
    dwell: float
    lead: int
    """The steps before the echo."""
    adc_delay: float
    adc_samples: int
    adc_segments: int
    adc_end: int
    echo: int
    """The sample at the centre of k-space."""

    def steps(self, blocks: Blocks) -> int:
        """The length of what reads, rewinds and spoils. A volume's spoiler must not turn with the arm, so it waits."""
        if blocks.is_hard:
            return int(self.gradients.shape[1]) + blocks.spoiler.steps
        return max(int(self.gradients.shape[1]), self.adc_end + blocks.spoiler.steps)

    def played(self, blocks: Blocks) -> Course:
        """The arms through their block. The gradients run straight between their steps' middles."""
        steps = self.gradients.shape[1]
        corners = blocks.raster * np.r_[0, np.arange(steps) + 0.5, steps]
        line = scipy.interpolate.make_interp_spline(
            corners, np.pad(self.gradients, ((0, 0), (1, 1))), k=1, axis=1
        )
        before, after = (math.ceil((time + LEAD_OUT_S) / self.dwell) for time in (self.adc_delay, 0))
        times = self.adc_delay + (np.arange(-before, self.adc_samples + after) + 0.5) * self.dwell
        k = blocks.hardware.gamma * line.antiderivative()(times.clip(0, corners[-1]))
        return Course(np.asarray(k, complex), self.dwell, before + np.arange(self.adc_samples))

    def resonance(self, scanner: Hardware) -> str | None:
        """How it breaks one of the scanner's forbidden bands, if it does."""
        peak, shares = strength_in_bands(self.gradients[0], scanner.gradient_raster, scanner.forbidden_bands)
        if max(shares, default=0) <= _STRONG:
            return None
        low, high = scanner.forbidden_bands[np.argmax(shares)]
        return (
            f"has {low:g} to {high:g} Hz, where the readout reaches {max(shares):.0%} of its peak at {peak:.0f} Hz, "
            f"over the {_STRONG:.0%} allowed"
        )

    def shortest_te(self, blocks: Blocks) -> int:
        """The echo time with no wait in it."""
        return blocks.excitation_steps - blocks.rf_centre + blocks.rephaser.steps + self.lead

    def tr_beyond_te(self, blocks: Blocks) -> int:
        """By how much a TR with no wait after the spoiler is longer than its echo time."""
        return blocks.rf_centre - self.lead + self.steps(blocks)


def plan_readout(scanner: Hardware, arms: Spiral | OwnArms, frames: int) -> SpiralReadout:
    """Each arm with the gradients that lead into it and rewind it; or a `FieldError` that says what breaks."""
    readout = _planned(scanner, arms, frames)
    if scanner.forbidden_bands and (fault := readout.resonance(scanner)):
        mend = "change the trajectory or its dwell"
        if isinstance(arms, Spiral):
            clear = clear_of_bands(scanner, arms)
            mend = f"lower the spiral's max_gradient_mt_per_m to {1e3 * clear.max_gradient:.3g}"
            mend = "no lower gradient avoids that, so raise the matrix" if clear is arms else mend
        raise FieldError("scanner.forbidden_bands_hz", f"{fault}; {mend}")
    return readout


def clear_of_bands(scanner: Hardware, spiral: Spiral) -> Spiral:
    """The spiral at the strongest gradient, up to its own, that keeps it out of the forbidden bands; if any does."""
    count = math.floor((spiral.max_gradient - _LEAST_GRADIENT) / _GRADIENT_STEP + 1e-6) + 1
    for steps in range(count if scanner.forbidden_bands else 0):
        slower = replace(spiral, max_gradient=round(spiral.max_gradient - steps * _GRADIENT_STEP, 9))
        if not _planned(scanner, slower, 1).resonance(scanner):
            return slower if steps else spiral
    return spiral


def _planned(scanner: Hardware, arms: Spiral | OwnArms, frames: int) -> SpiralReadout:
    field_of_view, dwell, own = arms.field_of_view, arms.dwell, isinstance(arms, OwnArms)
    dwell_field = arms.dwell_field if isinstance(arms, OwnArms) else "trajectory.spiral.dwell_us"
    assert field_of_view is not None
    assert dwell is not None
    system, raster = gradients_of(scanner), scanner.gradient_raster
    if off_raster(dwell, scanner.adc_raster) or off_raster(dwell, 1e-9):
        fault = f"should be a multiple of the ADC raster, {1e6 * scanner.adc_raster:g} us"
        raise FieldError(dwell_field, fault)
    k, echo = _arms(arms, dwell, raster)
    k = k[:frames] * arms.matrix / field_of_view
    # A sample is taken in the middle of its dwell, and the ADC can start only at whole microseconds of the RF raster.
    adc_step = whole_steps(scanner.rf_raster) * scanner.rf_raster
    early = math.floor(dwell / 2 / adc_step + 1e-6) * adc_step
    middles, starts = follow(k / scanner.gamma, dwell * (np.arange(k.shape[1]) + 0.5) - early, raster)
    mend = "design the trajectory for this scanner" + f", and check {dwell_field}" * own
    check_peaks(scanner, "the readout", mend, *peaks(middles, raster))
    ends = starts + middles.sum(axis=1) * raster
    before = [system.rewind(-start, arm[0])[::-1] for start, arm in zip(starts, middles, strict=True)]
    after = [system.rewind(end, arm[-1]) for end, arm in zip(ends, middles, strict=True)]
    adc_dead_time = scanner.adc_dead_time
    lead = on_whole_microseconds(max(*map(len, before), system.steps(adc_dead_time + early)), raster)
    segments, length = _segments(k.shape[1], dwell, scanner)
    adc_end = lead + system.steps(segments * length * dwell - early)
    steps = max(lead + middles.shape[1] + max(map(len, after)), adc_end + system.steps(adc_dead_time))
    gradients = np.zeros((len(k), steps), complex)
    for row, *parts in zip(gradients, before, middles, after, strict=True):
        whole = np.concatenate(parts)
        row[lead - len(parts[0]) :][: len(whole)] = whole
    adc = lead * raster - early, segments * length, segments, adc_end
    return SpiralReadout(k, gradients, field_of_view, dwell, lead + round(echo * dwell / raster), *adc, echo)


def largest_flip_deg(blocks: Blocks) -> int:
    """The most whole degrees that the scanner's peak B1 allows."""
    scanner = blocks.hardware
    return math.floor(math.degrees(scanner.max_b1 * scanner.gamma / np.abs(blocks.pulse.samples_hz).max()))


def check_excitation(blocks: Blocks, flip: float, field: str) -> None:
    """Refuse a slice, or a flip in radians, that is past the scanner's limits. `field` names the pulse's section."""
    b1 = flip * np.abs(blocks.pulse.samples_hz).max() / blocks.hardware.gamma
    if isinstance(blocks, DesignedBlocks):
        scanner, what = blocks.hardware, "the designed excitation"
        check_peaks(scanner, what, "design the pulse for this scanner", *blocks.select_peaks)
        mend = (
            f"keep the flip angles to {largest_flip_deg(blocks)} degrees, or design a pulse with a lower peak"
        )
        check_peaks(scanner, f"{what} at {math.degrees(flip):.4g} degrees", mend, b1=b1)
        return
    mend = f"lengthen {field}.duration_ms, or lower {field}.time_bandwidth"
    check_peaks(blocks.hardware, "the excitation", mend, gradient=blocks.select.amplitude, b1=b1)
    if off_raster(blocks.excitation.duration, 2 * blocks.raster):
        mend = f"make it a multiple of {2e6 * blocks.raster:g} us"
        raise FieldError(f"{field}.duration_ms", f"puts the pulse's centre off the raster; {mend}")


def _segments(samples: int, dwell: float, scanner: Hardware) -> tuple[int, int]:
    """The fewest equal segments that hold the samples, and their length. Each begins on the gradient raster."""
    most, raster_ns = scanner.max_adc_segment_samples, round(1e9 * scanner.gradient_raster)
    on_raster = math.lcm(_ADC_MULTIPLE, raster_ns // math.gcd(raster_ns, round(1e9 * dwell)))
    for count in range(1, _MAX_SEGMENTS + 1):
        multiple = _ADC_MULTIPLE if count == 1 else on_raster
        if (length := multiple * math.ceil(samples / count / multiple)) <= most:
            return count, length
    raise FieldError(
        "scanner.max_adc_segment_samples",
        f"cannot hold {samples} samples in {_MAX_SEGMENTS} segments on the raster; raise it, or change the dwell",
    )


def _arms(given: Spiral | OwnArms, dwell: float, raster: float) -> tuple[ComplexArray, int]:
    """k in cycles per pixel, and the sample of its echo."""

    def check_size(arms: int, duration: float) -> None:
        if duration > _MAX_READOUT_S:
            raise FieldError("trajectory", f"an arm takes {1e3 * duration:.0f} ms; use more and shorter arms")
        if arms * duration / min(dwell, raster) > _MAX_READOUT_VALUES:
            raise FieldError("trajectory", f"has over {_MAX_READOUT_VALUES:,} samples; use fewer arms")

    if isinstance(given, Spiral):
        # The length of one arm bounds the memory of all.
        check_size(given.arms, replace(given, arms=1, dwell=1e-4).trajectory().size * 1e-4)
        k = given.trajectory()
    else:
        k = given.k
        check_size(len(k), k.shape[1] * dwell)
    farthest = np.abs(k).max(axis=0)
    if k.shape[1] < 4 or farthest.min() > _CENTRE:
        raise FieldError(
            "trajectory",
            "should have arms of several samples that start at the centre, or all pass it at one time",
        )
    return k, int(farthest.argmin()) if farthest[0] > _CENTRE else 0
