"""An export plays its protocol, in a file that interpreters accept."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from pypulseq.utils.safe_pns_prediction import safe_example_hw

from spinsmith_kernels.mrf.scan.timeline import SAMPLE
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.framework.spec import SpecError, stored_form, validate
from spinsmith_workers.inline import local_job
from spinsmith_workers.kinds.mrf.evaluation.spec import EvaluationSpec
from spinsmith_workers.kinds.mrf.sections.export_spec import sequence_export
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec
from spinsmith_workers.registry import migrated_spec
from spinsmith_workers.sections.scanner import Scanner
from tests.workers.kinds.mrf.test_export import read_back
from tests.workers.kinds.mrf.test_pulseq_section import scan_of

SCHEDULE = {
    "flip_deg": [10, 50, 30, 25, -30, 5, 41, 60],
    "phase_deg": [0, 20, 0, 117, 0, 0, -90, 0],
    "tr_ms": 12,
}
SPEC = {"kind": "sequence-export", "schedule": SCHEDULE, "matrix": 64, "trajectory": {"spiral": {"arms": 3}}}
PROTOCOL = {
    "excitation": {"slice_thickness_mm": 8, "duration_ms": 1.2, "time_bandwidth": 3},
    "spoiler_cycles": 6,
    "heartbeat": {"pulses": 3, "period_ms": 700},
    "preparations": [
        {"kind": "inversion", "delay_ms": 40},
        {"kind": "t2", "beat": 2, "echo_time_ms": 60},
        {"kind": "saturation", "beat": 3, "delay_ms": 300},
        {"kind": "wait", "before_pulse": 8, "delay_ms": 55},
    ],
    "shots": 2,
    "dummy_shots": 1,
    "shot_wait_ms": 500,
}
TISSUES = Tissues([0.6, 1.2], [0.04, 0.1], b1=[1, 0.8])


def exported(**fields):
    """The report, whose figures are not drawn."""
    job = local_job(SPEC | fields)
    return job.report(job.start())


def signals(report, **fields):
    return SlabModel(scan_of(report.files["sequence.seq"], **fields).timeline).signals(TISSUES)


def meant(protocol):
    timeline = (
        validate(ProtocolSpec, protocol, None).build(Scanner()).timeline(local_job(SPEC).spec.plan().schedule)
    )
    return SlabModel(timeline).signals(TISSUES)


@pytest.fixture(scope="module")
def report():
    return exported(protocol=PROTOCOL, noise_readouts=2, arm_order="in-turn")


def test_the_file_gives_the_signals_of_its_protocol(report):
    assert signals(report) == pytest.approx(meant(PROTOCOL), abs=3e-4)
    assert (report.warnings, report.metrics["pulses"], report.metrics["tr_error_us"]) == ([], 16, 0)
    assert report.metrics["inversion_time_ms"] == pytest.approx(40)


def test_labels_sort_the_readouts_and_the_arms_run_on_through_the_shots(report, tmp_path):
    labels = read_back(report, tmp_path).evaluate_labels(evolution="adc")
    assert labels["NOISE"].tolist() == [1, 1] + [0] * 16
    assert labels["LIN"][2:].tolist() == [*range(8)] * 2
    assert labels["REP"][2:].tolist() == [0] * 8 + [1] * 8
    readouts = scan_of(report.files["sequence.seq"]).readouts
    assert (readouts.noise.tolist(), readouts.arm.tolist()) == ([0, 1], [frame % 3 for frame in range(16)])
    assert b"LABELSET" not in exported(labels=False).files["sequence.seq"]


def test_segments_of_one_trid_differ_only_in_rf_amplitude_and_phase_and_in_waits():
    varied = SCHEDULE | {"flip_deg": [9, 50, 0, 25, 30, 5, 41, 60], "tr_ms": [12, 13, 14, 15, 12, 19, 13, 12]}
    segments = []
    for block in parse_pulseq("", exported(schedule=varied).files["sequence.seq"]).blocks:
        segments += [(label.value, []) for label in block.extensions.labels if label.name == "TRID"]
        events = block.rf and block.rf.envelope, *block.gradients, block.adc and block.adc.samples
        segments[-1][1].append((*events, block.duration) if any(events) else "wait")
    assert len(segments) == 9
    assert len({(trid, *blocks) for trid, blocks in segments}) == len(dict(segments)) == 5


def test_an_interrupted_train_takes_its_arms_by_the_golden_angle():
    report = exported(protocol={"heartbeat": {"pulses": 4}, "shots": 2}, trajectory={"spiral": {"arms": 8}})
    ends = report.data["trajectory.npz"]["k"][:, -1]
    golden = np.exp(2j * np.pi * np.arange(16) * (3 - 5**0.5) / 2)
    assert np.abs(np.angle(ends / ends[0] / golden)).max() < 2 * np.pi / 8
    assert local_job(SPEC).spec.arm_order == "in-turn"


def test_a_triggered_file_is_the_protocol_at_its_heart_rate():
    protocol = {key: PROTOCOL[key] for key in ("heartbeat", "preparations")}
    report = exported(protocol=protocol, trigger_delay_ms=450)
    assert signals(report, heartbeats_ms=700) == pytest.approx(meant(protocol), abs=3e-4)
    scan = scan_of(report.files["sequence.seq"])
    first_echo = np.cumsum(scan.timeline.wait + scan.timeline.lengths)[scan.timeline.action == SAMPLE][0]
    assert first_echo - scan.echo_times[0] == pytest.approx(0.45)
    with pytest.raises(SpecError, match="trigger_delay_ms: is too short for the preparations before pulse 7"):
        local_job(SPEC | {"protocol": protocol, "trigger_delay_ms": 200})


def export_of(metrics=None, **spec):
    model = stored_form(
        validate(EvaluationSpec, {"kind": "sequence-evaluation", "model": spec.pop("model", {})}, None)
    )["model"]
    return sequence_export({"spec": {"model": model, **spec}, "metrics": metrics or {}}).fields


def test_a_result_carries_its_protocol_and_its_scanner_along():
    scanner = Scanner(max_b1_ut=15, rf_dead_time_us=150).model_dump(mode="json")
    fields = export_of({"protocol": PROTOCOL}, scanner=scanner)
    assert fields["protocol"] == PROTOCOL
    assert validate(Scanner, fields["scanner"], None).model_dump(mode="json") == scanner


@pytest.mark.parametrize(
    ("mz", "pulse"), [(-0.1, "a hard pulse of 96 degrees"), (-0.95, "an adiabatic pulse")]
)
def test_an_ideal_design_gets_the_mz_that_it_was_made_for_and_is_told_what_differs(mz, pulse):
    report = exported(protocol=export_of(model={"initial_mz": mz})["protocol"])
    first, relaxed = (signals(each)[0, 0] for each in (report, exported(inversion=False)))
    assert (first / relaxed).real == pytest.approx(mz, abs=0.05)
    assert "ideal slice" in report.warnings[0]
    assert f"The file plays {pulse}" in report.warnings[1]


def test_the_exports_own_fields_win_over_the_protocol_and_that_is_said():
    changes = {"excitation": {"slice_thickness_mm": 4}, "inversion": False, "spoiler_cycles": 5}
    spec = local_job(SPEC | {"protocol": PROTOCOL} | changes).spec
    played = spec.plan().protocol
    assert (played.blocks.excitation.thickness, played.blocks.excitation.time_bandwidth) == (0.004, 3)
    assert (played.blocks.spoiler_cycles, played.preparations[0].kind) == (5, "t2")
    named = [warning.split()[3] for warning in spec.departures()]
    assert named == ["excitation.slice_thickness_mm", "spoiler_cycles", "inversion"]
    assert local_job(json.loads(spec.model_dump_json())).spec.departures() == spec.departures()


def test_a_schedule_that_opens_with_its_own_inversion_gets_no_second_one():
    spec = SPEC | {"schedule": SCHEDULE | {"flip_deg": [180] + [20] * 7}, "scanner": {"max_b1_ut": 40}}
    assert local_job(spec).spec.plan().preparing_pulses == []
    stored = local_job(migrated_spec(spec, 1)).spec
    assert len(stored.plan().preparing_pulses) == 1
    assert "inverts twice" in stored.departures()[0]


def test_a_long_readout_is_played_in_equal_segments_on_the_raster():
    spiral = {"arms": 3, "centre_arms": 2, "edge_arms": 2, "dwell_us": 1.1}
    long = {"trajectory": {"spiral": spiral}, "schedule": SCHEDULE | {"tr_ms": 40}}
    for most in 8192, 1000:
        report = exported(**long, scanner={"max_adc_segment_samples": most})
        file = parse_pulseq("", report.files["sequence.seq"])
        (length,), adc = file.numbers("MaxAdcSegmentLength"), next(b.adc for b in file.blocks if b.adc)
        assert adc.samples == length * report.metrics["adc_segments"] > most >= length
        assert (length % 4, round(length * 1100) % 10_000) == (0, 0)


def test_nerve_stimulation_is_pypulseqs_and_too_much_fails_the_job(tmp_path):
    hardware: SimpleNamespace = safe_example_hw()
    coefficients = {
        name: {
            "tau_ms": [axis.tau1, axis.tau2, axis.tau3],
            "a": [axis.a1, axis.a2, axis.a3],
            "stimulation_limit_t_per_m_per_s": axis.stim_limit,
            "g_scale": axis.g_scale,
        }
        for name in "xyz"
        for axis in [getattr(hardware, name)]
    }
    report = exported(scanner={"nerve_stimulation": coefficients | {"max_percent": 60}})
    expected = 100 * read_back(report, tmp_path).calculate_pns(hardware, do_plots=False)[1].max()
    assert report.metrics["nerve_stimulation_percent"] == pytest.approx(expected, rel=0.01)
    assert "over the 60% allowed; lower max_slew" in report.failure
    assert (
        exported(scanner={"nerve_stimulation": coefficients | {"max_percent": expected + 2}}).failure is None
    )
