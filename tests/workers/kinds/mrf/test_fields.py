"""Each of these fields changes what is computed. The tests of their meaning set them along with many others."""

import numpy as np
import pytest

from spinsmith_workers.inline import final_state, local_job

SPIRAL = {"arms": 4, "centre_arms": 2, "edge_arms": 4}
ARM = {"real": np.linspace(0, 0.5, 40).tolist(), "imag": np.linspace(0, 0.1, 40).tolist()}
LIVER = {"name": "liver", "t1_ms": 800, "t2_ms": 34}
LESION = {"name": "lesion", "t1_ms": 1300, "t2_ms": 70}
SMALL = {"matrix": 16, "trajectory": {"spiral": SPIRAL}, "tissues": [LIVER, LESION]}
COARSE = {"t1_ms": "500:100:1500", "t2_ms": "20:10:100"}
OPEN_TIMES = {"preparations": [{"kind": "inversion"}, {"kind": "t2", "before_pulse": 12}]}


def spiral(**fields):
    return {"trajectory": {"spiral": SPIRAL | fields}}


def radial(**fields):
    return {"trajectory": {"radial": fields}}


def turned(**fields):
    return {"trajectory": {"k": ARM, "rotations": 4} | fields}


def differ(measure, usual, changed):
    first, second = (
        np.hstack([np.ravel(part) for part in measure(each)]) for each in (usual, usual | changed)
    )
    return first.shape != second.shape or not np.allclose(first, second, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("usual", "changed"),
    [
        ({}, {"te_ms": 3}),
        ({}, {"scanner": {"adc_dead_time_us": 200}}),
        ({}, {"scanner": {"rf_dead_time_us": 300}}),
        ({}, {"scanner": {"rf_ringdown_us": 300}}),
        ({}, {"scanner": {"rf_raster_us": 2}}),
        ({}, {"scanner": {"gamma_mhz_per_t": 40}}),
        ({}, {"scanner": {"max_gradient_mt_per_m": 30}}),
        ({}, {"scanner": {"max_slew_t_per_m_per_s": 130}}),
        ({}, spiral(centre_arms=3)),
        ({}, spiral(arm_step=3)),
        ({}, spiral(dwell_us=8)),
        ({}, spiral(field_of_view_mm=200)),
        ({}, spiral(max_gradient_mt_per_m=5)),
        (radial(), radial(spokes=5)),
        (radial(), radial(dwell_us=8)),
        (radial(), radial(field_of_view_mm=200)),
        (
            {"protocol": {"preparations": [{"kind": "fat"}]}},
            {"protocol": {"preparations": [{"kind": "fat", "every": 3}]}},
        ),
    ],
)
def test_a_field_of_an_export_changes_what_is_played(usual, changed):
    def played(fields):
        plan = local_job(
            {"kind": "sequence-export", "schedule": {"pulses": 8}, "matrix": 32} | fields
        ).spec.plan()
        timeline = plan.protocol.timeline(plan.schedule)
        return plan.readout.gradients, plan.shortest_tr, timeline.wait, plan.blocks.pulse.samples_hz

    assert differ(played, spiral() | usual, changed)


@pytest.mark.parametrize(
    ("usual", "changed"),
    [
        ({}, {"matrix": 24}),
        ({}, {"tissues": [LIVER | {"m0": 0.5}, LESION]}),
        ({}, {"tissues": [LIVER | {"weight": 2}, LESION]}),
        ({}, {"phantom": {"phase": {"direction_deg": 30}}}),
        ({}, {"dictionary": COARSE | {"t2_ms": "20:15:100"}}),
        (turned(), turned(rotations=3)),
        (turned(), turned(rotation_deg=[50])),
        (turned(), turned(density=np.ones(40).tolist())),
    ],
)
def test_a_field_of_an_evaluation_changes_the_cost(usual, changed):
    def cost(fields):
        job = local_job({"kind": "sequence-evaluation", "schedule": {"pulses": 24}} | fields)
        return [job.progress(final_state(job)).best]

    assert differ(cost, SMALL | {"dictionary": COARSE} | usual, changed)


def search_of(fields):
    return local_job({"kind": "sequence-design", "pulses": 24} | SMALL | fields).search


@pytest.mark.parametrize(
    "changed",
    [
        {"bound_pool": {"exchange_rate_per_s": 15}},
        {"bound_pool": {"t1_ms": 300}},
        {"bound_pool": {"lineshape_us": 10}},
        {"unknowns": [], "noise_sd": 0.05, "t2_weight": 25, "aliasing_weights": [0.7, 0.3]},
        {"aliasing_weights": [1, 1]},
        {"robust": {"directions_deg": [20]}},
        {"robust": {"b1_range": [0.9, 1]}},
        {"robust": {"tissue_factors": []}},
    ],
)
def test_a_field_of_a_design_changes_the_cost_of_one_schedule(changed):
    def cost(fields):
        search = search_of(fields)
        return [search.objective.fast_cost(search.given_start)]

    assert differ(cost, {"start": {"pulses": 24}}, changed)


@pytest.mark.parametrize(
    "changed",
    [
        {"delay_range_ms": [50, 100]},
        {"echo_time_range_ms": [60, 80]},
        {"max_duration_s": 1},
        {"max_flip_step_deg": 1},
        {"phase_range_deg": [0, 90]},
        {"scanner": {"max_b1_ut": 15}},
    ],
)
def test_a_limit_of_a_design_changes_the_range_of_its_schedules(changed):
    def schedule(fields):
        space = search_of(fields).space
        design = space.schedule(0.9 * space.upper * np.linspace(0, 1, len(space.upper)) ** 0.1)
        return design.flip, design.phase, design.tr, design.timings

    assert differ(schedule, {"protocol": OPEN_TIMES, "unknowns": [], "max_b1_rms_ut": 100}, changed)


@pytest.mark.parametrize(
    ("method", "changed"),
    [
        ("auto", {"evaluations": 120}),
        ("auto", {"knots": 6}),
        ("ssmc", {"cooling": 0.5}),
        ("anisa", {"cooling": 0.5}),
        ("anisa", {"calibration_samples": 1}),
    ],
)
def test_a_field_of_the_search_changes_where_it_ends(method, changed):
    def end(search):
        spec = {"kind": "sequence-design", "preset": "paper", "objective": "precision", "pulses": 24}
        return [final_state(local_job(spec | SMALL | {"search": search})).leaders[-1].x]

    assert differ(end, {"method": method, "evaluations": 60}, changed)


def test_a_time_limit_ends_a_search_long_before_its_budget():
    search = {"method": "ssmc", "evaluations": 1000, "time_limit_s": 1e-9}
    spec = {"kind": "sequence-design", "preset": "paper", "objective": "precision", "pulses": 24}
    assert final_state(local_job(spec | SMALL | {"search": search})).spent < 100
