"""ADC events that list a phase for each sample. An interpreter may apply it, or leave it in the data."""

import re

import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.simulation import complex_noise
from spinsmith_workers.framework.spec import SpecError
from tests.workers.kinds.mrf.recon.scans import job, reconstruct
from tests.workers.kinds.mrf.test_pulseq_section import MATRIX, PULSES, radial, text_of

pytestmark = pytest.mark.usefixtures("no_figures")
FILE_ALONE = {"schedule": None, "trajectory": None, "matrix": None, "max_iterations": 5}
SAMPLES = np.linspace(-1, 1, MATRIX)
LISTED = {
    "random": np.random.default_rng(0).uniform(-np.pi, np.pi, (PULSES, MATRIX)),
    "one chirp": np.tile(6 * SAMPLES**2 + 1, (PULSES, 1)),
    "mild": np.outer(np.cos(np.arange(PULSES)), np.sin(4 * SAMPLES)),
}


def file_of(phases):
    sequence = radial(change=lambda tr: setattr(tr["adc"], "phase_modulation", phases[tr["index"]]))
    # PyPulseq 1.5.0 renumbers the shapes as it removes duplicates, and forgets those of ADC events.
    return text_of(sequence, remove_duplicates=False)


@pytest.fixture(scope="module")
def plain():
    file = text_of(radial())
    data = job(pulseq=file, simulation={"coils": 2}, **FILE_ALONE).steps.data.frames_of(0)
    data = data + complex_noise(data.shape, 1e-2 * np.abs(data).mean(), np.random.default_rng(1))
    return data, reconstruct(pulseq=file, kspace=data, **FILE_ALONE)


@pytest.mark.parametrize("carried", [1, -1, 0])
@pytest.mark.parametrize("name", LISTED)
def test_listed_phases_come_off_the_data_that_carry_them(plain, name, carried):
    data, (expected, clean) = plain
    carrying = data * np.exp(1j * carried * LISTED[name])[:, None]
    maps, report = reconstruct(pulseq=file_of(LISTED[name]), kspace=carrying, **FILE_ALONE)
    assert report.metrics["residual"] == pytest.approx(clean.metrics["residual"], rel=0.01)
    inside = expected["foreground"]
    assert np.median(np.abs(maps["t1_ms"] / expected["t1_ms"] - 1)[inside]) < 1e-3
    assert report.warnings == clean.warnings
    assert ("taken off" in report.remarks[-1]) == bool(carried)


def test_listed_phases_that_only_move_the_image_leave_it_where_the_data_have_it(plain):
    path = job(pulseq=text_of(radial()), simulation={}, **FILE_ALONE).spec.inputs.path
    shift = 2 * np.pi * np.resize(2.5 * path.k.real - 1.3 * path.k.imag, (PULSES, MATRIX))
    for carried in 1, 0:
        data = plain[0] * np.exp(1j * carried * shift)[:, None]
        source = job(pulseq=file_of(shift), kspace=data, **FILE_ALONE).steps.data
        assert source.reading().phase_sign == 0


def test_a_file_whose_listed_phases_are_lost_is_told_how_to_keep_them():
    file = file_of(LISTED["mild"])
    with pytest.raises(SpecError, match=r"^pulseq.file: .*ADC event 10; .*remove_duplicates=False"):
        job(pulseq=re.sub(rb"(?m)^(10 32 .*) \d+$", rb"\1 999", file), simulation={}, **FILE_ALONE)
