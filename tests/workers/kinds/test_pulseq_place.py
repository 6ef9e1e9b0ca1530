"""An export of each family, played on naive Bloch spins, has its slices where they were asked for."""

import hashlib
import json
import re

import numpy as np
import pytest

from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_workers.formats.pulseq.excited_slice import excited_slices
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.inline import local_job
from spinsmith_workers.registry import migrated_spec
from tests.workers.kinds.strict_seq import File, magnetisation

Z_MM = np.arange(-50, 50.1, 0.5)
PLACES = np.outer(Z_MM / 1e3, [0, 0, 1])
COARSE = {"rf_raster_us": 5}
TIME = (np.arange(200) + 0.5) / 200 - 0.5


def report(document, folder=None):
    job = local_job(document, folder)
    return job.report(job.start())


def written(document):
    return next(content for name, content in report(document).files.items() if name.endswith(".seq"))


def signed(content):
    body = content.partition(b"\n[SIGNATURE]")[0]
    return body + b"\n[SIGNATURE]\nHash " + hashlib.md5(body).hexdigest().encode()


def slices_mm(pulse, b1=(1,)):
    """The middle of each run of spins that are tipped by over half of the most."""
    size = np.abs(magnetisation(pulse, PLACES, b1)[0])
    runs = np.flatnonzero(np.diff(np.pad(size > size.max() / 2, 1))).reshape(-1, 2)
    return [np.average(Z_MM[first:end], weights=size[first:end]) for first, end in runs]


def sinc(centres_mm=(0,), verse=0.0):
    """Slices of 5 mm, as a design writes them: under a positive gradient, the phase falls for a positive position."""
    speed = 1 + verse * np.cos(2 * np.pi * TIME)
    k = (np.cumsum(speed) - speed / 2) / 200 - 0.5
    rf = 2 * speed * np.sinc(4 * k) * np.cos(np.pi * k) ** 2
    rf = rf * np.exp(-2j * np.pi * 4 / 5 * np.outer(k, centres_mm)).sum(axis=1)
    return {
        "rf_ut": {"real": rf.real.tolist(), "imag": rf.imag.tolist()},
        "gradient_mt_per_m": (1e3 * 4 / 2e-3 / 5e-3 / GAMMA_HZ_PER_T * speed).tolist(),
        "dt_s": 1e-5,
    }


@pytest.mark.parametrize(
    ("centres", "verse", "offset", "scanner"),
    [
        ([0], 0, 20, COARSE),
        ([-10, 25], 0, 0, COARSE | {"pulseq_version": "1.4.1"}),
        ([-10, 25], 0.5, -14, {"gradient_raster_us": 6.4}),
    ],
)
def test_a_pulse(centres, verse, offset, scanner):
    export = {"kind": "pulse-export", "slice_offsets_mm": [offset], "scanner": scanner}
    (pulse,) = File(written(export | {"pulse": sinc(centres, verse)})).pulses()
    assert slices_mm(pulse) == pytest.approx(np.add(centres, offset), abs=0.2)


def test_a_pulse_without_a_gradient_keeps_its_frequency():
    rf = 2 * np.exp(2j * np.pi * 1500 * 2e-3 * TIME)
    pulse = sinc() | {"rf_ut": {"real": rf.real.tolist(), "imag": rf.imag.tolist()}, "gradient_mt_per_m": 0}
    (played,) = File(written({"kind": "pulse-export", "pulse": pulse, "scanner": COARSE})).pulses()
    above, below = np.abs(magnetisation(played, np.zeros((2, 3)), offset_hz=np.array([1500, -1500]))[0])
    assert above > 0.8 > 0.1 > below


def test_the_released_conjugate_rf_writes_what_it_did_and_warns_if_that_mirrors():
    export = {"kind": "pulse-export", "pulse": sinc(), "slice_offsets_mm": [20], "scanner": COARSE}
    for document, place in (export | {"conjugate_rf": True}, 20), (migrated_spec(export, 2), -20):
        found = report(document)
        assert slices_mm(*File(found.files["pulse.seq"]).pulses()) == pytest.approx([place], abs=0.2)
        assert any("conjugate_rf false" in warning for warning in found.warnings) == (place < 0)


@pytest.mark.slow
def test_the_file_of_an_earlier_release_is_evaluated_as_a_scanner_plays_it(tmp_path):
    export = {"kind": "pulse-export", "pulse": sinc(), "slice_offsets_mm": [20], "conjugate_rf": False}
    (tmp_path / "old.seq").write_bytes(
        re.sub(b"MirroredSense.*\n", b"", written(export | {"scanner": COARSE}))
    )
    found = report({"kind": "pulse-evaluation", "pulseq": {"file": "old.seq"}}, tmp_path)
    assert found.metrics["slice_centres_mm"] == pytest.approx([-20], abs=0.02)
    assert "Export the pulse again" in found.warnings[0]


