"""What a reconstruction takes the scanner to have played."""

import numpy as np
import pytest

from spinsmith_kernels.mrf import Schedule, simulate_fisp
from spinsmith_kernels.mrf.recon.subspace import temporal_basis
from spinsmith_workers.framework.spec import SpecError, validate
from spinsmith_workers.kinds.mrf.recon.acquisition import Acquisition
from spinsmith_workers.kinds.mrf.recon.sections import AtomsSpec
from spinsmith_workers.kinds.mrf.recon.signal_models import Convention
from tests.workers.kinds.mrf.naive_scanner import misfit
from tests.workers.kinds.mrf.test_pulseq_section import radial, text_of

PULSE = np.arange(60)
FLIPS, PHASES = 10 + 50 * np.sin(PULSE / 20), 0.9 * PULSE**2
SCHEDULE = {"flip_deg": FLIPS.tolist(), "tr_ms": 12}
WITH_PHASES = SCHEDULE | {"phase_deg": PHASES.tolist()}
TISSUES = np.array([[0.8, 1.4], [0.04, 0.1], [1, 1], [0, 0]])
AXES = AtomsSpec(t1_ms="500:100:2000", t2_ms="30:10:150").axes()


def acquisition(**fields):
    return validate(Acquisition, fields, lambda name: text_of(radial()))


def signals(convention=None, **fields):
    scan = acquisition(**fields)
    return scan.played(convention or scan.convention, AXES).signals(TISSUES)


def phase_graph(flip_deg, tr_ms, initial_mz):
    zeros = np.zeros(len(flip_deg))
    return simulate_fisp(
        Schedule(np.deg2rad(flip_deg), zeros, tr_ms / 1e3 + zeros, zeros + 2e-3), *TISSUES[:2], initial_mz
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
def test_the_convention_is_told_from_the_data_unless_it_is_stated(fields):
    rng = np.random.default_rng(0)
    scan = acquisition(schedule=WITH_PHASES, **fields)
    basis = temporal_basis(
        scan.played(scan.convention, AXES).signals(AXES.tissues(np.arange(AXES.size))), 6, rng
    )[0]
    for truth in (Convention(follows, sign) for follows in (True, False) for sign in (1, -1)):
        probes = np.array([[1, 0.5j]]) @ signals(truth, schedule=WITH_PHASES, **fields)
        told, turned = scan.told_from(probes + 0.003 * rng.standard_normal(probes.shape), basis)
        assert told == truth
        assert misfit(probes @ turned.conj().T @ turned, probes) < 0.01
        assert scan.acquisition_metrics(told)["rf_phase_sign"] == truth.rf_phase_sign
    stated = acquisition(schedule=WITH_PHASES, rf_phase_sign=1, receiver_phase="follows-rf", **fields)
    assert stated.told_from(probes, basis)[0] == Convention(True, 1)
    assert acquisition(schedule=SCHEDULE, **fields).acquisition_metrics(told) == {}


def test_measured_data_without_a_pulse_shape_are_warned_of():
    for fields in {}, {"protocol": {"dummy_shots": 1}}:
        (warning,) = acquisition(schedule=SCHEDULE, **fields).acquisition_warnings(measured=True)
        assert "up to twice too high" in warning
        assert "pulseq" in warning
    assert acquisition(schedule=SCHEDULE).acquisition_warnings(measured=False) == []
    for excitation in {}, {"shape": "ideal"}:
        assert (
            acquisition(schedule=SCHEDULE, protocol={"excitation": excitation}).acquisition_warnings(True)
            == []
        )
    assert acquisition(pulseq={"file": "a.seq"}).acquisition_warnings(measured=True) == []


def test_a_schedule_that_opens_with_its_own_inversion_is_not_inverted_twice():
    flips = np.append(180, FLIPS)
    schedule = {"flip_deg": flips.tolist(), "tr_ms": 12}
    for fields in {}, {"protocol": {}}:
        assert misfit(signals(schedule=schedule, **fields), phase_graph(flips, 12, 1.0)) < 2e-3
        assert acquisition(schedule=schedule, **fields).acquisition_warnings(measured=False) == []
    (warning,) = acquisition(schedule=schedule, initial_mz=-0.95).acquisition_warnings(measured=False)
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
        ({"protocol": {}, "sequence": "bssfp"}, "protocol: describes a spoiled scan"),
        ({"protocol": {"shots": 50}}, "protocol.shots: makes 24,000 frames"),
    ],
)
def test_two_descriptions_of_one_scan_are_refused(fields, cause):
    with pytest.raises(SpecError, match=cause):
        acquisition(**fields)
