"""The defaults of a pulse's spec that depend on its other fields, and the checks across fields.

A completed spec is valid, and completing it again changes nothing.
"""

import math
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import model_validator

from spinsmith_kernels.pulse.analysis.assessment import waveform_checks
from spinsmith_kernels.pulse.design import multistart
from spinsmith_kernels.pulse.design.smooth.starts import DEFAULT_STARTS
from spinsmith_kernels.pulse.initial.conventional import MAX_ROOTS, lattice_spacing_m, taps_of
from spinsmith_kernels.pulse.problem import (
    MAX_DURATION_S,
    MAX_SAMPLES,
    MIN_SAMPLES,
    POINTS_PER_FLANK,
    rough_duration_s,
)
from spinsmith_kernels.pulse.safeguards import default_flip_error
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.pulse import released
from spinsmith_workers.kinds.pulse.sections.own_pulse import check_time_step
from spinsmith_workers.kinds.pulse.sections.pair import EchoTrainSpec, RefocusingSpec
from spinsmith_workers.kinds.pulse.sections.safeguards import BodyLimits
from spinsmith_workers.kinds.pulse.sections.spec import PulseFields
from spinsmith_workers.kinds.pulse.sections.units import (
    given,
    in_spec_units,
    limits_of,
    problem_of,
    target_of,
)
from spinsmith_workers.sections.scanner import following_scanner

_COMFORTABLE_SAMPLES = 1600
"""With more, a search takes minutes, so a longer pulse gets a longer time step."""
_MAX_FLANKS, _MAX_WORK, _MAX_ROWS = 1500, 3e7, 3e6
"""Beyond these, a search would take hours."""
_SMOOTH_SPAN = {"excitation": 2.05, "refocusing": 1.8, "inversion": 1.8}
"""What a smooth design's strongest gradient would cover of k-space, over Kaiser's estimate, at the least."""
_WIDER_REFOCUSING, _CLEAR_SHARE = 1.2, 0.8
"""A wider refocusing pulse keeps more of the excited slice, and saturates more of its neighbours. Its flanks fill at
most this share of the distance between two slices."""
_FINEST_STEPS = 10
"""Of the RF, in a step of the gradient raster."""

Fields = TypeVar("Fields", bound=PulseFields)


class PulseSpec(PulseFields):
    """A slice-selective or multiband RF pulse, designed together with its gradient."""

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        spec = _fill(following_scanner(released.with_preset(self)), preset="scanner")
        return _refocusing(_completed(_pair(spec)))


def _completed(spec: Fields) -> Fields:
    for step in _slices, _regions, _purpose, _safeguards, _gradient, _time_grid, _search:
        spec = step(spec)
    return spec


def _fill(spec: Fields, **defaults: object) -> Fields:
    return spec.model_copy(update={k: value for k, value in defaults.items() if getattr(spec, k) is None})


def _pair(spec: Fields) -> Fields:
    if spec.refocusing is None and spec.echo_train is None:
        return spec
    if "pulse_type" in spec.model_fields_set and spec.pulse_type != "excitation":
        mend = "remove it, and state the refocusing pulse's angle and duration under refocusing"
        raise FieldError(
            "pulse_type", f"is {spec.pulse_type}, but a pair's own fields are its excitation's; {mend}"
        )
    if spec.preset != "scanner":
        raise FieldError("preset", "is paper, which designs single pulses; for a pair, set it to scanner")
    if spec.max_phase_error_rad is None:
        raise FieldError("max_phase_error_rad", "is null, but an echo needs a flat phase; remove it")
    sections = {
        "refocusing": spec.refocusing or RefocusingSpec(),
        "echo_train": (spec.echo_train or EchoTrainSpec()).completed(),
    }
    return spec.model_copy(update=sections | {"pulse_type": "excitation"})


