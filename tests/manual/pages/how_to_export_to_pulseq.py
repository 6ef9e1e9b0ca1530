from spinsmith_workers.inline import run_inline
from tests.manual.pages.sequence_files import metrics_of, write_schedule

PICTURES = {"export-timing.png": "scan/timing.png"}
DESIGN = {
    "kind": "sequence-design",
    "pulses": 48,
    "objective": "precision",
    "scanner": {"forbidden_bands_hz": [[540, 640]]},
    "search": {"evaluations": 20},
}


def prepare(folder):
    write_schedule(folder / "schedule.csv", 48)
    (folder / "design").mkdir(exist_ok=True)
    for name, content in run_inline(DESIGN).files.items():
        (folder / "design" / name).write_bytes(content)


def check(folder):
    one, three, own = (metrics_of(folder / name) for name in ("scan", "three-slices", "own"))
    assert three["pulses"] == 3 * one["pulses"]
    assert three["slice_order_mm"] == [0, -10, 10]
    assert three["forbidden_band_percent"] <= 50
    assert "revision 2" in (folder / "three-slices/sequence.seq").read_text()
    assert (own["samples"], own["tr_error_us"]) == (2 * 256, 4)
