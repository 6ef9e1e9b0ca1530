"""The tables, warnings and files of a study's report."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.recon.repeatability import (
    LEAST_COMPARED,
    intraclass_correlation,
    limits_of_agreement,
    standing_out,
    within_subject_cv,
)
from spinsmith_workers.formats.spreadsheet import csv_text
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.framework.study import SESSION, Study, StudyScan
from spinsmith_workers.kinds.mrf.recon.study import figures
from spinsmith_workers.kinds.mrf.recon.study.maps import read_maps
from spinsmith_workers.kinds.mrf.recon.study.values import (
    RegionSeries,
    ScanValues,
    region_names,
    repeated_part,
    series_of,
    settings_of,
    tidy_rows,
    with_labels_apart,
)

_MISFITS = {"median_misfit": "Median misfit", "residual": "Residual"}
"""The prior can smooth motion out of the voxels' series, but not out of the residual in k-space."""
_VALUES = "Subjects", "Scans", "Mean", "SD", "Least", "Greatest"
_REPEATS = {
    "subjects": "Subjects",
    "difference": None,
    "bias": "Bias",
    "lower_limit": "Lower limit",
    "upper_limit": "Upper limit",
    "within_subject_cv_percent": "CV, %",
    "icc_1_1": "ICC(1,1)",
    "icc_lower": None,
    "icc_upper": None,
}
"""The columns of `repeatability.csv`, with the titles of those that the report has room for."""
_MOST_NAMED = 20
"""Scans in one sentence. The last table names them all."""
_MOST_COLUMNS = 4
"""Regions beside each scan's name, each with its T1 and T2."""


def study_report(study: Study) -> Report:
    """The report of the scans that have a result so far."""
    scans = study.scans
    stated: list[Any] = [[] if scan.error else scan.metrics.get("regions", []) for scan in scans]
    with_whole = not any(stated)
    maps = [None if scan.error else read_maps(scan, with_whole=with_whole) for scan in scans]
    rows = [own.whole if own else [] for own in maps] if with_whole else stated
    regions, unknown = with_labels_apart(scans, [{row["name"]: row for row in own} for own in rows])
    values = [ScanValues(*each) for each in zip(scans, settings_of(scans), regions, strict=True)]
    series, outliers = list(series_of(values)), _outliers(values)
    repeated = [each for each in series if each.repeats]
    repeats = [_repeatability(each) for each in repeated]
    shown = [[row[key] for key, title in _REPEATS.items() if title] for row in repeats]
    tables = [
        _by_series("Values by region", _VALUES, series, [_spread(each) for each in series]),
        _by_series("Scan against rescan", [*filter(None, _REPEATS.values())], repeated, shown),
        Table("Scans that stand out by misfit", ["Scan", "Measure", "Value, %", "Usual, %"], outliers),
        _each_scan(values),
        Table("Scans with no result, or with warnings", ["Scans", "Message"], _messages(scans)),
    ]
    marked = dict.fromkeys(row[0] for row in outliers)
    pictures = [figures.values_picture(series)] if series else []
    pictures += [figures.agreement_picture(repeated)] if repeated else []
    pictures += figures.contact_sheets(
        [(s.name, m) for s, m in zip(scans, maps, strict=True) if m], {*marked}
    )
    files = {"regions.csv": csv_text(tidy_rows(values)).encode()}
    if repeated:
        lines = (
            [s.setting, s.region, s.quantity, *row.values()] for s, row in zip(repeated, repeats, strict=True)
        )
        files["repeatability.csv"] = csv_text([["setting", "region", "quantity", *_REPEATS], *lines]).encode()
    doubts = {
        "These scans have no result, since they failed, were cancelled or have not finished, and are left out": [
            scan.name for scan in scans if scan.error
        ],
        "These scans fit far worse than the others, so look at their reports; they are still counted": [
            *marked
        ],
        "These scans have warnings in their own reports, and are still counted": [
            scan.name for scan in scans if scan.warnings and not scan.error
        ],
        "The maps of these scans cannot be read, so run them again": [
            scan.name for scan, own in zip(scans, maps, strict=True) if not (own or scan.error)
        ],
        "The label image of these scans has one region of no known label, which is kept apart from the others' "
        "regions; give the image its labels, and run them again": unknown,
    }
    metrics = {
        "subjects": len({each.subject for each in values}),
        "scans": len(scans),
        "scans_with_a_result": sum(not scan.error for scan in scans),
    }
    return Report(
        metrics,
        {},
        pictures,
        [table for table in tables if table.rows],
        [f"{text}: {_listed(names)}." for text, names in doubts.items() if names],
        files,
        remarks=_remarks(values, series, with_whole=with_whole),
    )