def _refocusing(spec: Fields) -> Fields:
    if spec.refocusing is None:
        return spec
    gap = np.diff(np.sort(given(spec.slice_centres_mm))).min(initial=math.inf)
    wider = min(_WIDER_REFOCUSING, max(_CLEAR_SHARE * gap / (2 * given(spec.out_of_slice_distance_mm)), 1.0))
    own = spec.refocusing
    filled = {
        "slice_thickness_mm": own.slice_thickness_mm or min(round(wider * spec.slice_thickness_mm, 6), 300.0),
        "max_duration_ms": own.max_duration_ms or spec.max_duration_ms,
    }
    spec = spec.model_copy(update={"refocusing": own.model_copy(update=filled)})
    try:
        other = refocusing_spec(spec)
    except FieldError as error:
        field = (
            "max_duration_ms" if error.field in ("max_duration_ms", "dt_s", "n_t") else "slice_thickness_mm"
        )
        raise FieldError(
            f"refocusing.{field}", f"gives a pulse whose {error.field} is wrong: {error}"
        ) from None
    if spec.objective == "power" and (spacing := given(spec.echo_train).spacing_ms):
        filling = sum(1e3 * given(each.n_t) * given(each.dt_s) for each in (spec, other))
        if spacing <= filling:
            mend = "allow a few milliseconds more for the gradients, or remove it to get the shortest"
            raise FieldError(
                "echo_train.spacing_ms", f"is {spacing:g}, but the two pulses take {filling:g}; {mend}"
            )
    return spec


def refocusing_spec(spec: Fields) -> Fields:
    """The completed spec of a pair's refocusing pulse alone, from that of the pair."""
    own, guards = given(spec.refocusing), given(spec.safeguards)
    scale = given(own.slice_thickness_mm) / spec.slice_thickness_mm
    widths = "in_slice_half_width_mm", "out_of_slice_distance_mm", "min_slice_width_mm", "max_slice_width_mm"
    changes: dict[str, Any] = dict(own) | {
        name: (value := getattr(spec, name)) and scale * value for name in widths
    }
    reach = max(map(abs, given(spec.slice_centres_mm))) + changes["out_of_slice_distance_mm"]
    usual = default_flip_error(math.radians(own.flip_deg))
    limits = {
        "max_flip_error": guards.max_flip_error and max(guards.max_flip_error, usual * (own.flip_deg == 180)),
        "half_body_mm": max(given(guards.half_body_mm), reach),
    }
    changes |= dict.fromkeys(["refocusing", "echo_train", "start_pulse", "n_z", "n_t"]) | {
        "pulse_type": "refocusing",
        "half_fov_mm": max(given(spec.half_fov_mm), reach),
        "dt_s": spec.dt_s if own.max_duration_ms == spec.max_duration_ms else None,
        "fixed_gradient": spec.fixed_gradient and not spec.start_pulse,
        "safeguards": guards.model_copy(update=limits),
    }
    return _completed(spec.model_copy(update=changes))


def _slices(spec: Fields) -> Fields:
    centres = spec.slice_centres_mm
    if centres is None or (spec.slice_count, spec.slice_spacing_mm, spec.slice_offset_mm) != (None,) * 3:
        count = spec.slice_count or len(centres or range(3))
        spacing = spec.slice_spacing_mm or 10 * spec.slice_thickness_mm
        even = ((np.arange(count) - (count - 1) / 2) * spacing + (spec.slice_offset_mm or 0.0)).tolist()
        if centres is None and max(map(abs, even)) > 500:
            raise FieldError("slice_spacing_mm", "puts a slice more than 500 mm from the centre; reduce it")
        counted_only = spec.slice_spacing_mm is None and spec.slice_offset_mm is None
        if centres and (len(centres) != count or not (counted_only or np.allclose(sorted(centres), even))):
            raise FieldError(
                "slice_centres_mm", "disagrees with the count, spacing or offset; give one or the other"
            )
        spec = _fill(spec, slice_centres_mm=even)
    return spec


