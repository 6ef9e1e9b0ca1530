"""The defaults of a sequence design that depend on its preset. Resolving a resolved spec changes nothing."""

import math
from typing import Any, TypeVar

import numpy as np

from spinsmith_kernels.mrf import standard_schedule
from spinsmith_kernels.mrf.sampling.spiral import golden_step
from spinsmith_workers.framework.spec import Section
from spinsmith_workers.kinds.mrf.design.fields import DesignFields, RobustSpec
from spinsmith_workers.kinds.mrf.design.playable import playable
from spinsmith_workers.kinds.mrf.sections.model import ModelSpec
from spinsmith_workers.kinds.mrf.sections.phantom import brain_tissues
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, opening
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES, MIN_PULSES
from spinsmith_workers.sections.scanner import READOUT_GRADIENT_MT_PER_M, READOUT_SLEW_T_PER_M_PER_S

SectionT = TypeVar("SectionT", bound=Section)
FieldsT = TypeVar("FieldsT", bound=DesignFields)

_NOISE_SD, _T2_WEIGHT = 0.05, 85.0
"""One arm's image at the closed loop's noise, and a weight that counts a relative error in T2 about four times."""
_ALIASING_WEIGHTS = 0.8, 0.2
"""The default reconstruction removes most aliasing. More of it counts in T1, or a design reads T1 from a few arms
just after the inversion, and its edges blur. benchmarks/sequence_closed_loop.py compares other choices."""
_WITH_B1 = {"aliasing_weights": (0.7, 0.3), "max_flip_step_deg": 2.5}
_T2_WEIGHT_WITH_B1 = 25.0
"""An unknown B1 doubles the noise in T2. With the usual weights, a design would tell B1 by sudden flips, which few
arms see."""
_B1_RANGE = 0.8, 1.2
"""Across a head at 3 T."""
_TISSUE_FACTORS = [(0.45, 0.75), (1.2, 3.0)]
"""With white and grey matter, these span fat, liver, muscle, blood and most lesions."""
_MAX_FLIP_DEG, _B1_SHARE = 114.0, 0.92
"""Beyond 2 radians the signal model cuts the pulse up, and a design takes five times as long. Some of the peak B1 is
kept for a patient who loads the coil more."""
_LONGEST_TR_MS = 100.0
_FILLED = 0.82
"""Of the time, by pulses at the shortest TR. The rest goes to pauses, which serve better than pulses of no flip."""
_EVALUATIONS = {"maps": 2000, "precision": 10_000}
"""On the signal model: about 50 and 15 CPU seconds of search."""
_EVALUATIONS_PER_MEMBER = {"maps": 2000, "precision": 10_000, "paper": 10_000}
"""Of a wide search: a minute or two with a worker for each, beside which its start and its report are short."""
_READOUT_SHARE = 0.9
"""Of a weak scanner's limits, since the played spiral overshoots the planned one a little."""
_LONGEST_DEFAULT = 2400
"""Pulses. A longer scan is better made of repeated shots, and takes as much longer to design."""


def resolved(spec: FieldsT) -> FieldsT:
    """The spec with every default filled in."""
    preset = spec.preset or ("paper" if "model" in spec.model_fields_set else "scanner")
    spec = spec.model_copy(update={"preset": preset})
    if spec.start is not None:
        spec = _unless_stated(spec, pulses=spec.start.length)
    if preset == "scanner" or spec.protocol:
        spec = spec.model_copy(update={"protocol": _protocol(spec)})
    if preset == "scanner":
        spec = _within_scanner(_for_a_head(spec))
    elif spec.protocol and (pulses := _heartbeat_pulses(spec)):
        spec = _unless_stated(spec, pulses=pulses)
    trial = _unless_none(spec.closed_loop, enabled=preset == "scanner" and spec.objective == "maps")
    search, model = spec.search, spec.objective if spec.linearised else "paper"
    if search.method == "auto" and search.population:
        search = _unless_stated(search, evaluations=search.population * _EVALUATIONS_PER_MEMBER[model])
    elif spec.linearised:
        search = _unless_stated(search, evaluations=_EVALUATIONS[model])
    return spec.model_copy(update={"closed_loop": trial, "search": search})


def _unless_stated(section: SectionT, **defaults: Any) -> SectionT:
    return section.model_copy(update={k: v for k, v in defaults.items() if k not in section.model_fields_set})


def _unless_none(section: SectionT, **defaults: Any) -> SectionT:
    return section.model_copy(update={k: v for k, v in defaults.items() if getattr(section, k) is None})


