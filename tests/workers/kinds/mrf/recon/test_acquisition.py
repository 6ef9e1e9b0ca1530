"""What a reconstruction takes the scanner to have played."""

import itertools

import numpy as np
import pytest

from spinsmith_kernels.mrf import Schedule, simulate_fisp
from spinsmith_kernels.mrf.scan.convention import Convention, receiver_phases
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.signal.simulation import RecordedModel, signal_model
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.framework.spec import SpecError, validate
from spinsmith_workers.kinds.mrf.recon.acquisition import Acquisition
from spinsmith_workers.kinds.mrf.recon.sections import AtomsSpec
from tests.workers.kinds.mrf.naive_scanner import misfit
from tests.workers.kinds.mrf.recon.scans import reconstruct
from tests.workers.kinds.mrf.test_pulseq_section import radial, text_of

PULSE = np.arange(60)
FLIPS, PHASES = 10 + 50 * np.sin(PULSE / 20), 0.9 * PULSE**2
SCHEDULE = {"flip_deg": FLIPS.tolist(), "tr_ms": 12}
WITH_PHASES = SCHEDULE | {"phase_deg": PHASES.tolist()}
TISSUES = Tissues([0.8, 1.4], [0.04, 0.1])
DICTIONARY = {"t1_ms": "500:100:2000", "t2_ms": "30:10:150"}
SPACE = AtomsSpec(**DICTIONARY).space()


def acquisition(**fields):
    return validate(Acquisition, fields | {"kind": "any"}, lambda name: text_of(radial()))


def signals(convention=None, **fields):
    scan = acquisition(**fields).played()
    usual = Convention(True, 1 if scan.timeline else -1)
    model = RecordedModel(
        signal_model(scan, SPACE.ranges), convention or usual, receiver_phases(scan), Framing(scan.frames)
    )
    return model.signals(TISSUES)


def report_of(series, **fields):
    """Of an image whose voxels have these time courses."""
    return reconstruct(images=series[None], **{"dictionary": DICTIONARY} | fields)[1]


def phase_graph(flip_deg, tr_ms, initial_mz):
    zeros = np.zeros(len(flip_deg))
    return simulate_fisp(
        Schedule(np.deg2rad(flip_deg), zeros, tr_ms / 1e3 + zeros, zeros + 2e-3),
        TISSUES.t1,
        TISSUES.t2,
        initial_mz,
    )


@pytest.mark.parametrize("convention", [Convention(True, 1), Convention(True, -1), Convention(False, -1)])
def test_a_protocol_of_an_ideal_slice_is_the_bare_schedule_in_each_convention(convention):
    fields = {"schedule": WITH_PHASES, "initial_mz": -0.8, "inversion_time_ms": 30}
    assert misfit(signals(convention, **fields, protocol={}), signals(convention, **fields)) < 2e-3


def test_repeated_shots_are_one_long_train():
    # An ideal inversion is a crushed pulse of 180 degrees, and a long wait leaves no transverse part.
    shot, trs = np.append(180, FLIPS), np.array([20.0, *[12] * 59, 1212])
    expected = phase_graph(np.tile(shot, 3), np.tile(trs, 3), 1.0).reshape(2, 3, -1)[:, 1:, 1:].reshape(2, -1)
    fields = {"schedule": SCHEDULE, "initial_mz": -1, "inversion_time_ms": 20}
    repeats = {"dummy_shots": 1, "shots": 2, "shot_wait_ms": 1200}
    assert acquisition(**fields, protocol=repeats).frames == 120
    assert misfit(signals(**fields, protocol=repeats), expected) < 2e-3


def test_the_scanners_limits_set_the_shortest_inversion_time():
    fields = {"schedule": SCHEDULE, "inversion_time_ms": 8, "protocol": {"excitation": {}}}
    acquisition(**fields)
    with pytest.raises(SpecError, match="inversion_time_ms: is 8 ms, too short"):
        acquisition(**fields, scanner={"max_gradient_mt_per_m": 10})


