from spinsmith_workers.inline import run_inline
from tests.manual.pages.sequence_files import SMALL_SCAN, metrics_of, write_schedule

PICTURES = {"evaluation-t2.png": "evaluation/t2_maps.png"}


def prepare(folder):
    write_schedule(folder / "schedule.csv", 240)
    export = run_inline({"kind": "sequence-export", "schedule": {"pulses": 120}} | SMALL_SCAN)
    (folder / "sequence.seq").write_bytes(export.files["sequence.seq"])


def check(folder):
    schedule, file = metrics_of(folder / "evaluation"), metrics_of(folder / "file")
    assert schedule["cost"] < schedule["standard_cost"]
    assert file["matrix"] == SMALL_SCAN["matrix"]
