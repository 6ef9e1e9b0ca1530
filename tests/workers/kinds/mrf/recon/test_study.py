import csv
import gzip
import io
import json
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from nibabel import Nifti1Image

from spinsmith_workers.framework.artifacts import render_study
from spinsmith_workers.framework.study import Study, StudyScan
from spinsmith_workers.kinds.mrf.recon.job import MrfReconstruction
from spinsmith_workers.kinds.mrf.recon.study import figures
from spinsmith_workers.kinds.mrf.recon.study.maps import read_maps

SLICE = np.pad(np.full((4, 6), 900.0), 1)


@pytest.fixture
def no_plots(monkeypatch):
    for name in "values_picture", "agreement_picture", "contact_sheets":
        monkeypatch.setattr(figures, name, lambda *arguments: [])


def region(name, t1, **more):
    values = {
        "t1_ms": {"mean": t1, "sd": 5.0, "median": t1 + 1},
        "t2_ms": {"mean": t1 / 20, "sd": 1, "median": 2},
    }
    return {"name": name, "voxels": 7, **values, **more}


def scan(name, regions=(), *, t1=SLICE, is_volume=False, swept=None, spec=None, misfit=0.03, **parts):
    """The name holds the subject, and any session."""
    np.savez(maps := io.BytesIO(), t1_ms=t1, t2_ms=t1 / 20, foreground=t1 > 0)
    image = t1 if is_volume else np.moveaxis(t1.reshape(-1, *t1.shape[-2:]), 0, 2)
    files = {
        "maps.npz": maps.getvalue(),
        "t1_ms.nii.gz": gzip.compress(Nifti1Image(image, np.eye(4)).to_bytes()),
        "result.json": json.dumps({"spec": spec or {}}).encode(),
    }
    rows = [region(*each) for each in regions.items()] if isinstance(regions, dict) else regions
    metrics = {"median_misfit": misfit} | ({"regions": rows} if rows else {})
    parts = dict(zip(("subject", "session"), name.split(), strict=False)) | parts
    return StudyScan(name, parts, swept or {}, metrics, [], None, lambda file: io.BytesIO(files[file]))


def gone(name):
    raise FileNotFoundError(name)


def report_of(*scans):
    return MrfReconstruction.study_report(Study("Livers", scans))


def rows_of(report, file="regions.csv", quantity="t1_ms"):
    rows = csv.DictReader(io.StringIO(report.files[file].decode("utf-8-sig")))
    return [row for row in rows if row["quantity"] == quantity]


def table_of(report, title):
    return next((table.rows for table in report.tables if table.title == title), None)


def test_a_region_that_a_scan_lacks_is_blank_and_the_next_keeps_its_name(no_plots):
    failed = replace(scan("03 a", {"liver": 1}), error="It was cancelled.", open=gone)
    report = report_of(
        scan("01 a", {"liver": 800, "lesion": 1200, "blood": 1800}),
        scan("02 a", {"liver": 820, "blood": 1900}),
        failed,
    )
    rows = rows_of(report)
    assert list(rows[0]) == [
        "subject",
        "session",
        "region",
        "quantity",
        "count",
        "mean",
        "median",
        "deviation",
    ]
    assert [list(row.values()) for row in rows[3:7]] == [
        ["02", "a", "liver", "t1_ms", "7", "820", "821", "5.0"],
        ["02", "a", "lesion", "t1_ms", "0", "", "", ""],
        ["02", "a", "blood", "t1_ms", "7", "1900", "1901", "5.0"],
        ["03", "a", "liver", "t1_ms", "", "", "", ""],
    ]
    liver, lesion, _ = report.tables[0].rows[::2]
    assert liver == ["liver", "T1, ms", 2, 2, 810, pytest.approx(200**0.5), 800, 820]
    assert lesion == ["lesion", "T1, ms", 1, 1, 1200, None, 1200, 1200]
    assert [warning.rpartition(": ")[2] for warning in report.warnings] == ["03 a."]
    assert table_of(report, "Scans with no result, or with warnings") == [["03 a", "It was cancelled."]]
    assert "lesion in 02 a." in report.remarks[-1]
    assert "repeatability.csv" not in report.files


def test_rescans_are_paired_by_subject_and_each_subject_counts_once(no_plots):
    times = {"1 10": 1100, "2 9": 1800, "1 9": 900, "2 10": 2200, "2 11": 2000, "3 9": 6000}
    report = report_of(*(scan(name, {"liver": t1}) for name, t1 in times.items()))
    assert report.tables[0].rows[0][2:5] == [3, 6, 3000]
    (row,) = rows_of(report, "repeatability.csv")
    assert (row["subjects"], row["difference"]) == ("2", "10 - 9")
    reach = 1.96 * 200 / 2**0.5
    expected = [300, 300 - reach, 300 + reach, 100 * (0.04 / 3) ** 0.5, (120 - 10 / 3) / (120 + 14 / 3)]
    assert [float(value) for value in list(row.values())[5:10]] == pytest.approx(expected)
    assert report.tables[1].rows[0][3:] == pytest.approx(expected)
    assert not report.warnings


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"session": "test"}, {"session": "retest"}),
        ({"session": "pre"}, {"session": "post"}),
        ({"run": "1"}, {"run": "2"}),
    ],
)
def test_one_subject_has_a_bias_of_the_later_scan_but_no_limits_and_no_icc(no_plots, first, second):
    report = report_of(scan("1", {"liver": 810}, **second), scan("1", {"liver": 790}, **first))
    assert report.tables[1].rows[0][2:] == [1, 20, None, None, pytest.approx(200**0.5 / 8), None]