def _regions(spec: Fields) -> Fields:
    thickness, centres = spec.slice_thickness_mm, np.sort(given(spec.slice_centres_mm))
    beyond = spec.out_of_slice_distance_mm
    spec = _fill(
        spec, in_slice_half_width_mm=thickness / 4 if beyond is None else max(thickness - beyond, 0.0)
    )
    inner = given(spec.in_slice_half_width_mm)
    spec = _fill(spec, out_of_slice_distance_mm=thickness - inner)
    outer = given(spec.out_of_slice_distance_mm)
    if inner >= outer:
        field = (
            "in_slice_half_width_mm"
            if beyond is None or inner > thickness / 2
            else "out_of_slice_distance_mm"
        )
        mend = "a profile needs a flank, so make the first under half the thickness and the second over it"
        raise FieldError(field, f"the slice ends at {inner:g} mm and the outside begins at {outer:g}; {mend}")
    gap = float(np.diff(centres).min()) if centres.size > 1 else 10 * max(thickness, outer)
    if gap <= 2 * outer:
        field = "slice_spacing_mm" if spec.slice_spacing_mm else "slice_centres_mm"
        raise FieldError(
            field, f"two slices are {gap:g} mm apart and merge; keep them over {2 * outer:g} mm apart"
        )
    furthest = float(np.abs(centres).max())
    spec = _fill(spec, half_fov_mm=min(round(furthest + max(gap / 2, 1.5 * outer), 6), 1000.0))
    half_fov = given(spec.half_fov_mm)
    if half_fov < furthest + outer:
        raise FieldError(
            "half_fov_mm", f"is {half_fov:g} and cuts a slice off; give at least {furthest + outer:g}"
        )
    flank = min(outer - inner, thickness)
    if half_fov + spec.guard_mm > _MAX_FLANKS / 2 * flank:
        field = "guard_mm" if half_fov <= _MAX_FLANKS / 2 * flank else "half_fov_mm"
        fault = f"field of view and guard span over {_MAX_FLANKS} times the slices' flank of {flank:g} mm"
        raise FieldError(field, f"{fault}; narrow them, or widen the flank")
    spec = _fill(spec, n_z=2 * math.ceil(half_fov * POINTS_PER_FLANK / flank - 1e-6) + 1)
    least, most = spec.min_slice_width_mm, spec.max_slice_width_mm
    if least and least >= min(2 * outer, most or math.inf):
        raise FieldError(
            "min_slice_width_mm", f"is {least:g}; keep it under {min(2 * outer, most or math.inf):g}"
        )
    if most and most <= 2 * inner:
        raise FieldError("max_slice_width_mm", f"is {most:g}; keep it over the in-slice width, {2 * inner:g}")
    return spec


def _purpose(spec: Fields) -> Fields:
    spec = _fill(spec, flip_deg=90.0 if spec.pulse_type == "excitation" else 180.0)
    if spec.pulse_type == "excitation" and given(spec.flip_deg) > 175:
        raise FieldError("flip_deg", "leaves no transverse signal; give at most 175, or pulse_type inversion")
    if spec.pulse_type == "inversion":
        if "max_phase_error_rad" in spec.model_fields_set and spec.max_phase_error_rad is not None:
            raise FieldError("max_phase_error_rad", "means nothing for an inversion; remove it")
        spec = spec.model_copy(update={"max_phase_error_rad": None})
        if target_of(spec).error_scale <= 2 * max(spec.max_in_slice_error, spec.max_out_of_slice_error):
            raise FieldError("flip_deg", "changes Mz by little more than the errors; raise it, or lower them")
    return spec


def _safeguards(spec: Fields) -> Fields:
    if spec.preset == "scanner":
        return spec.model_copy(
            update={"safeguards": (spec.safeguards or BodyLimits()).resolved(target_of(spec))}
        )
    if spec.safeguards:
        raise FieldError("safeguards", "belong to the preset scanner; add preset: scanner, or remove them")
    return spec


