import csv

from tests.manual.pages.readme import write_maps


def prepare(folder):
    for subject in "01", "02":
        (folder / "heads" / subject).mkdir(parents=True)
        for visit in "first", "second":
            write_maps(folder / "heads" / subject / f"{visit}.mat")


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def check(folder):
    powers = [float(row["power"]) for row in rows(folder / "sweep/summary.csv")]
    assert len(powers) == 4
    assert powers == sorted(powers, reverse=True)
    steps = {(row["subject"], row["step"], row["state"]) for row in rows(folder / "shims/summary.csv")}
    assert steps == {(subject, step, "succeeded") for subject in ("01", "02") for step in ("", "check")}
