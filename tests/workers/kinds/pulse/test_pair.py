"""Pairs, judged by playing their Pulseq files on magnetisation vectors, with no code of the product."""

import json
import re

import numpy as np
import pypulseq
import pytest

from spinsmith_workers.framework import checkpoint
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.framework.spec import SpecError, stored_form
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.kinds.pulse.assessment import figures, sensitivity
from spinsmith_workers.kinds.pulse.assessment.echoes import PairEchoes
from spinsmith_workers.kinds.pulse.assessment.in_a_body import InABody
from spinsmith_workers.kinds.pulse.sections.resolve import refocusing_spec
from spinsmith_workers.registry import export_spec

GAMMA_HZ_PER_T = 42.577478e6
PAIR = {"kind": "pulse-design", "slice_centres_mm": [-20, 20], "slice_thickness_mm": 4, "echo_train": {}}


@pytest.fixture(autouse=True)
def _no_figures(request, monkeypatch):
    """Building figures takes much of an evaluation's time. The slow tests build them."""
    if not request.node.get_closest_marker("slow"):
        for owner, names in {
            figures: ["waveforms", "slices", "relaxation"],
            sensitivity: ["sweeps", "picture"],
            InABody: ["picture"],
            PairEchoes: ["_train_picture", "_profile_picture"],
        }.items():
            for name in names:
                monkeypatch.setattr(owner, name, lambda *_: None)


def play(path, centres_mm, thickness_mm, b1_scale=1.0, hertz=0.0, delay_s=0.0):
    """The size (bands, echoes) of the mean Mxy around each band, over that of an ideal slice of 90 degrees."""
    sequence = pypulseq.Sequence(pypulseq.Opts(rf_dead_time=1e-4, rf_ringdown_time=3e-5))
    sequence.read(str(path))
    z = 1e-3 * np.add.outer(centres_mm, np.linspace(-1.25, 1.25, 700) * thickness_mm)
    times, gradient = sequence.waveforms()[2]
    grid = np.arange(0, sum(sequence.block_durations.values()) + 1e-6, 1e-6)
    values = np.interp(grid - delay_s, times, gradient, 0, 0)
    area = np.append(0, np.cumsum(values[1:] + values[:-1])) * 0.5e-6

    def turn(m, start, end, rf=0j):
        """Rodrigues' formula. In a file's sense, spins turn counterclockwise about the field."""
        along = np.diff(np.interp([start, end], grid, area)) * z + hertz * (end - start)
        axis = (
            2 * np.pi * np.stack(np.broadcast_arrays(rf.real * (end - start), rf.imag * (end - start), along))
        )
        angle = np.sqrt((axis**2).sum(axis=0)) + 1e-30
        n = axis / angle
        across = n[[1, 2, 0]] * m[[2, 0, 1]] - n[[2, 0, 1]] * m[[1, 2, 0]]
        return m * np.cos(angle) + across * np.sin(angle) + n * (n * m).sum(axis=0) * (1 - np.cos(angle))

    starts = np.cumsum([0, *sequence.block_durations.values()])
    blocks = zip(starts, map(sequence.get_block, sequence.block_events), strict=False)
    pulses = [(start + block.rf.delay, block.rf) for start, block in blocks if block.rf is not None]
    origin, spacing = pulses[0][0] + pulses[0][1].center, sequence.get_definition("TE")
    m, now, echoes, matrices = np.stack([0 * z, 0 * z, 0 * z + 1]), 0.0, [], {}
    for number, (start, rf) in enumerate(pulses):
        if (key := rf.signal.tobytes()) not in matrices:
            columns = np.eye(3)[:, :, None, None] + 0 * z
            fields = b1_scale * np.exp(1j * rf.phase_offset) * rf.signal.reshape(-1, 10).mean(axis=1)
            for step, field in enumerate(fields):
                columns = [
                    turn(each, start + step * 1e-5, start + (step + 1) * 1e-5, field) for each in columns
                ]
            matrices[key] = np.array(columns)
        m, now = np.einsum("ij...,i...->j...", matrices[key], turn(m, now, start)), start + rf.shape_dur
        if number:
            echo = turn(m, now, origin + number * spacing)
            echoes.append(2.5 * abs((echo[0] + 1j * echo[1]).mean(axis=1)))
    return np.transpose(echoes)


def two_bands(flip_deg, thickness_mm, phases_deg):
    """A windowed sinc of 2 ms for slices at -15 and 15 mm, with these phases."""
    time = (np.arange(100) + 0.5) / 100 - 0.5
    shape = np.sinc(4 * time) * np.cos(np.pi * time) ** 2
    shape *= 1e6 * flip_deg / 360 / (shape.mean() * 2e-3 * GAMMA_HZ_PER_T)
    turns = np.radians(phases_deg)[:, None] - 2 * np.pi * np.outer([-15, 15], 4 * time / thickness_mm)
    rf = shape * np.exp(1j * turns).sum(axis=0)
    gradient = 4 / 2e-3 / thickness_mm / GAMMA_HZ_PER_T * 1e6
    return {
        "rf_ut": {"real": rf.real.tolist(), "imag": rf.imag.tolist()},
        "gradient_mt_per_m": gradient,
        "dt_s": 2e-5,
    }


