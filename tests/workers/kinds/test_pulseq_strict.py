"""What each writer makes, on any raster and version, is what Pulseq's C++ reader reads."""

import json
from pathlib import Path

import numpy as np
import pytest

import spinsmith_workers.kinds
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job, run_inline
from spinsmith_workers.registry import export_spec
from tests.workers.kinds.mrf import small_specs
from tests.workers.kinds.strict_seq import File


def slow(**scanner):
    return pytest.param(scanner, marks=pytest.mark.slow)


SCANNERS = [
    {"gradient_raster_us": 6.4},
    {"rf_raster_us": 2.5, "rf_dead_time_us": 72.5, "adc_dead_time_us": 12.5, "pulseq_version": "1.4.2"},
    slow(),
    slow(
        pulseq_version="1.4.1", gradient_raster_us=6.4, rf_raster_us=3.2, rf_dead_time_us=0, rf_ringdown_us=0
    ),
    slow(gradient_raster_us=6.4, max_slew_t_per_m_per_s=125, rf_dead_time_us=10, adc_dead_time_us=0),
    slow(gradient_raster_us=4, rf_raster_us=2, adc_raster_us=2, rf_dead_time_us=72, rf_ringdown_us=54),
    slow(gradient_raster_us=2.5, rf_raster_us=0.5, rf_dead_time_us=101, pulseq_version="1.4.1"),
    slow(gradient_raster_us=12.5, rf_dead_time_us=333.3, adc_dead_time_us=33.3),
    slow(gradient_raster_us=20, rf_raster_us=4),
]
SCAN = {
    "kind": "sequence-export",
    "schedule": {"flip_deg": [10, 0, -40, 25] * 2, "phase_deg": [0, 117] * 4, "tr_ms": 20},
    "te_ms": 2.4,
    "round_to_raster": True,
    "matrix": 32,
    "trajectory": {"spiral": {"arms": 2, "dwell_us": 6}},
    "noise_readouts": 1,
    "trigger_delay_ms": 200,
    "protocol": {
        "heartbeat": {"pulses": 4},
        "preparations": [{"kind": "inversion"}, {"kind": "t2", "beat": 2, "echo_time_ms": 40}],
    },
}
PULSE = {
    "kind": "pulse-export",
    "pulse": {"rf_ut": np.hanning(16).tolist(), "gradient_mt_per_m": 21, "dt_s": 5e-5},
    "pulse_type": "excitation",
    "slice_offsets_mm": [-3, 4],
}


def shim(channels, form):
    weights = {
        "magnitude": np.linspace(1, 2, channels).tolist(),
        "phase_rad": (-np.arange(channels) % (2 * np.pi)).tolist(),
    }
    conventions = {
        "phase_sign": 1,
        "channel_order": list(range(1, channels + 1)),
        "gradient_axes": list("xyz"),
    }
    fields = {"weights": weights, "b1_unit": "relative", "shim_as": form, "slice_positions_mm": [-5, 5]}
    return {"kind": "ptx-export", "name": "long " * 40, "scanner": conventions} | fields


def exported(document, folder=None):
    """A clean report, and its file."""
    job = local_job(document, folder)
    report = job.report(job.start())
    assert (report.failure, report.warnings) == (None, [])
    return report, File(next(content for name, content in report.files.items() if name.endswith(".seq")))


@pytest.mark.parametrize("scanner", SCANNERS, ids=str)
def test_a_scan(scanner):
    report, file = exported(SCAN | {"scanner": scanner})
    version, step_us = scanner.get("pulseq_version", "1.5.0"), scanner.get("gradient_raster_us", 10)
    assert ".".join(map(str, file.version)) == version
    assert file.labels == ({"LIN", "REP"} if version == "1.4.1" else {"LIN", "REP", "NOISE", "TRID"})
    assert any("TRID" in remark for remark in report.remarks) == (version == "1.4.1")
    assert report.metrics["flip_error_deg"] < 1e-3
    assert report.metrics["te_error_us"] <= step_us / 2 + 3
    assert report.metrics["tr_error_us"] <= 3 * step_us