def _gradient(spec: Fields) -> Fields:
    high, own = spec.max_gradient_mt_per_m, spec.start_pulse
    if own and (own.rf_ut.values.size > MAX_SAMPLES or not own.gradient_mt_per_m.values.any()):
        raise FieldError(
            "start_pulse", f"needs a gradient and at most {MAX_SAMPLES} samples; give such a pulse, or none"
        )
    ends = tuple(own.gradient_mt_per_m.values[[0, -1]].tolist()) if own else 0.0
    spec = _fill(spec, min_gradient_mt_per_m=-high, boundary_gradient_mt_per_m=ends)
    low = given(spec.min_gradient_mt_per_m)
    if low >= high:
        raise FieldError("min_gradient_mt_per_m", f"is {low:g}; keep it under the maximum, {high:g}")
    for end in np.atleast_1d(given(spec.boundary_gradient_mt_per_m)):
        if not low <= end <= high:
            raise FieldError(
                "boundary_gradient_mt_per_m", f"is {end:g}; keep it between {low:g} and {high:g}"
            )
    return spec


def _alias_free(spec: PulseFields, dt_s: float, duration_s: float) -> float:
    """The longest step up to `dt_s` at which held RF puts no copy of a slice into the body, if the rasters have one."""
    target, raster, rf_steps = target_of(spec), 1e-6 * spec.gradient_raster_us, spec.scanner.rf_steps
    slope = target.alias_free_slope(1e-3 * given(given(spec.safeguards).half_body_mm))
    longest = duration_s * slope / (_SMOOTH_SPAN[spec.pulse_type] * target.k_span_rad_per_m)
    steps = [count * raster for count in range(round(dt_s / raster), 0, -1)]
    steps += [raster / count for count in range(2, _FINEST_STEPS + 1) if rf_steps % count == 0]
    most = min(spec.max_samples, 2 * _COMFORTABLE_SAMPLES)
    steps = [step for step in steps if duration_s / step <= most] or [dt_s]
    return next((step for step in steps if step <= longest), steps[-1])