def own_pair(kind, phases_deg, **train):
    pulses = {"pulse": two_bands(30, 5, [0, 0]), "refocusing": two_bands(140, 6, phases_deg)}
    return {"kind": kind, "echo_train": {"echoes": 6} | train, "scanner": {"max_b1_ut": 50}} | pulses


def report_of(document, *folder):
    job = local_job(document, *folder)
    return job.report(final_state(job))


ERRORS = [
    ("echo_off_resonance", "hertz", (-100, 100)),
    ("echo_with_b1_error", "b1_scale", (0.9, 1.1)),
    ("echo_with_delay", "delay_s", (-2e-6, 2e-6)),
]


@pytest.mark.parametrize(
    "errors", [[], pytest.param(ERRORS, marks=pytest.mark.slow)], ids=["nominal", "errors"]
)
def test_a_moved_pair_plays_the_echoes_that_its_export_reports(tmp_path, errors):
    document = own_pair("pulse-export", [90, 50], spacing_ms=9.5, crusher_cycles=5) | {
        "slice_offsets_mm": [3]
    }
    report = report_of(document)
    (tmp_path / "pulse.seq").write_bytes(report.files["pulse.seq"])

    def played(**condition):
        # The product finds a slice of 5.02 mm and 29.3 degrees, and takes that as the ideal.
        return play(tmp_path / "pulse.seq", [-12, 18], 5.02, **condition) / np.sin(np.radians(29.3))

    nominal = played()
    np.testing.assert_allclose(report.metrics["echo_signals"], nominal, atol=0.01)
    for key, name, sides in errors:
        assert report.metrics[key] == pytest.approx(min(played(**{name: s}).min() for s in sides), abs=0.01)
    assert report.metrics["duration_ms"] == pytest.approx(6.5 * 9.5, abs=1.5)
    again = report_of({"kind": "pulse-evaluation", "pulseq": {"file": "pulse.seq"}}, tmp_path)
    np.testing.assert_allclose(again.metrics["echo_signals"], nominal, atol=0.01)
    assert again.metrics["echo_spacing_ms"] == pytest.approx(9.5, abs=0.011)


def test_a_mismatched_pair_is_exposed_though_its_first_echoes_agree():
    report = report_of(own_pair("pulse-evaluation", [90, 20]))
    (first, *_, last), warnings = report.metrics["echo_signals"].T, " ".join(report.warnings)
    assert first[0] == pytest.approx(first[1], rel=0.01)
    assert last[1] < 0.2 < 0.7 < last[0]
    assert "No common phase suits all bands" in warnings
    assert "echoes differ" in warnings


def test_the_phase_that_a_warning_advises_mends_the_pair():
    document = own_pair("pulse-evaluation", [30, 30])
    assert "Add 60° to refocusing.phase_deg" in report_of(document).warnings[0]
    document["refocusing"]["phase_deg"] = 60
    mended = report_of(document)
    assert mended.metrics["last_echo"] > 0.7
    assert "CPMG" not in " ".join(mended.warnings)


