import pytest

from spinsmith import read_pulseq
from tests.manual.pages.sequence_files import metrics_of
from tests.workers.kinds.mrf.test_designed_excitation import THICKNESS_M, saved

PICTURES = {"protocol-timing.png": "shaped/timing.png"}


def prepare(folder):
    (folder / "my-pulse").mkdir(exist_ok=True)
    saved(folder / "my-pulse")


def check(folder):
    cardiac = metrics_of(folder / "cardiac")
    assert (cardiac["pulses"], cardiac["inversion_time_ms"]) == (72, pytest.approx(21))
    assert metrics_of(folder / "shaped")["flip_error_deg"] < 0.01
    assert read_pulseq(folder / "shaped/sequence.seq").readouts.thickness == pytest.approx(
        THICKNESS_M, rel=0.1
    )