@pytest.mark.parametrize("form", ["rf-shims", "waveforms"])
@pytest.mark.parametrize(
    ("signs", "axes", "place"),
    [
        ({}, "xyz", 20),
        ({"phase_sign": -1}, "xyz", 20),
        ({"phase_sign": 1, "map_phase_sign": 1}, ["x", "y", "-z"], -20),
    ],
)
def test_a_shim(form, signs, axes, place):
    export = {"kind": "ptx-export", "weights": [1, 0.5], "b1_unit": "relative", "slice_positions_mm": [20]}
    scanner = COARSE | signs | {"gradient_axes": list(axes)}
    (pulse,) = File(written(export | {"shim_as": form, "scanner": scanner})).pulses()
    assert slices_mm(pulse, [1, 1]) == pytest.approx([place], abs=0.2)


@pytest.mark.parametrize(("phase_sign", "map_phase_sign"), [(None, None), (None, -1), (-1, None), (-1, -1)])
def test_spokes_have_their_slice_in_place_and_in_phase_and_their_pattern_unmirrored(
    phase_sign, map_phase_sign
):
    """Two spokes, a quarter turn apart in phase, with a blip between them that winds that much over 50 mm."""
    lobe, shape = np.r_[1:12, [12] * 40, 11:0:-1], np.pad(np.hanning(42)[1:-1], 11)
    gradient = np.zeros((2 * 62 + 4 + 45, 3))
    gradient[:62, 2], gradient[66:128, 2] = lobe, -lobe
    gradient[128:, 2] = np.r_[1:23, 23:0:-1] * lobe.sum() / 2 / 23**2
    gradient[58:70, 0] = np.r_[1:7, 6:0:-1] / 42 * 1e3 * 0.25 / 0.05 / GAMMA_HZ_PER_T / 1e-5
    rf = np.r_[shape, [0] * 4, 1j * shape, [0] * 45][:, None] * [0.5, 0.5j]
    pulse = {
        "rf_ut": {"real": rf.real.tolist(), "imag": rf.imag.tolist()},
        "gradient_mt_per_m": gradient.tolist(),
        "dt_s": 1e-5,
        "slice_position_mm": 20,
    }
    scanner = {
        "rf_raster_us": 2,
        "max_slew_t_per_m_per_s": 170,
        "phase_sign": phase_sign,
        "map_phase_sign": map_phase_sign,
    }
    export = {"kind": "ptx-export", "pulse": pulse, "b1_unit": "relative", "scanner": scanner}
    (played,) = File(written(export)).pulses()
    b1 = [1, -1j * (phase_sign or 1)]
    assert slices_mm(played, b1) == pytest.approx([20], abs=0.3)
    across = magnetisation(played, np.outer([17e-3, 20e-3, 23e-3], [0, 0, 1]), b1)[0]
    assert np.ptp(np.angle(across / across[1])) < 0.05
    # In the maps' sense, the first spoke's signal falls behind by a quarter turn at +50 mm, or at +379 Hz.
    sides = np.array([-1, 1]) * (map_phase_sign or 1)
    for x, hertz in (0.05 * sides, 0.0), (0 * sides, 0.25 / 66e-5 * sides):
        places = np.column_stack([x, [0, 0], [0.02, 0.02]])
        bright, dark = np.abs(magnetisation(played, places, b1, hertz)[0])
        assert dark < 0.03 * bright


def test_a_fingerprinting_slice_is_at_the_centre_and_is_read_where_a_frequency_offset_moves_it():
    export = {"kind": "sequence-export", "schedule": {"flip_deg": [30] * 8, "tr_ms": 20}, "inversion": False}
    content = written(export | {"matrix": 32, "scanner": COARSE})
    file = File(content)
    assert slices_mm(next(file.pulses())) == pytest.approx([0], abs=0.01)
    hertz = 20e-3 * next(file.pulses()).gradient[0, 2]
    moved = re.sub(rb"(?m) 0 0 e$", f" {hertz} 0 e".encode(), content)
    assert slices_mm(next(File(signed(moved)).pulses())) == pytest.approx([20], abs=0.2)
    blocks = [block for block in parse_pulseq("moved.seq", moved).blocks if block.rf]
    assert excited_slices(blocks, 0.0)[0][0].position == pytest.approx(20e-3)


def test_the_reported_slice_off_centre(reference_dir):
    document = json.loads((reference_dir / "cases/faults/second/off_centre.json").read_text())
    assert slices_mm(*File(written(document)).pulses()) == pytest.approx([20], abs=0.2)
