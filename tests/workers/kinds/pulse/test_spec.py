import math
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import pytest
import yaml

from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_kernels.pulse.safeguards import SAFEGUARDS
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job
from spinsmith_workers.kinds.pulse.assessment.figures import relaxation
from spinsmith_workers.kinds.pulse.sections.units import options_of
from spinsmith_workers.registry import example, migrated_spec

OWN = {"rf_ut": [1.0] * 40, "gradient_mt_per_m": 4.0, "dt_s": 2e-5}


def job_of(**fields):
    return local_job({"kind": "pulse-design"} | fields, Path())


@pytest.mark.parametrize(
    "fields",
    [
        {},
        yaml.safe_load(example("pulse-design")),
        {"objective": "duration", "slice_centres_mm": [31, -12], "robustness": {"b1_scale": [0.9, 1.1]}},
        {"pulse_type": "inversion", "slice_count": 1, "slice_offset_mm": 12, "solver": "lp-newton"},
        {"start_pulse": OWN, "fixed_gradient": True},
        {"safeguards": {"max_ghost": 0.01, "max_leakage": None}, "scanner": {"gradient_raster_us": 6.4}},
        {"half_fov_mm": 50, "max_gradient_mt_per_m": 80, "gamma_rad_per_s_per_ut": 70.8},
        {"start_pulse": OWN, "objective": "duration"},
    ],
)
def test_a_completed_spec_is_the_same_job(fields):
    job = job_of(**fields)
    again = job_of(**job.spec.model_dump(mode="json"))
    assert again.spec.model_dump() == job.spec.model_dump()
    assert again.problem == job.problem


def test_the_preset_is_scanner_unless_the_spec_has_a_field_of_view_or_was_stored_without_one():
    assert job_of().problem.safeguards
    assert job_of(half_fov_mm=50, preset="scanner").problem.safeguards
    assert job_of(half_fov_mm=50).problem.safeguards is None
    assert local_job(migrated_spec({"kind": "pulse-design"}, 1)).problem.safeguards is None


def test_each_safeguard_reaches_the_problem_and_a_stated_one_may_not_relax():
    limits = {f"max_{name}": 0.1 + index / 100 for index, name in enumerate(SAFEGUARDS[1:])}
    guards = job_of(safeguards=limits | {"half_body_mm": 200, "off_resonance_hz": 250}).problem.safeguards
    assert {f"max_{name}": limit for name, limit in guards.limits.items()} == limits | {
        "max_flip_error": 11 / 180
    }
    assert (guards.half_body_m, guards.off_resonance_hz, guards.may_relax) == (0.2, 250, {"flip_error"})
    assert job_of(safeguards={"may_relax": []}).problem.relaxed.safeguards == replace(
        job_of().problem.safeguards, may_relax=frozenset()
    )


def test_a_slab_must_keep_its_edges_unless_an_earlier_release_stored_its_job():
    slab = {"kind": "pulse-design", "slice_centres_mm": [0], "slice_thickness_mm": 20}
    now, thin, then = map(local_job, (slab, slab | {"slice_thickness_mm": 8}, migrated_spec(slab, 2)))
    assert [job.start().phase for job in (now, thin, then)] == ["constant gradient", "smooth", "smooth"]
    assert now.problem.samples > 2 * then.problem.samples
    assert local_job(migrated_spec(slab | {"half_fov_mm": 50}, 2)).problem.safeguards is None


def test_a_safeguard_is_off_where_the_spec_asks_for_its_opposite():
    guards = job_of(max_phase_error_rad=None, min_slice_width_mm=3.3).problem.safeguards
    assert guards.phase_loss is guards.width_error is None


def test_the_scanner_gives_the_limits_and_the_amplifier():
    problem = job_of(scanner={"max_slew_t_per_m_per_s": 90, "amplifier": {"time_constant_us": 70}}).problem
    assert (problem.limits.max_slew_t_per_m_per_s, problem.amplifier) == (
        90,
        Amplifier.first_order(70 * 1e-6),
    )


def test_rf_gets_a_finer_step_where_it_would_put_an_alias_of_the_slice_into_the_body():
    fields = {"slice_thickness_mm": 2, "max_duration_ms": 2}
    assert [job_of(slice_centres_mm=[centre], **fields).spec.dt_s for centre in (0, 60)] == [1e-5, 5e-6]


def test_count_and_spacing_give_the_centres_and_the_field_of_view():
    spec = job_of(slice_count=4, slice_spacing_mm=20, slice_offset_mm=5, slice_thickness_mm=2).spec
    assert spec.slice_centres_mm == [-25, -5, 15, 35]
    assert (spec.half_fov_mm, spec.in_slice_half_width_mm, spec.out_of_slice_distance_mm) == (45, 0.5, 1.5)