@pytest.mark.parametrize("scanner", SCANNERS, ids=str)
def test_a_pulse_and_a_shim(scanner):
    assert len(list(exported(PULSE | {"scanner": scanner})[1].pulses())) == 2
    document = shim(2, "waveforms" if "pulseq_version" in scanner else "rf-shims")
    for pulse in exported(document | {"scanner": document["scanner"] | scanner})[1].pulses():
        assert np.ptp(pulse.gradient[1:-1, 2]) < 0.03 * pulse.gradient[:, 2].max()


@pytest.mark.parametrize(
    ("channels", "form"),
    [
        *((count, "rf-shims") for count in (1, 3, 16, 20)),
        *((count, "waveforms") for count in (1, 4)),
        *(pytest.param(count, "rf-shims", marks=pytest.mark.slow) for count in (2, 4, 5, 12)),
        *(pytest.param(count, "waveforms", marks=pytest.mark.slow) for count in (2, 3, 5, 32)),
    ],
)
def test_a_shim_of_any_number_of_channels(channels, form):
    pulse, _ = exported(shim(channels, form))[1].pulses()
    peak = pulse.rf[len(pulse.rf) // 2]
    weights = np.linspace(1, 2, channels) * np.exp(-1j * np.arange(channels))
    assert peak / peak[0] == pytest.approx(weights, rel=6e-3)


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (shim(32, "rf-shims"), "shim_as: .* room for 20 channels .* set it to waveforms"),
        (shim(2, "rf-shims") | {"scanner": {"pulseq_version": "1.4.2"}}, "shim_as: .*1.4.2 does not have"),
        *(
            (each | {"scanner": {"gradient_raster_us": 6.41}}, "scanner.gradient_raster_us: .* whole micro")
            for each in (SCAN, PULSE, shim(2, "rf-shims"))
        ),
    ],
)
def test_what_cannot_be_written_is_refused_at_once(document, expected):
    with pytest.raises(SpecError, match=f"^{expected}"):
        local_job(document)


@pytest.mark.parametrize(
    "document",
    [
        SCAN | {"schedule": {"flip_deg": [10] * 8, "tr_ms": 20}, "protocol": None, "trigger_delay_ms": None},
        PULSE | {"pulse": {"rf_ut": [5], "gradient_mt_per_m": 0, "dt_s": 1e-3}, "slice_offsets_mm": [0]},
        PULSE | {"pulse": {"rf_ut": [5], "gradient_mt_per_m": 3, "dt_s": 1e-3}},
        {"kind": "ptx-export", "pulse": {"rf_ut": [[5]], "dt_s": 1e-4}, "b1_unit": "relative"},
    ],
)
def test_the_least_that_each_writer_takes(document):
    assert list(exported(document)[1].pulses())


@pytest.mark.slow
def test_a_schedule_designed_at_the_limits_of_an_odd_raster_is_exported_as_it_is(tmp_path):
    protocol = {"heartbeat": {"pulses": 24, "period_ms": 320}, "preparations": [{"kind": "t2", "beat": 2}]}
    scanner = {"preset": "scanner", "scanner": {"gradient_raster_us": 6.4}, "closed_loop": {"enabled": False}}
    for fields in {}, {"protocol": protocol}:
        design = small_specs.design({"evaluations": 20}, pulses=48, **scanner, **fields)
        files = run_inline(design).files
        (tmp_path / "schedule.csv").write_bytes(files["schedule.csv"])
        exported(export_spec(json.loads(files["result.json"]))[0], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mrf/export", "ptx/export", "pulse/export", "pulse/evaluation"])
def test_an_example_has_no_warning(kind):
    path = Path(spinsmith_workers.kinds.__file__).parent / kind / "example.yaml"
    job = local_job(read_document(path.read_bytes()))
    assert job.report(job.start()).warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["second/fractional_delay.yaml", "second/labels_141.yaml", "reported/raster_6p4.json"]
)
def test_the_reported_specs(reference_dir, name):
    exported(read_document((reference_dir / "cases/faults" / name).read_bytes()))