def test_swept_values_and_other_protocols_are_never_pooled_but_sites_are(no_plots):
    report = report_of(
        *(
            scan(
                f"{subject} a",
                {"liver": t1 + more},
                swept={"smoothing": weight},
                acq=acq,
                site=subject,
                misfit=t1,
            )
            for subject in "12"
            for weight, t1 in ((0.3, 800), (0.6, 9000))
            for acq, more in (("fast", 0), ("slow", 10))
        )
    )
    assert [row[:1] + row[3:6] for row in report.tables[0].rows[::2]] == [
        ["acq fast, smoothing 0.3", 2, 2, 800],
        ["acq slow, smoothing 0.3", 2, 2, 810],
        ["acq fast, smoothing 0.6", 2, 2, 9000],
        ["acq slow, smoothing 0.6", 2, 2, 9010],
    ]
    assert list(rows_of(report)[1].values())[:6] == ["1", "a", "slow", "1", "0.3", "liver"]
    assert table_of(report, "Scan against rescan") is None


def test_a_scan_that_fits_badly_or_has_warnings_is_named_within_its_own_setting(no_plots):
    scans = [scan(str(at), misfit=misfit) for at, misfit in enumerate([0.03, 0.09, 0.031, 0.029])]
    scans += [scan(f"r{at}", misfit=0.09, swept={"rank": 2}) for at in range(3)]
    report = report_of(*scans[1:], replace(scans[0], warnings=["B1 has holes."]))
    assert table_of(report, "Scans that stand out by misfit") == [
        ["1", "Median misfit", 9, pytest.approx(3.05)]
    ]
    assert [warning.rpartition(": ")[2] for warning in report.warnings] == ["1.", "0."]


def test_the_lone_label_of_an_image_is_never_pooled_with_another_organ(no_plots):
    both, first = scan("1", {"organs 1": 800, "organs 2": 1200}), scan("2", [region("organs", 820, label=1)])
    report = report_of(both, first, scan("3", {"organs": 1300}), scan("4", {"organs": 700}))
    means = {row[0]: row[4] for row in report.tables[0].rows[::2]}
    assert means == {"organs 1": 810, "organs 2": 1200, "organs of 3": 1300, "organs of 4": 700}
    assert report.warnings[0].endswith(": 3; 4.")
    for labels, names in ((2, 3), ["organs 2", "organs 3"]), ((1, 255), ["organs"]), ((100, 100), ["organs"]):
        lone = (scan(str(n), [region("organs", 800, label=label)]) for n, label in enumerate(labels))
        assert [row[0] for row in report_of(*lone).tables[0].rows[::2]] == names


def test_without_regions_the_whole_object_is_measured_also_in_results_of_the_first_release(no_plots):
    pinned = Path(__file__).parents[4] / "release/0.1.0/jobs/mrf-reconstruction/result.json"
    old = replace(
        scan("1", t1=np.array([SLICE, SLICE + 200 * (SLICE > 0)])),
        metrics=json.loads(pinned.read_text())["metrics"],
    )
    report = report_of(old, replace(scan("2"), open=gone))
    assert [list(row.values())[2:] for row in rows_of(report)] == [
        ["whole object", "t1_ms", "48", "1000.0", "1000.0", "100.0"],
        ["whole object", "t1_ms", "0", "", "", ""],
    ]
    assert "cannot be read" in report.warnings[0]


def test_a_study_in_which_nothing_has_finished_has_a_page():
    files = render_study(None, report_of(replace(scan("1"), error="It has not finished.", open=gone)))
    assert set(files) == {"report.html", "regions.csv"}
    assert b"It has not finished." in files["report.html"]


@pytest.mark.parametrize("shape", [(5, 5, 5), (5, 4, 3)])
@pytest.mark.parametrize("is_volume", [False, True])
def test_the_sheet_shows_the_objects_middle_slice_of_a_stack_or_a_volume(shape, is_volume):
    planes = np.zeros(shape)
    planes[:3] = np.array([500, 600, 700])[:, None, None] + np.arange(shape[1])[:, None]
    stored = np.moveaxis(planes, 0, 2) if is_volume else planes
    tile = read_maps(scan("1", t1=stored, is_volume=is_volume), with_whole=False).tiles["t1_ms"]
    assert np.unique(tile[:, 80]).tolist() == planes[1, :, 0].tolist()
    assert np.isfinite(tile).mean() == shape[2] / shape[1]


def test_all_scans_share_a_scale_which_is_the_stated_one_only_if_all_state_it():
    def scale(*specs):
        scans = [scan(str(at), t1=SLICE * (1 + at), spec=spec) for at, spec in enumerate(specs)]
        sheet = next(figures.contact_sheets([(s.name, read_maps(s, with_whole=False)) for s in scans], set()))
        (image,) = sheet.figure.axes[0].images
        assert np.unique(image.get_array().compressed()).tolist() == [900, 1800]
        return image.get_clim()

    fixed = {"colour_ranges": {"t1_ms": [100, 3000]}}
    assert scale(fixed, fixed) == (100, 3000)
    assert scale(fixed, {}) == (765, 1800)


def test_names_stay_text_in_the_page_the_figures_and_the_spreadsheet():
    name = r"=$\x$<b>"
    report = report_of(*(scan(f"{name} {session}", {name: t1}) for session, t1 in (("a", 800), ("b", 810))))
    files = render_study(name, report)
    assert b"<b>" not in files["report.html"]
    assert len(re.findall(b"<img", files["report.html"])) == 4
    assert rows_of(report)[0]["subject"] == rows_of(report)[0]["region"] == f"'{name}"
    for figure in "values", "agreement", "sheet_t1":
        assert name in "".join(ElementTree.fromstring(files[f"{figure}.svg"]).itertext())
        assert files[f"{figure}.pdf"].startswith(b"%PDF")
