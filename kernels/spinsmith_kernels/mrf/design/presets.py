"""The defaults of a sequence design that depend on its preset."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.base.constants import fat_hz
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.mrf.design.brain import BRAIN_TISSUES
from spinsmith_kernels.mrf.design.organs import PUBLISHED
from spinsmith_kernels.mrf.design.phantom import Tissue
from spinsmith_kernels.mrf.design.playable import Playable, playable
from spinsmith_kernels.mrf.design.problem import SequenceProblem, milliseconds
from spinsmith_kernels.mrf.scan.protocol import ScanProtocol
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES, MIN_PULSES, standard_schedule
from spinsmith_kernels.mrf.scan.spiral import Spiral, golden_step
from spinsmith_kernels.mrf.tissues import TYPICAL_BOUND_FRACTION

_NOISE_SD, _T2_WEIGHT = 0.05, 85.0
"""The noise of one arm's image in the trial scan, and a weight under which a relative error in T2 counts about four
times as much as one in T1."""
_T2_WEIGHT_WITH_POOL = 45.0
"""An unknown bound fraction doubles the noise in T1 and adds far less to T2's, so T1 needs more of the scan."""
_ALIASING_WEIGHTS = 0.8, 0.2
"""The default reconstruction removes most aliasing. More of it counts in T1, or a design reads T1 from a few arms
just after the inversion, and its edges blur. benchmarks/sequence_closed_loop.py compares other choices."""
_ALIASING_WEIGHTS_WITH_B1, _FLIP_STEP_WITH_B1, _T2_WEIGHT_WITH_B1 = (0.7, 0.3), math.radians(2.5), 25.0
"""An unknown B1 doubles the noise in T2. With the usual weights, a design would tell B1 by sudden flips, which few
arms see."""
_B1_RANGE = 0.8, 1.2
"""Across a head at 3 T."""
_TISSUE_FACTORS = [(0.45, 0.75), (1.2, 3.0)]
"""With white and grey matter, these span fat, liver, muscle, blood and most lesions."""
_MAX_FLIP_DEG, _B1_SHARE = 114.0, 0.92
"""Beyond 2 radians the signal model cuts the pulse up, and a design takes five times as long. Some of the peak B1 is
kept for a patient who loads the coil more."""
_B1_RMS_UT = 2.0
"""A body at 3 T reaches the SAR of the normal operating mode near this, and a head at 3.2."""
_B1_RMS_ROOM = 1.4
"""The default limit is at least this factor above the RMS B1 of the preparations, which leaves as much power again for
the flips."""
_FLUID_T2 = 0.25
"""In seconds. Only blood and other fluids have a longer T2."""
_LONGEST_TR_MS = 100.0
_FILLED = 0.82
"""The share of the time that pulses at the shortest TR fill, if longer TRs or designed delays can use the rest."""
_FAT_TURNS, _LONGEST_TE_STEP = 0.25, 1.2e-3
"""Fat turns so far between the two echo times. Half a turn would halve the noise's variance where there is fat, but
lengthen every TR twice as much. Under 1.5 T the step is cut short, as fat there hardly blurs."""
_VISITS_FOR_FAT = 7
"""How often each arm must be played before a design separates fat. With fewer visits, the solver's further coefficients
for fat let in more aliasing than the fat would cause."""
_VOLUME_TR, _VOLUME_FLIPS_DEG = 12e-3, (10.0, 75.0)
"""As research groups scan. At the shortest TR and with any flips, a head's lesions keep a fifth of their contrast."""
_EVALUATIONS = {"maps": 2000, "precision": 10_000}
"""On the signal model: about 50 and 15 CPU seconds of search."""
_EVALUATIONS_PER_MEMBER = {"maps": 2000, "precision": 10_000, "paper": 10_000}
"""The budget of each descent in a search with a `population`. It takes a minute or two with a worker for each, which is
long beside the job's start and its report."""
_READOUT_SHARE = 0.9
"""The share of a weak scanner's limits that its spiral is planned for, since the played spiral overshoots a little."""
_LONGEST_DEFAULT = 2400
"""The most pulses with which a duration is filled. A longer scan is better made of repeated shots, and the time to
design it grows with its pulses."""
DIRECTIONS_DEG = 0.0, 45.0, 90.0, 135.0
"""Of the object's phase, which may run in any."""