@pytest.mark.parametrize(
    ("fields", "samples", "dt_s"),
    [
        ({"max_duration_ms": 6.027}, 602, 1e-5),
        ({"max_duration_ms": 6.02, "gradient_raster_us": 4}, 1505, 4e-6),
        ({"max_duration_ms": 30}, 1500, 2e-5),
        ({"max_duration_ms": 7, "n_t": 200}, 200, 3e-5),
        ({"max_duration_ms": 7, "max_samples": 300}, 233, 3e-5),
        ({"n_t": 500}, 500, 1e-5),
        ({"n_t": 100, "dt_s": 3.3e-5}, 100, 3.3e-5),
        ({"start_pulse": OWN}, 40, 2e-5),
        ({"objective": "duration", "max_duration_ms": 5}, 500, 1e-5),
    ],
)
def test_the_time_grid_is_chosen_on_the_raster(fields, samples, dt_s):
    problem = job_of(preset="paper", **fields).problem
    assert (problem.samples, problem.dt_s) == (samples, dt_s)


def test_conditions_hold_the_corners_and_points_along_each_range():
    ranges = {"b1_scale": [0.9, 1.05], "gradient_delay_us": [-2, 2]}
    found = {(round(c.b1_scale, 9), c.gradient_delay_s) for c in job_of(robustness=ranges).problem.conditions}
    corners = {(scale, delay) for scale in (0.9, 1.05) for delay in (-2e-6, 2e-6)}
    assert found == corners | {(1, 0), (0.9, 0), (0.95, 0), (1.05, 0), (1, -2e-6), (1, 2e-6)}


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"slice_centres_mm": [0, 4]}, "slice_centres_mm"),
        ({"slice_centres_mm": [-0.04, 0, 0.04]}, "slice_centres_mm"),
        ({"slice_centres_mm": [0, 40], "slice_count": 3}, "slice_centres_mm"),
        ({"slice_spacing_mm": 4}, "slice_spacing_mm"),
        ({"slice_count": 30, "slice_spacing_mm": 100}, "slice_spacing_mm"),
        ({"in_slice_half_width_mm": 2}, "in_slice_half_width_mm"),
        ({"in_slice_half_width_mm": 1, "out_of_slice_distance_mm": 1}, "out_of_slice_distance_mm"),
        ({"half_fov_mm": 30}, "half_fov_mm"),
        ({"slice_thickness_mm": 0.1, "half_fov_mm": 500}, "half_fov_mm"),
        ({"min_slice_width_mm": 3.1, "max_slice_width_mm": 2.9}, "min_slice_width_mm"),
        ({"max_slice_width_mm": 1}, "max_slice_width_mm"),
        ({"pulse_type": "excitation", "flip_deg": 180}, "flip_deg"),
        ({"pulse_type": "inversion", "flip_deg": 3.14}, "flip_deg"),
        ({"pulse_type": "inversion", "max_phase_error_rad": 0.1}, "max_phase_error_rad"),
        ({"half_fov_mm": 50, "safeguards": {}}, "safeguards"),
        ({"safeguards": {"half_body_mm": 20}}, "safeguards.half_body_mm"),
        ({"safeguards": {"max_ghost": 3}}, "safeguards.max_ghost"),
        ({"max_b1_ut": 18, "scanner": {"max_b1_ut": 12}}, "max_b1_ut"),
        ({"start_pulse": OWN | {"gradient_mt_per_m": 0}}, "start_pulse"),
        ({"max_b1_ut": 18e-6}, "max_b1_ut"),
        ({"min_gradient_mt_per_m": 50}, "min_gradient_mt_per_m"),
        ({"min_gradient_mt_per_m": 1}, "boundary_gradient_mt_per_m"),
        ({"boundary_gradient_mt_per_m": [-40, 40], "n_t": 8, "dt_s": 1e-5}, "boundary_gradient_mt_per_m"),
        ({"dt_s": 10}, "dt_s"),
        ({"max_duration_ms": 0.05}, "max_duration_ms"),
        ({"n_t": 700, "dt_s": 1e-5, "max_duration_ms": 6}, "n_t"),
        ({"n_t": 700, "max_samples": 600}, "n_t"),
        ({"n_t": 20000, "slice_thickness_mm": 0.5, "half_fov_mm": 150}, "dt_s"),
        ({"robustness": {"b1_scale": [1.1, 0.9]}}, "robustness.b1_scale"),
        ({"objective": "duration", "solver": "lp-newton"}, "solver"),
        ({"objective": "duration", "fixed_gradient": True}, "fixed_gradient"),
        ({"solver": "lp-newton", "generations": 2}, "generations"),
        ({"start": "pins", "slice_centres_mm": [-20, 0, 33]}, "start"),
        ({"start": "pins", "start_pulse": OWN}, "start"),
        ({"start_pulse": OWN | {"rf_ut": [1e-6] * 40}}, "start_pulse.rf_ut"),
        ({"start_pulse": OWN | {"gradient_mt_per_m": [4] * 39}}, "start_pulse.gradient_mt_per_m"),
        ({"start_pulse": OWN, "fixed_gradient": True, "n_t": 80}, "fixed_gradient"),
        (
            {"start_pulse": OWN | {"gradient_mt_per_m": [0] + [9] * 38 + [0]}, "fixed_gradient": True},
            "max_slew_t_per_m_per_s",
        ),
    ],
)
def test_a_bad_spec_names_its_field(fields, field):
    with pytest.raises(SpecError) as raised:
        job_of(**fields)
    assert [problem.field for problem in raised.value.problems] == [field]