def _by_series(
    title: str, header: Sequence[str], series: Sequence[RegionSeries], rows: list[list[Any]]
) -> Table:
    start = 0 if any(each.setting for each in series) else 1
    named = [
        [each.setting, each.region, figures.title_of(each.quantity), *row][start:]
        for each, row in zip(series, rows, strict=True)
    ]
    return Table(title, ["Setting", "Region", "Quantity", *header][start:], named)


def _spread(series: RegionSeries) -> list[Any]:
    """Each subject counts once, however often it was scanned."""
    means = np.array([np.mean(own) for own in series.scans.values()])
    deviation = float(means.std(ddof=1)) if len(means) > 1 else None
    counts = len(means), sum(map(len, series.scans.values()))
    return [*counts, float(means.mean()), deviation, float(means.min()), float(means.max())]


def _repeatability(series: RegionSeries) -> dict[str, Any]:
    repeats = [list(each.values()) for each in series.repeats]
    limits, cv, icc = (
        limits_of_agreement(*series.pairs),
        within_subject_cv(repeats),
        intraclass_correlation(repeats),
    )
    found: list[Any] = [
        len(repeats),
        series.difference,
        limits.bias,
        limits.lower,
        limits.upper,
        cv and 100 * cv,
    ]
    found += [icc.value, icc.lower, icc.upper] if icc else [None] * 3
    return dict(zip(_REPEATS, found, strict=True))


def _outliers(values: Sequence[ScanValues]) -> list[list[Any]]:
    """Each scan is set against those of its own setting."""
    groups = defaultdict(list)
    for each in (each for each in values if not each.scan.error):
        for key, title in _MISFITS.items():
            if (misfit := each.scan.metrics.get(key)) is not None:
                groups[each.setting, title].append((each.scan.name, misfit))
    rows = []
    for (_, title), group in groups.items():
        names, misfits = zip(*group, strict=True)
        usual = 100 * float(np.median(misfits))
        rows += [[names[at], title, 100 * misfits[at], usual] for at in np.flatnonzero(standing_out(misfits))]
    return sorted(rows)


def _each_scan(values: Sequence[ScanValues]) -> Table:
    names = region_names(values)
    times = [(name, key) for name in names for key in ("t1_ms", "t2_ms") if len(names) <= _MOST_COLUMNS]
    rows: list[list[Any]] = []
    for each in (each for each in values if not each.scan.error):
        misfits = [misfit and 100 * misfit for misfit in map(each.scan.metrics.get, _MISFITS)]
        cells = [*(each.mean(*column) for column in times), *misfits]
        rows.append([each.scan.name, *cells])
    header = [f"{name} {figures.title_of(key)}" for name, key in times]
    return Table("Each scan", ["Scan", *header, *(f"{title}, %" for title in _MISFITS.values())], rows)


def _messages(scans: Sequence[StudyScan]) -> list[list[str]]:
    names = defaultdict(list)
    for scan in sorted(scans, key=lambda scan: not scan.error):
        for message in [scan.error] if scan.error else scan.warnings:
            names[message].append(scan.name)
    return [["; ".join(own), message] for message, own in names.items()]


def _remarks(values: Sequence[ScanValues], series: Sequence[RegionSeries], *, with_whole: bool) -> list[str]:
    if not series:
        return []
    remarks = [
        "A scan's value is the mean over a region's voxels. In the values by region, each subject counts once, with "
        "the mean of its scans, and the SD is that between subjects."
    ]
    if with_whole:
        remarks.append(
            "No regions were given, so the values are those of the whole object. Add regions to the spec."
        )
    if differences := {each.difference for each in series if each.repeats}:
        part = repeated_part(values)
        which = differences.pop() if len(differences) == 1 else "second - first"
        remarks.append(
            f"The bias and the limits of agreement come from each subject's first two {part}s, with their difference "
            f"taken as {which}. The within-subject coefficient of variation (CV) and the one-way ICC(1,1) use all "
            f"its {part}s."
        )
    else:
        remarks.append(
            f"No subject has values from two {SESSION}s or runs, so no scan is set against a rescan."
        )
    if any(each.setting for each in values):
        remarks.append("Scans of different settings are never pooled or compared.")
    done = [each for each in values if each.regions]
    if (
        max(sum(each.setting == setting for each in done) for setting in {s.setting for s in series})
        < LEAST_COMPARED
    ):
        remarks.append(f"It takes {LEAST_COMPARED} scans to tell whether one stands out by its misfit.")
    lacking = [
        f"{name} in {_listed(scans)}"
        for name in region_names(values)
        if (scans := [each.scan.name for each in done if each.mean(name, "t1_ms") is None])
    ]
    if lacking:
        remarks.append(
            f"These regions have no voxels, and are blank in regions.csv: {_listed(lacking, '. ')}."
        )
    return remarks


def _listed(names: Iterable[str], between: str = "; ") -> str:
    every = list(names)
    more = len(every) - _MOST_NAMED
    return between.join(every[:_MOST_NAMED]) + f"{between}and {more} more" * (more > 0)