def with_preset(problem: SequenceProblem, stated: Collection[str]) -> SequenceProblem:
    """The problem with its preset's value in each field that is not `stated`."""

    def unless_stated(**defaults: Any) -> SequenceProblem:
        return _unless(problem, stated, **defaults)

    if problem.preset == "scanner":
        # A volume has too few samples for the further coefficients that B1 and fat would take.
        is_volume = _is_volume(problem)
        problem = unless_stated(unknowns=("b1",) * (problem.objective == "maps" and not is_volume))
        limits, t2_weight = playable(problem), _T2_WEIGHT_WITH_POOL if problem.has_pool else _T2_WEIGHT
        t2_weight = _T2_WEIGHT_WITH_B1 if problem.unknowns else t2_weight
        problem = unless_stated(noise_sd=_NOISE_SD, t2_weight=t2_weight, te=limits.te_ms / 1000)
        if problem.objective == "maps":
            robust = {
                "directions_deg": DIRECTIONS_DEG,
                "b1_range": _B1_RANGE,
                "tissue_factors": _TISSUE_FACTORS,
            }
            weights = _ALIASING_WEIGHTS_WITH_B1 if problem.unknowns else _ALIASING_WEIGHTS
            problem = unless_stated(**robust, aliasing_weights=weights, trial=True)
            if problem.unknowns and not problem.start:
                problem = unless_stated(max_flip_step=_FLIP_STEP_WITH_B1)
        least, most = _VOLUME_FLIPS_DEG if is_volume else (0.0, _MAX_FLIP_DEG)
        flip = min(most, math.floor(_B1_SHARE * limits.flip_deg))
        problem = unless_stated(flip_range=(math.radians(min(least, flip)), math.radians(flip)))
        all_else_fixed = not np.ptp([problem.flip_range, problem.phase_range], axis=1).any()
        problem = unless_stated(vary_tr=all_else_fixed or bool(problem.start and np.ptp(problem.start.tr)))
        stepped = _with_times(
            unless_stated(te_step=0.0 if is_volume else _te_step(problem.scanner)), stated, limits
        )
        takes_step = not {"te", "tr_range"} & {*stated} and _suits_te_step(stepped)
        problem = stepped if takes_step else _with_times(problem, stated, limits)
    elif problem.protocol and problem.protocol.beat_pulses:
        problem = unless_stated(pulses=_heartbeat_pulses(problem, problem.protocol))
    if problem.preset == "scanner" and problem.max_relative_rf_power is None:
        problem = unless_stated(max_b1_rms=_b1_rms(problem))
    model = problem.objective if problem.linearised else "paper"
    if problem.method == "auto" and problem.population:
        return unless_stated(evaluations=problem.population * _EVALUATIONS_PER_MEMBER[model])
    return unless_stated(evaluations=_EVALUATIONS.get(model, problem.evaluations))


def _unless(problem: SequenceProblem, stated: Collection[str], **defaults: Any) -> SequenceProblem:
    return replace(problem, **{name: value for name, value in defaults.items() if name not in stated})


def _is_volume(problem: SequenceProblem) -> bool:
    return problem.protocol is not None and problem.protocol.blocks.is_hard


def _with_times(problem: SequenceProblem, stated: Collection[str], limits: Playable) -> SequenceProblem:
    """With the TRs and the number of pulses that suit its echo times and its duration."""
    shortest = limits.tr_ms(milliseconds(problem.te + problem.te_step)) / 1000
    if problem.protocol and problem.protocol.beat_pulses:
        pulses = _heartbeat_pulses(problem, problem.protocol)
        return _unless(problem, stated, tr_range=(shortest, shortest), pulses=pulses)
    shortest = max(shortest, _VOLUME_TR) if _is_volume(problem) and not problem.start else shortest
    longest = max(_LONGEST_TR_MS / 1000, shortest)
    problem = _unless(problem, stated, tr_range=(shortest, longest if problem.vary_tr else shortest))
    problem = _unless(problem, stated, pulses=_filling_pulses(problem, max(shortest, problem.tr_range[0])))
    return (
        problem
        if problem.vary_tr
        else _unless(problem, stated, tr_range=(_one_tr(problem, shortest, longest),) * 2)
    )


def head_tissues() -> tuple[Tissue, ...]:
    """Fluid aliases into the other tissues, but its own errors do not count: they are large under any schedule."""
    pairs = zip(BRAIN_TISSUES, PUBLISHED["brain", 3.0], strict=False)
    living = (replace(tissue, bound_fraction=known.bound_fraction) for tissue, known in pairs)
    return (*living, replace(BRAIN_TISSUES[2], weight=0.0))


def usual_bound_fraction(t2: float, fraction: float = TYPICAL_BOUND_FRACTION) -> float:
    """That of a tissue of which only the times are known: fluids have no pool."""
    return fraction if t2 < _FLUID_T2 else 0.0


