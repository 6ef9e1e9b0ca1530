"""Fat and poorly shimmed water, against Bloch spins that know nothing but the file; and the designs that suit them."""

import json

import numpy as np
import pytest

from spinsmith_kernels.base.constants import fat_hz
from spinsmith_kernels.mrf.signal.detuned import detuned_model
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers import registry
from spinsmith_workers.framework.spec import SpecError, stored_form
from spinsmith_workers.inline import local_job, run_inline
from tests.workers.kinds.mrf.naive_scanner import misfit, play, through_slice
from tests.workers.kinds.mrf.test_export import read_back
from tests.workers.kinds.mrf.test_export_protocol import exported
from tests.workers.kinds.mrf.test_pulseq_section import scan_of
from tests.workers.kinds.mrf.test_scanner_design import KIND, report_of, scanner, search_of

PULSE = np.arange(16)
WAVY = {
    "flip_deg": (30 + 4 * PULSE).tolist(),
    "tr_ms": (13 + np.sin(PULSE).round(1)).tolist(),
    "te_ms": [2, 2.6] * 8,
}
FAT_SATURATION = {"kind": "fat", "every": 7}


def played(report, folder, hz):
    return play(
        read_back(report, folder), np.array([0.38]), np.array([0.07]), through_slice(5e-3, 900), hz=hz
    )[0]


@pytest.mark.parametrize(("hz", "preparations"), [(-434, [{"kind": "inversion"}, FAT_SATURATION]), (60, [])])
def test_spins_off_resonance_are_those_of_a_naive_scanner(tmp_path, hz, preparations):
    report = exported(schedule=WAVY, protocol={"preparations": preparations})
    timeline, expected = scan_of(report.files["sequence.seq"]).timeline, played(report, tmp_path, hz)
    found, mirrored = (detuned_model(timeline, each).signals(Tissues([0.38], 0.07))[0] for each in (hz, -hz))
    assert misfit(found, expected) < 0.02
    assert misfit(mirrored, expected) > 0.15


@pytest.mark.parametrize("tesla", [1.5, 3])
def test_a_fat_saturation_empties_fat_and_spares_water(tmp_path, tesla):
    schedule, fields = {"flip_deg": [10] * 8, "tr_ms": 12}, {"scanner": {"field_strength_t": tesla}}
    plain, saturated = (
        exported(schedule=schedule, protocol={"preparations": each}, **fields)
        for each in ([], [FAT_SATURATION])
    )
    water, fat = (
        np.abs(played(saturated, tmp_path, hz) / played(plain, tmp_path, hz)) for hz in (0, fat_hz(tesla))
    )
    assert water[0] == pytest.approx(1, abs=0.01)
    assert fat[0] < 0.2
    assert fat[7] < 0.4
    assert saturated.warnings == []


def test_two_echo_times_export_through_a_pause_of_no_flips():
    report = exported(schedule={"flip_deg": [30, 0, 0, 0, 20, 0, 40, 50], "tr_ms": 12, "te_ms": [2, 2.6] * 4})
    assert (report.warnings, report.failure) == ([], None)
    assert (report.metrics["tr_error_us"], report.metrics["te_error_us"]) == (0, 0)


def test_only_a_fat_saturation_repeats():
    with pytest.raises(SpecError, match="every: belongs to a preparation of kind fat"):
        exported(protocol={"preparations": [{"kind": "inversion", "every": 4}]})


@pytest.mark.parametrize(
    ("fields", "step_ms"),
    [
        ({}, 0.58),
        ({"scanner": {"field_strength_t": 1.5}}, 1.15),
        ({"scanner": {"field_strength_t": 0.55}}, 1.2),
        ({"te_step_ms": 1, "bound_pool": {"fraction": 0}}, 1),
        ({"pulses": 500}, 0.58),
        ({"bound_pool": {"fraction": 0}}, 0),
        ({"te_ms": 2}, 0),
        ({"pulses": 740}, 0),
        ({"max_duration_s": 2}, 0),
        ({"protocol": {"preparations": [{"kind": "inversion", "delay_ms": 20}, FAT_SATURATION]}}, 0),
    ],
)
def test_a_design_fills_its_time_with_one_tr_and_gives_each_arm_both_echo_times(fields, step_ms):
    job = local_job(KIND | {"max_duration_s": 6} | fields)
    spec, problem = job.spec, job.search.problem
    assert (spec.te_step_ms, spec.tr_range_ms[0]) == (step_ms, spec.tr_range_ms[1])
    duration = job.search.plan.protocol.timeline(problem.constant(0.1, problem.tr_range[0])).duration
    assert 0.99 * spec.max_duration_s < duration <= spec.max_duration_s
    assert [np.ptp(problem.echo_times[arm::48]) for arm in range(48)] == pytest.approx([step_ms / 1e3] * 48)
    assert stored_form(local_job(stored_form(spec)).spec) == stored_form(spec)


@pytest.mark.parametrize(("period_ms", "step_ms"), [(1000, 0.58), (400, 0)])
def test_two_echo_times_never_overfill_a_heartbeat(period_ms, step_ms):
    protocol = {"heartbeat": {"pulses": 49, "period_ms": period_ms}}
    assert local_job(KIND | {"protocol": protocol}).spec.te_step_ms == step_ms


def test_trs_vary_on_request_or_with_those_of_the_start():
    assert local_job(KIND | {"vary_tr": True}).spec.tr_range_ms == (7.9, 100)
    assert local_job(KIND | {"flip_range_deg": [30, 30]}).spec.tr_range_ms == (7.9, 100)
    assert local_job(KIND | {"start": {}}).spec.tr_range_ms == (7.9, 100)
    assert local_job(KIND | {"start": {"flip_deg": [20] * 60, "tr_ms": 11}}).spec.tr_range_ms == (11, 11)


def test_a_design_with_two_echo_times_exports_them(tmp_path):
    outcome = run_inline(scanner(te_step_ms=0.5))
    (tmp_path / "schedule.csv").write_bytes(outcome.files["schedule.csv"])
    export = run_inline(registry.export_spec(json.loads(outcome.files["result.json"]))[0], tmp_path)
    assert np.ptp(scan_of(export.files["sequence.seq"]).echo_times) == pytest.approx(5e-4)
    assert not any("sensitive to the field" in each for each in outcome.warnings)


def test_a_design_whose_trs_make_it_depend_on_the_shim_says_so():
    ramp = {
        "flip_deg": (50 + 40 * np.sin(np.arange(48) / 6)).tolist(),
        "tr_ms": (20 + 8 * np.sin(np.arange(48) / 2)).round(1).tolist(),
    }
    spec = scanner({"evaluations": 10}, start=ramp, bound_pool={"fraction": 0})
    assert search_of(spec).problem.vary_tr
    assert any("sensitive to the field" in each for each in report_of(spec).warnings)