@pytest.mark.parametrize(("surplus", "version_1_4"), [(0, True), (300, False)])
def test_a_train_of_pypulseq_is_read_with_its_own_crushers(tmp_path, surplus, version_1_4):
    """They lie along x. A surplus along z after the refocusing pulse, in cycles per metre, dephases the echo."""
    system = pypulseq.Opts(max_grad=40, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")
    sinc = {
        "duration": 2e-3,
        "slice_thickness": 5e-3,
        "apodization": 0.5,
        "return_gz": True,
        "system": system,
    }
    first = pypulseq.make_sinc_pulse(np.pi / 2, use="excitation", **sinc)
    second = pypulseq.make_sinc_pulse(2.6, phase_offset=np.pi / 2, use="refocusing", **sinc)
    crusher, sequence = (
        pypulseq.make_trapezoid("x", area=1500, duration=2e-3, system=system),
        pypulseq.Sequence(system),
    )
    sequence.add_block(*first[:2])
    sequence.add_block(first[2], crusher)
    for _ in range(3):
        sequence.add_block(*second[:2])
        sequence.add_block(
            crusher, pypulseq.make_trapezoid("z", area=surplus + 1e-3, duration=2e-3, system=system)
        )
        sequence.add_block(pypulseq.make_delay(pypulseq.calc_duration(first[1])))
        sequence.add_block(crusher)
    sequence.write(str(tmp_path / "train.seq"), v141_compat=version_1_4)
    report = report_of(
        {"kind": "pulse-evaluation", "pulseq": {"file": "train.seq"}, "echo_train": {}}, tmp_path
    )
    assert report.metrics["echoes"] == 3
    if surplus:
        assert "crushers balance" in " ".join(report.warnings)
    else:
        assert report.metrics["last_echo"] > report.metrics["first_echo"] > 0.5
        assert report.metrics["cpmg_error_deg"] < 1
        assert "echo" not in " ".join(report.warnings)


def test_a_spacing_that_is_too_short_fails_and_names_one_that_will_do():
    with pytest.raises(JobError, match=r"echo_train\.spacing_ms") as caught:
        report_of(own_pair("pulse-export", [90, 90], spacing_ms=5))
    least = float(re.search(r"need ([\d.]+) ms", str(caught.value))[1])
    assert report_of(own_pair("pulse-export", [90, 90], spacing_ms=least)).metrics["last_echo"] > 0.7
    weaker = report_of(own_pair("pulse-export", [90, 90], crusher_cycles=2, echoes=1))
    assert weaker.metrics["echo_spacing_ms"] < least - 0.5


def test_the_refocusing_pulse_has_the_excitations_slices_and_its_own_fields():
    spec = local_job(PAIR | {"max_duration_ms": 4}).spec
    usual = refocusing_spec(spec)
    assert (spec.pulse_type, spec.flip_deg, spec.echo_train.echoes) == ("excitation", 90, 8)
    assert (usual.pulse_type, usual.flip_deg, usual.slice_thickness_mm) == ("refocusing", 180, 4.8)
    assert (usual.max_duration_ms, usual.safeguards.max_flip_error) == (4, 11 / 180)
    assert stored_form(local_job(stored_form(spec)).spec) == stored_form(spec)
    own = {"flip_deg": 150, "slice_thickness_mm": 6, "max_duration_ms": 7}
    stated = refocusing_spec(local_job(PAIR | {"refocusing": own}).spec)
    assert {key: getattr(stated, key) for key in own} == own
    assert (stated.in_slice_half_width_mm, stated.n_t * stated.dt_s) == pytest.approx((1.5, 7e-3))
    assert local_job(PAIR | {"slice_centres_mm": [-3.5, 3.5]}).spec.refocusing.slice_thickness_mm == 4


@pytest.mark.parametrize(
    ("document", "field"),
    [
        (PAIR | {"pulse_type": "refocusing"}, "pulse_type"),
        (PAIR | {"preset": "paper"}, "preset"),
        (PAIR | {"max_phase_error_rad": None}, "max_phase_error_rad"),
        (PAIR | {"refocusing": {"slice_thickness_mm": 30}}, "refocusing.slice_thickness_mm"),
        (PAIR | {"max_duration_ms": 5, "echo_train": {"spacing_ms": 9}}, "echo_train.spacing_ms"),
        (own_pair("pulse-export", [0, 0]) | {"refocusing": None}, "echo_train"),
        (own_pair("pulse-export", [0, 0]) | {"pulse_type": "inversion"}, "refocusing"),
        (own_pair("pulse-evaluation", [0, 0]) | {"refocusing": None}, "echo_train"),
    ],
)
def test_a_pair_that_cannot_be_is_refused_by_its_field(document, field):
    with pytest.raises(SpecError, match=f"^{field}:"):
        local_job(document)


@pytest.mark.slow
def test_a_designed_pair_keeps_both_bands_through_eight_echoes_of_its_file(tmp_path):
    design = run_inline(PAIR | {"max_duration_ms": 5, "starts": 1})
    document, files = export_spec(json.loads(design.files["result.json"]))
    for name in files:
        (tmp_path / name).write_bytes(design.files[name])
    export = report_of(document, tmp_path)
    (tmp_path / "pulse.seq").write_bytes(export.files["pulse.seq"])
    echoes = play(tmp_path / "pulse.seq", [-20, 20], 4)
    assert (design.failure, design.warnings, export.failure, export.warnings) == (None, [], None, [])
    assert echoes.shape == (2, 8)
    assert echoes.min() > 0.88
    np.testing.assert_allclose(echoes[0], echoes[1], rtol=0.02)
    np.testing.assert_allclose(design.metrics["echo_signals"], echoes, atol=0.01)
    for condition in {"hertz": 100}, {"b1_scale": 0.9}, {"delay_s": 2e-6}:
        assert play(tmp_path / "pulse.seq", [-20, 20], 4, **condition).min() > 0.8
    turned = report_of(document | {"refocusing": document["refocusing"] | {"phase_deg": 90}}, tmp_path)
    assert "CPMG" in turned.failure


@pytest.mark.slow
def test_uneven_bands_all_get_the_cpmg_phase_and_the_search_can_be_stored():
    slices = {"slice_centres_mm": [-31, 2, 22], "slice_thickness_mm": 6, "max_duration_ms": 5, "dt_s": 2e-5}
    job = local_job(PAIR | slices | {"starts": 1, "flip_deg": 60, "refocusing": {"flip_deg": 130}})
    report = job.report(checkpoint.decode(job, checkpoint.encode(job, final_state(job))))
    assert report.failure is None
    assert report.metrics["cpmg_error_deg"] < 4
    assert report.metrics["band_spread"] < 0.02
    # A long CPMG train settles near the sine of half its refocusing angle.
    assert report.metrics["last_echo"] == pytest.approx(np.sin(np.radians(65)), abs=0.07)