def _b1_rms(problem: SequenceProblem) -> float:
    """The usual limit, unless the user's own preparations and flips leave no room under it."""
    assert problem.protocol is not None
    least = problem.constant(problem.flip_range[0], problem.tr_range[0])
    needed = problem.protocol.timeline(least).rms_hz / problem.scanner.gamma
    return max(_B1_RMS_UT, math.ceil(1e7 * _B1_RMS_ROOM * needed) / 10) / 1e6


def scanner_spiral(scanner: Hardware, arms: int = Spiral.arms) -> Spiral:
    """A spiral for a scanner. Arms in turn would leave a short lobe of the schedule with one wedge of k-space."""
    gradient = max(min(Spiral.max_gradient, _READOUT_SHARE * scanner.max_gradient), 5e-3)
    slew = max(min(Spiral.max_slew, _READOUT_SHARE * scanner.max_slew), 10.0)
    return Spiral(arms=arms, max_gradient=gradient, max_slew=slew, arm_step=golden_step(arms))


def opening_delay(protocol: ScanProtocol) -> float:
    """An inversion that nobody asked for keeps its shortest delay, and is not designed."""
    return milliseconds(float(protocol.timings[0, 0])) / 1e3


def _heartbeat_pulses(problem: SequenceProblem, protocol: ScanProtocol) -> int:
    """Whole beats: as many as the duration holds, or else as many as the preparations or the usual length ask for."""
    each, plays = protocol.beat_pulses, protocol.shots + protocol.dummies
    if problem.max_duration:
        beats = math.floor(min(problem.max_duration / plays / protocol.beat_period, MAX_PULSES))
    else:
        beats = 1 + max((p.before for p in protocol.preparations), default=0) // each
        beats = beats if beats > 1 else math.ceil(problem.pulses / each)
    return each * max(min(beats, MAX_PULSES // each), math.ceil(MIN_PULSES / each))


def _te_step(scanner: Hardware) -> float:
    step = min(_FAT_TURNS / -fat_hz(scanner.field_strength, scanner.gamma), _LONGEST_TE_STEP)
    return milliseconds(max(round(step / scanner.gradient_raster), 1) * scanner.gradient_raster) / 1e3


def _suits_te_step(problem: SequenceProblem) -> bool:
    """Whether a scan has use for two echo times, and room for the longer TRs that they take."""
    protocol, least = problem.protocol, problem.constant(0.0, problem.tr_range[0])
    if not (protocol and problem.is_living) or problem.vary_tr or problem.start:
        return False
    if any(each.kind == "fat" for each in protocol.preparations):
        return False
    try:
        protocol.check(least)
    except FieldError:
        return False
    fits = protocol.timeline(least).duration <= (problem.max_duration or math.inf) + 1e-9
    return fits and problem.frames >= _VISITS_FOR_FAT * problem.arm_count


def _train_duration(problem: SequenceProblem) -> float | None:
    """What the TRs of one shot are to fill, if anything."""
    if not problem.max_duration or not (protocol := problem.protocol):
        return None
    schedule, plays = standard_schedule(_least_pulses(protocol)), protocol.shots + protocol.dummies
    left = (problem.max_duration - protocol.timeline(schedule).duration) / plays + schedule.duration
    if problem.tr_range[1] > problem.tr_range[0] / _FILLED:
        return _FILLED * left
    if problem.vary_tr:
        return left
    delays = sum(each.is_open for each in protocol.preparations) * problem.delay_range[1]
    echoes = sum(each.kind == "t2" and not each.echo_time for each in protocol.preparations)
    return max(_FILLED * left, left - (delays + echoes * problem.echo_time_range[1]) / 2)


def _least_pulses(protocol: ScanProtocol) -> int:
    return max(MIN_PULSES, *(p.before + 1 for p in protocol.preparations), 0)


def _filling_pulses(problem: SequenceProblem, tr: float) -> int:
    if (duration := _train_duration(problem)) is None or not problem.protocol:
        return problem.pulses
    least = _least_pulses(problem.protocol)
    return int(
        np.clip(duration / (tr + problem.protocol.time_per_pulse), least, max(least, _LONGEST_DEFAULT))
    )


def _one_tr(problem: SequenceProblem, shortest: float, longest: float) -> float:
    """That of the start, or the one that fills the duration.

    Where TRs differ, echoes that have lived through different ones meet out of phase off resonance. A design that is
    free to vary them gains nothing on resonance, and can read T2 a quarter too low at 30 Hz.
    """
    assert problem.protocol is not None
    filling = (_train_duration(problem) or 0) / problem.pulses - problem.protocol.time_per_pulse
    tr = float(problem.start.tr.mean()) if problem.start else filling
    raster = problem.scanner.gradient_raster
    return milliseconds(math.floor(min(max(tr, shortest), longest) / raster + 1e-6) * raster) / 1000