def _protocol(spec: DesignFields) -> ProtocolSpec:
    """The opening inversion that nobody asked for keeps its shortest delay, and is not designed."""
    stated, preparations = spec.protocol or ProtocolSpec(), opening(spec.model.initial_mz)
    if stated.preparations is None and preparations:
        delay = stated.filled(preparations).build(spec.scanner).timings[0, 0]
        preparations = [preparations[0].model_copy(update={"delay_ms": round(1e3 * float(delay), 9)})]
    return stated.filled(preparations)


def _for_a_head(spec: FieldsT) -> FieldsT:
    """Fluid aliases into the other tissues, but its own errors do not count: they are large under any schedule."""
    tissues = [t.model_copy(update={"weight": 0.0}) if t.name == "csf" else t for t in brain_tissues()]
    model = spec.model.model_copy(update={"phantom": _unless_stated(spec.model.phantom, tissues=tissues)})
    model = _unless_stated(
        _with_scanners_spiral(model, spec),
        noise_sd=_NOISE_SD,
        t2_weight=_T2_WEIGHT_WITH_B1 if spec.unknowns else _T2_WEIGHT,
    )
    spec = spec.model_copy(update={"model": model})
    if spec.objective == "precision":
        return spec
    robust = _unless_none(spec.robust or RobustSpec(), b1_range=_B1_RANGE, tissue_factors=_TISSUE_FACTORS)
    return _unless_none(
        spec.model_copy(update={"robust": robust}),
        **(_WITH_B1 if spec.unknowns else {"aliasing_weights": _ALIASING_WEIGHTS}),
    )


def _with_scanners_spiral(model: ModelSpec, spec: DesignFields) -> ModelSpec:
    """Arms in turn would leave a short lobe of the schedule with one wedge of k-space."""
    if (spiral := model.trajectory.spiral) is None:
        return model
    gradient, slew = spec.scanner.max_gradient_mt_per_m, spec.scanner.max_slew_t_per_m_per_s
    spiral = _unless_stated(
        spiral,
        arm_step=golden_step(spiral.arms),
        max_gradient_mt_per_m=max(min(READOUT_GRADIENT_MT_PER_M, _READOUT_SHARE * gradient), 5.0),
        max_slew_t_per_m_per_s=max(min(READOUT_SLEW_T_PER_M_PER_S, _READOUT_SHARE * slew), 10.0),
    )
    return model.model_copy(update={"trajectory": model.trajectory.model_copy(update={"spiral": spiral})})


def _within_scanner(spec: FieldsT) -> FieldsT:
    limits, start = playable(spec), spec.start
    te_ms = float(start.te_ms.values[0]) if start and start.te_ms else limits.te_ms
    model = _unless_stated(spec.model, te_ms=te_ms)
    shortest = limits.tr_ms(model.te_ms)
    longest = shortest if spec.protocol and spec.protocol.heartbeat else max(_LONGEST_TR_MS, shortest)
    flip = 0.0, min(_MAX_FLIP_DEG, float(math.floor(_B1_SHARE * limits.flip_deg)))
    spec = _unless_stated(
        spec.model_copy(update={"model": model}), tr_range_ms=(shortest, longest), flip_range_deg=flip
    )
    pulses = _heartbeat_pulses(spec) or _filling_pulses(spec, max(shortest, spec.tr_range_ms[0]) / 1e3)
    return _unless_stated(spec, pulses=pulses) if pulses else spec


def _heartbeat_pulses(spec: DesignFields) -> int | None:
    """Whole beats: as many as the duration holds, or else as many as the preparations or the usual length ask for."""
    if not spec.protocol or not (heartbeat := spec.protocol.heartbeat):
        return None
    built = spec.protocol.build(spec.scanner)
    if spec.max_duration_s:
        beats = math.floor(
            min(spec.max_duration_s / (built.shots + built.dummies) / built.beat_period, MAX_PULSES)
        )
    else:
        beats = 1 + max((p.before for p in built.preparations), default=0) // heartbeat.pulses
        beats = beats if beats > 1 else math.ceil(spec.pulses / heartbeat.pulses)
    return heartbeat.pulses * max(
        min(beats, MAX_PULSES // heartbeat.pulses), math.ceil(MIN_PULSES / heartbeat.pulses)
    )


def _filling_pulses(spec: DesignFields, tr: float) -> int | None:
    if not spec.max_duration_s or not spec.protocol:
        return None
    built = spec.protocol.build(spec.scanner)
    least = max(MIN_PULSES, *(p.before + 1 for p in built.preparations), 0)
    schedule, plays = standard_schedule(least), built.shots + built.dummies
    left = (spec.max_duration_s - built.timeline(schedule).duration) / plays + schedule.duration
    share = _FILLED if spec.tr_range_ms[1] > 1e3 * tr / _FILLED else 1.0
    return int(np.clip(share * left / tr, least, max(least, _LONGEST_DEFAULT)))
