from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from tests.manual.pages.sequence_files import metrics_of
from tests.workers.kinds.mrf.test_designed_excitation import saved

PICTURES = {"export-pulse.png": "export/timing.png"}
prepare = saved


def check(folder):
    assert 0 < metrics_of(folder / "export")["rf_centre_ms"] < 1.6
    blocks = parse_pulseq("pulse.seq", (folder / "export/pulse.seq").read_bytes()).blocks
    assert [block.plays_rf for block in blocks] == [True, False] * 2