def _time_grid(spec: Fields) -> Fields:
    raster, limits = 1e-6 * spec.gradient_raster_us, limits_of(spec)
    rough_s = rough_duration_s(target_of(spec), limits, 1e6 * spec.gamma_rad_per_s_per_ut)
    guards = spec.safeguards.in_si() if spec.safeguards else None
    # A constant gradient takes over twice as long as a varying one to keep under the same peak.
    slab = spec.objective == "power" and target_of(spec).keeps_its_edges(guards)
    wanted_s = min(limits.max_duration_s, (5 if slab else 2) * rough_s, MAX_DURATION_S)
    if spec.objective == "power" and spec.max_duration_ms:
        wanted_s = limits.max_duration_s
    if spec.start_pulse:
        own = spec.start_pulse.pulse()
        wanted_s = min(own.duration_s, limits.max_duration_s)
        if spec.n_t in (None, own.samples):
            spec = _fill(spec, dt_s=own.dt_s)
    if spec.n_t and spec.objective == "power":
        multiple = math.floor(wanted_s / spec.n_t / raster + 1e-6)
    else:
        most = min(spec.n_t or MAX_SAMPLES, spec.max_samples, _COMFORTABLE_SAMPLES * max(1e-5 / raster, 1))
        multiple = math.ceil(wanted_s / most / raster - 1e-6)
    dt_s = min(max(multiple, 1), 5e-4 // raster) * raster
    if spec.safeguards and not spec.n_t and wanted_s >= MIN_SAMPLES * dt_s:
        dt_s = _alias_free(spec, dt_s, wanted_s if spec.objective == "power" else min(wanted_s, rough_s))
    spec = _fill(spec, dt_s=float(f"{dt_s:.12g}"))
    dt_s = given(spec.dt_s)
    check_time_step("dt_s", dt_s)
    if limits.max_duration_s < MIN_SAMPLES * dt_s * (1 - 1e-9):
        raise FieldError(
            "max_duration_ms", f"is under {MIN_SAMPLES} samples; give milliseconds, or a smaller dt_s"
        )
    if spec.objective == "power":
        spec = _fill(
            spec, n_t=min(max(math.floor(wanted_s / dt_s + 1e-6), MIN_SAMPLES), spec.max_samples, MAX_SAMPLES)
        )
        samples = given(spec.n_t)
        if samples * dt_s > limits.max_duration_s * (1 + 1e-10):
            fault = (
                f"{samples} samples of {dt_s:g} s last {samples * dt_s * 1e3:.8g} ms, over max_duration_ms"
            )
            raise FieldError("n_t", f"{fault}; leave one of the three out")
        if samples > spec.max_samples:
            raise FieldError("n_t", f"is over max_samples, {spec.max_samples}; lower it")
    return spec


def _search(spec: Fields) -> Fields:
    problem = problem_of(spec)
    target, count = problem.target, len(problem.conditions)
    if problem.work > _MAX_WORK or count * target.grid_points * target.refinement > _MAX_ROWS:
        field = "robustness" if count > 1 else "dt_s"
        fault = f"{problem.samples} samples, {target.grid_points} points and {count} conditions take hours"
        raise FieldError(
            field, f"{fault}; use a longer time step, a smaller field of view or narrower ranges"
        )
    first, last = problem.limits.end_gradients_t_per_m
    if abs(last - first) > problem.limits.max_slew_t_per_m_per_s * problem.dt_s * (problem.samples - 1):
        raise FieldError(
            "boundary_gradient_mt_per_m", "differ by more than the slew allows; bring them closer"
        )
    if spec.objective == "duration" and spec.solver != "augmented-lagrangian":
        raise FieldError("solver", "minimises power only; remove it, or set objective to power")
    if spec.objective == "duration" and spec.fixed_gradient:
        raise FieldError("fixed_gradient", "fixes the duration too; remove it, or set objective to power")
    if spec.generations and spec.solver != "augmented-lagrangian":
        raise FieldError("generations", "belongs to the solver augmented-lagrangian; remove one of the two")
    if spec.start in ("pins", "multipins") and lattice_spacing_m(target) is None:
        raise FieldError("start", "needs two or more evenly spaced slices; choose auto or verse")
    if spec.start == "root-flipped" and taps_of(target, 1.4) > MAX_ROOTS:
        raise FieldError(
            "start", "has too many roots to flip for such thin, distant slices; choose superposition"
        )
    if spec.start_pulse:
        _own_start(spec)
    if spec.safeguards:
        return _fill(spec, starts=1 if spec.start_pulse else DEFAULT_STARTS, generations=0)
    generations = multistart.default_generations(problem) if spec.solver == "augmented-lagrangian" else 0
    spec = _fill(spec, starts=1 if spec.start_pulse else multistart.default_starts(problem, spec.solver))
    return _fill(spec, generations=generations)


def _own_start(spec: PulseFields) -> None:
    if spec.start != "auto":
        raise FieldError("start", "names a family, but there is a start_pulse; remove one of the two")
    if spec.starts not in (None, 1):
        raise FieldError("starts", "can only be 1 with a start_pulse; remove it, or raise generations")
    if not spec.fixed_gradient:
        return
    problem, own = problem_of(spec), given(spec.start_pulse).pulse()
    if (own.samples, own.dt_s) != (problem.samples, problem.dt_s):
        raise FieldError(
            "fixed_gradient", "needs the start's own time grid; remove n_t, dt_s or the limit on duration"
        )
    for check in waveform_checks(problem, own):
        if not check.holds and ("gradient" in check.name or check.name == "slew"):
            field, value, limit = in_spec_units(check)
            fault = f"the fixed gradient has a {check.name} of {value:.6g}, against {limit:.6g}"
            raise FieldError(field, f"{fault}; change the limit, or remove fixed_gradient")
