from tests.manual.pages.readme import prepare as prepare


def check(folder):
    assert (folder / "shim/report.html").exists()
    assert len((folder / "sweep/summary.csv").read_text().splitlines()) == 4
