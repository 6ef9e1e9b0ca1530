"""From a design's fields to its problem in SI units, and from the problem's preset back to the fields."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from spinsmith_kernels.base.errors import as_arguments
from spinsmith_kernels.mrf.design.organs import Organ, published
from spinsmith_kernels.mrf.design.presets import (
    head_tissues,
    opening_delay,
    scanner_spiral,
    usual_bound_fraction,
    with_preset,
)
from spinsmith_kernels.mrf.design.problem import SequenceProblem, degrees, milliseconds
from spinsmith_kernels.mrf.design.standard import STANDARD_TE
from spinsmith_kernels.mrf.scan.spiral import Spiral, golden_step
from spinsmith_kernels.mrf.scan.spiral_readout import clear_of_bands
from spinsmith_kernels.mrf.tissues import TYPICAL_BOUND_FRACTION
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.design.fields import DesignFields, RobustSpec
from spinsmith_workers.kinds.mrf.sections.phantom import TissueSpec, brain_tissues
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, opening
from spinsmith_workers.kinds.mrf.sections.volume import for_volume, refuse_hard_pulse

SectionT = TypeVar("SectionT", bound=Section)
FieldsT = TypeVar("FieldsT", bound=DesignFields)
_TISSUE_M0 = 0.8
"""About the density of soft tissue, over water's."""


def problem_of(spec: DesignFields) -> SequenceProblem:
    """The problem with the spec's values as they stand, before any preset."""
    search, robust, phantom = spec.search, spec.robust, spec.built_phantom()
    protocol, duration = spec.protocol.build(spec.scanner) if spec.protocol else None, spec.max_duration_s
    arms = spec.trajectory.build(max(spec.image.shape), spec.field_of_view_mm, spec.dwell_us)
    if spec.cube and isinstance(arms, Spiral):  # The aliasing of a slice stands for that of the volume.
        arms = replace(arms, arms=Spiral.arms, arm_step=golden_step(Spiral.arms))
    if spec.cube and protocol:  # After its dummies, one group stands for all. No rest follows the last.
        protocol, rest = replace(protocol, shots=1), protocol.shot_wait
        duration = duration and (duration + rest) * designed_share(spec) - rest
    return SequenceProblem(
        phantom=phantom,
        arms=arms,
        grid=spec.dictionary.grid(),
        direction_deg=spec.phantom.phase.direction_deg,
        preset=spec.preset or "scanner",
        objective=spec.objective,
        unknowns=tuple(spec.unknowns),
        pool_constants=spec.bound_pool.constants(),
        noise_sd=spec.noise_sd,
        t2_weight=spec.t2_weight,
        magnitude_weight=spec.magnitude_weight,
        aliasing_weights=spec.aliasing_weights,
        scanner=spec.scanner.hardware,
        protocol=protocol,
        initial_mz=spec.initial_mz,
        te=spec.te_ms / 1000,
        te_step=spec.te_step_ms / 1000,
        pulses=spec.pulses,
        max_duration=duration,
        flip_range=_pair(math.radians, spec.flip_range_deg),
        phase_range=_pair(math.radians, spec.phase_range_deg),
        tr_range=_pair(_seconds, spec.tr_range_ms),
        vary_tr=bool(spec.vary_tr),
        delay_range=_pair(_seconds, spec.delay_range_ms),
        echo_time_range=_pair(_seconds, spec.echo_time_range_ms),
        max_flip_step=spec.max_flip_step_deg and math.radians(spec.max_flip_step_deg),
        max_b1_rms=spec.max_b1_rms_ut and spec.max_b1_rms_ut / 1e6,
        max_relative_rf_power=spec.max_relative_rf_power,
        rf_power_reference=spec.rf_power_reference.build(1e3 * STANDARD_TE)
        if spec.rf_power_reference
        else None,
        directions_deg=robust.directions_deg if robust else None,
        other_anatomies=[labels.values for labels in robust.phantoms] if robust else (),
        b1_range=robust.b1_range if robust else None,
        tissue_factors=robust.tissue_factors if robust else None,
        worst=robust is not None and robust.objective == "worst",
        start=spec.start.model_copy(update={"pulses": spec.pulses}).build(spec.te_ms) if spec.start else None,
        **search.model_dump(exclude={"time_limit_s"}),
        time_limit=search.time_limit_s,
        seed=spec.seed,
        trial=bool(spec.closed_loop.enabled),
        trial_coils=spec.closed_loop.coils,
        trial_noise=spec.closed_loop.noise,
    )