@pytest.mark.parametrize(
    ("field", "value", "path", "expected"),
    [
        ("flip_deg", 90, "target.tip", 0.5),
        ("half_fov_mm", 70, "target.half_fov_m", 0.07),
        ("n_z", 301, "target.grid_points", 301),
        ("in_slice_half_width_mm", 1, "target.in_slice_half_width_m", 1e-3),
        ("out_of_slice_distance_mm", 2, "target.out_of_slice_distance_m", 2e-3),
        ("max_in_slice_error", 0.07, "target.in_slice_error", 0.07),
        ("max_out_of_slice_error", 0.07, "target.out_of_slice_error", 0.07),
        ("max_slice_width_mm", 3.2, "target.max_width_m", 3.2e-3),
        ("guard_mm", 20, "target.guard_m", 0.02),
        ("max_guard_error", 0.2, "target.guard_error", 0.2),
        ("max_b1_ut", 11, "limits.max_b1_t", 11e-6),
        ("max_gradient_mt_per_m", 70, "limits.max_gradient_t_per_m", 0.07),
        ("min_gradient_mt_per_m", -5, "limits.min_gradient_t_per_m", -5e-3),
        ("max_slew_t_per_m_per_s", 90, "limits.max_slew_t_per_m_per_s", 90),
        ("boundary_gradient_mt_per_m", [2, 3], "limits.end_gradients_t_per_m", (2e-3, 3e-3)),
        ("max_power_100ut2_ms", 2, "limits.max_energy_t2_s", 2e-13),
        ("gamma_rad_per_s_per_ut", 70.8, "gamma", 70.8e6),
        ("scanner", {"gamma_mhz_per_t": 11.262}, "gamma", 2e6 * math.pi * 11.262),
        ("fixed_gradient", True, "fixed_gradient", True),
        ("safeguards", {"half_body_mm": 200}, "safeguards.half_body_m", 0.2),
        ("safeguards", {"max_flip_error": 0.1}, "safeguards.flip_error", 0.1),
        ("safeguards", {"max_off_resonance_edge_error": 0.3}, "safeguards.off_resonance_edge_error", 0.3),
    ],
)
def test_a_field_reaches_the_problem_in_si_units(field, value, path, expected):
    assert attrgetter(path)(job_of(**{field: value}).problem) == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_objective_and_the_preset_choose_the_problem():
    problem = job_of(objective="duration", preset="paper").problem
    assert (problem.objective, problem.safeguards) == ("duration", None)


def test_the_ends_of_a_range_of_frequencies_are_conditions_of_the_problem():
    conditions = job_of(robustness={"off_resonance_hz": [-20, 30]}).problem.conditions
    assert {-20, 0, 30} <= {condition.off_resonance_hz for condition in conditions}


def test_the_fields_of_the_search_reach_it():
    options = options_of(job_of(start="verse", starts=5, generations=3).spec)
    assert (options.family, options.starts, options.generations) == ("verse", 5, 3)
    assert options_of(job_of(solver="lp-newton").spec).solver == "lp-newton"


def test_the_picture_of_relaxation_is_of_the_stated_tissue():
    job = job_of(start_pulse=OWN, tissue={"t1_ms": 300, "t2_ms": 7})
    caption = relaxation(job.problem, job.spec.start_pulse.pulse(), job.spec.tissue).caption
    assert "T1 = 300 ms and T2 = 7 ms" in caption