@pytest.mark.parametrize("fields", [{}, {"protocol": {"excitation": {}}}])
def test_the_convention_is_told_from_the_data_unless_it_is_stated(fields, no_figures):
    def told(series, **more):
        metrics = report_of(series, **fields, **more).metrics
        return [metrics.get(key) for key in ("receiver_phase", "rf_phase_sign")]

    rng = np.random.default_rng(0)
    for receiver, sign in itertools.product(("follows-rf", "fixed"), (1, -1)):
        series = signals(Convention(receiver != "fixed", sign), schedule=WITH_PHASES, **fields)
        series = series + 0.003 * rng.standard_normal(series.shape)
        assert told(series, schedule=WITH_PHASES) == [receiver, sign]
    assert told(series, schedule=WITH_PHASES, rf_phase_sign=1, receiver_phase="follows-rf") == [
        "follows-rf",
        1,
    ]
    assert told(series, schedule=WITH_PHASES, rf_phase_sign=1, receiver_phase="fixed") == ["fixed", 1]
    assert told(series, schedule=SCHEDULE) == [None, None]


@pytest.mark.parametrize("sequence", ["fisp", "bssfp"])
def test_an_inversion_in_the_protocol_is_the_released_pair_of_fields(sequence):
    scan = {"schedule": SCHEDULE, "sequence": sequence}
    protocol = {"preparations": [{"kind": "inversion", "efficiency": 0.8, "delay_ms": 30}]}
    assert (
        misfit(signals(**scan, protocol=protocol), signals(**scan, initial_mz=-0.8, inversion_time_ms=30))
        < 2e-3
    )
    assert misfit(signals(**scan, protocol={"preparations": []}), signals(**scan, initial_mz=1)) < 2e-3


def test_measured_data_without_a_pulse_shape_are_warned_of(no_figures):
    def warnings(**fields):
        found = report_of(signals(schedule=SCHEDULE, **fields), schedule=SCHEDULE, **fields).warnings
        return [each for each in found if "up to twice too high" in each and "pulseq" in each]

    assert warnings()
    assert warnings(protocol={"dummy_shots": 1})
    assert not warnings(protocol={"excitation": {}})
    assert not warnings(protocol={"excitation": {"shape": "ideal"}})
    assert not acquisition(pulseq={"file": "a.seq"}).lacks_pulse
    assert "No pulse" not in " ".join(reconstruct(simulation={})[1].warnings)


def test_a_schedule_that_opens_with_its_own_inversion_is_not_inverted_twice():
    flips = np.append(180, FLIPS)
    schedule = {"flip_deg": flips.tolist(), "tr_ms": 12}
    for fields in {}, {"protocol": {}}:
        assert misfit(signals(schedule=schedule, **fields), phase_graph(flips, 12, 1.0)) < 2e-3
        assert not acquisition(schedule=schedule, **fields).played().warnings
    (warning,) = acquisition(schedule=schedule, initial_mz=-0.95).played().warnings
    assert "inverted twice" in warning


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"pulseq": {"file": "a.seq"}, "schedule": SCHEDULE}, "schedule: cannot go with pulseq"),
        ({"pulseq": {"file": "a.seq"}, "inversion_time_ms": 20}, "inversion_time_ms: cannot go with pulseq"),
        (
            {"protocol": {"preparations": []}, "initial_mz": 1},
            "initial_mz: cannot go with protocol.preparations",
        ),
        ({"protocol": {"shots": 2}, "sequence": "bssfp"}, "protocol: describes a spoiled scan"),
        ({"protocol": {"shots": 50}}, "protocol.shots: makes 24,000 frames"),
    ],
)
def test_two_descriptions_of_one_scan_are_refused(fields, cause):
    with pytest.raises(SpecError, match=cause):
        acquisition(**fields)