def resolved(spec: FieldsT) -> FieldsT:
    """The spec with every default filled in. Resolving it again changes nothing."""
    spec = spec.model_copy(update={"preset": spec.preset or "scanner"})
    if spec.cube:
        spec = _for_volume(spec, spec.cube)
    else:
        refuse_hard_pulse(spec.protocol)
    if start := spec.start:
        spec = _unless_stated(spec, pulses=start.length)
        if start.te_ms and spec.preset == "scanner":
            times = start.te_ms.values
            spec = _unless_stated(spec, te_ms=float(times.min()), te_step_ms=round(float(np.ptp(times)), 9))
    if spec.preset == "scanner" or spec.protocol:
        spec = spec.model_copy(update={"protocol": _protocol(spec)})
    if spec.organ and "tissues" not in spec.model_fields_set:
        spec = spec.model_copy(update={"tissues": _organs_tissues(spec, spec.organ)})
    if spec.preset == "scanner":
        pairs = zip(brain_tissues(head_tissues()), head_tissues(), strict=True)
        usual = [_with_published_pool(spec, tissue, living.bound_fraction) for tissue, living in pairs]
        spec = _unless_stated(_with_scanners_spiral(spec), tissues=usual)
    spec = _with_pools(spec)
    given = problem_of(spec)
    sections = spec, spec.search, spec.robust or RobustSpec()
    stated = {
        as_arguments(name)
        for each in sections
        for name in each.model_fields_set
        if getattr(each, name) is not None
    }
    found = with_preset(given, stated | ({"trial"} if spec.closed_loop.enabled is not None else set()))
    values = {
        "te_ms": milliseconds(found.te),
        "te_step_ms": milliseconds(found.te_step),
        "flip_range_deg": _pair(degrees, found.flip_range),
        "tr_range_ms": _pair(milliseconds, found.tr_range),
        "max_b1_rms_ut": found.max_b1_rms and round(1e6 * found.max_b1_rms, 9),
        "max_flip_step_deg": found.max_flip_step and degrees(found.max_flip_step),
        **{name: getattr(found, name) for name in ("pulses", "noise_sd", "t2_weight", "aliasing_weights")},
        "unknowns": list(found.unknowns),
        "vary_tr": found.vary_tr or None,
    }
    spec = _unless_stated(
        spec, **{name: value for name, value in values.items() if value != getattr(spec, name)}
    )
    if found.directions_deg is not None:
        fields = {"b1_range": found.b1_range, "tissue_factors": found.tissue_factors}
        spec = spec.model_copy(update={"robust": _unless_stated(sections[2], **fields)})
    trial = _unless_stated(spec.closed_loop, enabled=found.trial)
    search = _unless_stated(spec.search, evaluations=found.evaluations)
    return spec.model_copy(update={"closed_loop": trial, "search": search})


def designed_share(spec: DesignFields) -> float:
    """The share of a volume's groups that its design simulates: the dummies and one more. For a slice it is 1."""
    protocol = spec.protocol if spec.cube else None
    return (protocol.dummy_shots + 1) / (protocol.dummy_shots + protocol.shots) if protocol else 1.0


def _for_volume(spec: FieldsT, matrix: tuple[int, ...]) -> FieldsT:
    if spec.preset != "scanner":
        raise FieldError("preset", "should be scanner for a volume; leave it out")
    if spec.closed_loop.enabled:
        raise FieldError(
            "closed_loop.enabled", "simulates a slice, and cannot go with a volume; leave it out"
        )
    no_trial = {"closed_loop": spec.closed_loop.model_copy(update={"enabled": False})}
    return spec.model_copy(update=for_volume(matrix, spec.protocol, spec.trajectory) | no_trial)


def _organs_tissues(spec: DesignFields, organ: Organ) -> list[TissueSpec]:
    tissues = []
    for each in published(organ, spec.scanner.field_strength_t):
        tissue = TissueSpec(
            name=each.name, t1_ms=each.t1_ms, t2_ms=each.t2_ms, m0=_TISSUE_M0, weight=float(each.is_target)
        )
        tissues.append(_with_published_pool(spec, tissue, each.bound_fraction))
    if organ == "brain":  # Its fluid has no weight, but aliases into the other tissues.
        tissues.append(brain_tissues(head_tissues())[2].model_copy(update={"label": None}))
    return tissues


def _with_published_pool(spec: DesignFields, tissue: TissueSpec, fraction: float) -> TissueSpec:
    is_wanted = spec.preset == "scanner" and spec.bound_pool.fraction is None
    return tissue.model_copy(update={"bound_fraction": fraction}) if is_wanted else tissue


def _with_pools(spec: FieldsT) -> FieldsT:
    """With a bound fraction in each tissue, where the design has a pool."""
    if (fraction := spec.bound_pool.fraction) is None and spec.preset != "scanner":
        return spec
    fraction = TYPICAL_BOUND_FRACTION if fraction is None else fraction
    tissues = [
        _unless_stated(t, bound_fraction=usual_bound_fraction(t.t2_ms / 1e3, fraction)) for t in spec.tissues
    ]
    return spec.model_copy(update={"tissues": tissues})


def _pair(convert: Callable[[float], float], pair: tuple[float, float]) -> tuple[float, float]:
    return convert(pair[0]), convert(pair[1])


def _seconds(ms: float) -> float:
    return ms / 1000


def _unless_stated(section: SectionT, **defaults: Any) -> SectionT:
    """A copy with these values in each field that the spec leaves out, or gives as null."""
    is_open = {
        name: name not in section.model_fields_set or getattr(section, name) is None for name in defaults
    }
    return section.model_copy(update={name: value for name, value in defaults.items() if is_open[name]})


def _protocol(spec: DesignFields) -> ProtocolSpec:
    stated, preparations = spec.protocol or ProtocolSpec(), opening(spec.initial_mz)
    if stated.preparations is None and preparations:
        delay = opening_delay(stated.filled(preparations).build(spec.scanner))
        preparations = [preparations[0].model_copy(update={"delay_ms": milliseconds(delay)})]
    return stated.filled(preparations)


def _with_scanners_spiral(spec: FieldsT) -> FieldsT:
    if (spiral := spec.trajectory.spiral) is None:
        return spec
    usual = scanner_spiral(spec.scanner.hardware, spiral.arms)
    spiral = _unless_stated(spiral, arm_step=usual.arm_step, max_slew_t_per_m_per_s=usual.max_slew)
    own = replace(spiral.build(max(spec.image.shape)), max_gradient=usual.max_gradient)
    gradient = clear_of_bands(spec.scanner.hardware, own).max_gradient
    spiral = _unless_stated(spiral, max_gradient_mt_per_m=round(1e3 * gradient, 9))
    return spec.model_copy(update={"trajectory": spec.trajectory.model_copy(update={"spiral": spiral})})
