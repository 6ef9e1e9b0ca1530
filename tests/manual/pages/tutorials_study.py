"""The study of the manual's tutorial gives the right table, on the command line and on a service."""

import csv
import json

import pytest

from spinsmith import Client

PICTURES = {"study-values.png": "study/values.png", "study-sheet.png": "first-sheet.png"}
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


def after(block, folder):
    if block.language == "sh":
        if not (first := folder / "first-sheet.png").exists():
            first.write_bytes((folder / "study/sheet_t1.png").read_bytes())
        with (folder / "written.jsonl").open("a") as log:
            print(json.dumps(written(folder / "study")), file=log)


def check(folder):
    """The table is right, and only the late scan is computed."""
    late = {"03_session=2", "03_session=2_export"}
    first, second = map(json.loads, (folder / "written.jsonl").read_text().splitlines())
    assert {name for name in second if second[name] != first.get(name)} == late
    check_table(folder / "study")
    rows = csv.DictReader((folder / "study/repeatability.csv").read_text("utf-8-sig").splitlines())
    liver = {row["quantity"]: row for row in rows if row["region"] == "liver"}
    assert all(float(row["within_subject_cv_percent"]) < 0.5 for row in liver.values())
    assert float(liver["t2_ms"]["icc_1_1"]) < 0.9 < 0.99 < float(liver["t1_ms"]["icc_1_1"])

    scan = folder / "raw/sub-03/ses-2"
    with Client.local(workers=1) as client:
        scan.rename(folder / "late")
        client.submit_campaign(folder / "study.yaml").wait(progress=False)
        (folder / "late").rename(scan)
        campaign = client.submit_campaign(folder / "study.yaml").wait(progress=False)
        campaign.fetch(folder / "fetched")
        assert {row["folder"][5:] for row in campaign.summary() if not row["reused"]} == late
    check_table(folder / "fetched")
    assert (folder / "fetched/regions.csv").read_bytes() == (folder / "study/regions.csv").read_bytes()
