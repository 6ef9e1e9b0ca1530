"""The study of the manual's tutorial gives the right table, on the command line and on a service."""

import csv
import re
from contextlib import ExitStack

import pytest

from spinsmith import Client
from tests.test_readme import ROOT, Reader

T1_MS = {"01": 750, "02": 800, "03": 900, "lesion": 1200, "blood": 1600}
T2_MS = {"liver": 40, "lesion": 90, "blood": 150}


def check_table(folder):
    rows = list(csv.DictReader((folder / "regions.csv").read_text("utf-8-sig").splitlines()))
    times = [row for row in rows if row["quantity"] in ("t1_ms", "t2_ms")]
    assert len({(row["subject"], row["session"], row["region"], row["quantity"]) for row in times}) == 36
    for row in times:
        if (row["subject"], row["region"]) == ("02", "lesion"):
            assert (row["mean"], row["median"], row["deviation"]) == ("", "", "")
        else:
            t1_ms = T1_MS.get(row["region"], T1_MS[row["subject"]])
            truth = t1_ms if row["quantity"] == "t1_ms" else T2_MS[row["region"]]
            assert [float(row["mean"]), float(row["median"])] == pytest.approx([truth, truth], rel=0.01)
    assert len(list(folder.glob("bids/sub-0?/ses-?/anat/*_ses-?_T1map.nii.gz"))) == 6


def written(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("jobs/*/result.json")}


@pytest.mark.slow
def test_the_tutorial_gives_the_right_table_and_computes_only_the_late_scan(tmp_path):
    late, seen = {"03_session=2", "03_session=2_export"}, []
    page = (ROOT / "docs/study-tutorial.md").read_text()
    with ExitStack() as stack:
        reader = Reader(tmp_path, stack)
        for language, text in re.findall(r"^```(\w*)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
            reader.follow(language, text)
            seen += [written(tmp_path / "study")] * (language == "sh")
    first, second = seen
    assert {name for name in second if second[name] != first.get(name)} == late
    check_table(tmp_path / "study")

    scan = tmp_path / "raw/sub-03/ses-2"
    with Client.local(workers=1) as client:
        scan.rename(tmp_path / "late")
        client.submit_campaign(tmp_path / "study.yaml").wait(progress=False)
        (tmp_path / "late").rename(scan)
        campaign = client.submit_campaign(tmp_path / "study.yaml").wait(progress=False)
        campaign.fetch(tmp_path / "fetched")
        assert {row["folder"][5:] for row in campaign.summary() if not row["reused"]} == late
    check_table(tmp_path / "fetched")
    assert (tmp_path / "fetched/regions.csv").read_bytes() == (tmp_path / "study/regions.csv").read_bytes()
