"""The metrics, files and tables of a B0 shim, from its currents as they are written."""

import csv
import io
from functools import partial
from typing import Any

import numpy as np

from spinsmith_kernels.b0.currents import channel_slices
from spinsmith_kernels.b0.shimming import ShimmedField, shimmed_field, signal_losses
from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.lazy import Lazy
from spinsmith_workers.formats.nifti_writer import write_nifti
from spinsmith_workers.framework.guide import FollowUp
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.b0.assessment.figures import currents_picture, field_picture, slices_picture
from spinsmith_workers.kinds.b0.sections.spec import B0ShimFields, PlacedSubject

METRICS = {
    "rms_hz": ("RMS field after the shim", "Hz"),
    "before_hz": ("RMS field before the shim", "Hz"),
    "signal_loss_percent": ("Signal lost through the slices after the shim", "%"),
    "signal_loss_before_percent": ("Signal lost through the slices before the shim", "%"),
    "fraction_of_limit": ("Share of the tightest limit that is used", ""),
    "voxels": ("Voxels that count", ""),
}
_SHIMMED = {"b0_hz": {"file": "shimmed.nii.gz"}}
FOLLOW_UPS = [
    FollowUp("Design a pulse in this field", {"kind": "ptx-design"} | _SHIMMED, ("b1",), ("scanner",)),
    FollowUp(
        "Reconstruct in this field",
        {"kind": "mrf-reconstruction"} | _SHIMMED,
        ("pulseq", "kspace"),
        ("scanner",),
    ),
]
_AT_LIMIT, _OVER_LIMIT = 1 - 1e-3, 1 + 1e-6
"""An interior-point method ends a little inside a limit that binds, and a table of seven digits a little outside."""
_MOST_TABLED = 16
"""Channels that fit across a page, when there is a row for each shim."""


def shim_report(spec: B0ShimFields, currents: FloatArray) -> Report:
    """For changes of current that are (channels,) or (slices, channels)."""
    subjects = [each.subject for each in spec.placed]
    fields = [shimmed_field(subject, currents, spec.groups) for subject in subjects]
    shares = [subject.weights.sum() for subject in subjects]
    before, after = np.sqrt(np.average([[f.before**2, f.after**2] for f in fields], 0, shares))
    metrics: dict[str, Any] = {"before_hz": before, "rms_hz": after}
    metrics["voxels"] = sum(len(subject.voxels) for subject in subjects)
    if spec.echo_time_ms:
        lost = signal_losses(subjects, currents, spec.echo_time_ms / 1e3)
        metrics |= {"signal_loss_before_percent": 100 * lost[0], "signal_loss_percent": 100 * lost[1]}
    shims = spec.groups.per_shim(currents)
    frequencies = np.array([each.frequency[: 1 if spec.slices is None else None] for each in fields])
    frequency = frequencies[:, 0] if spec.slices is None else frequencies
    slices, channels = np.indices(np.atleast_2d(currents).shape).reshape(2, -1)
    present = np.concatenate([coil.limits.present for coil in spec.wired])
    columns = {"channel": channels + 1, "change": currents.ravel(), "value": (present + currents).ravel()}
    names = ["shimmed.nii.gz", *(f"shimmed_{n + 1}.nii.gz" for n in range(1, len(fields)))]
    images = {n: partial(_image, p, f) for n, p, f in zip(names, spec.placed, fields, strict=True)}
    report = Report(
        metrics,
        {
            "shim.npz": {"currents": currents, "frequency_hz": frequency if spec.subjects else frequency[0]},
            "shim.csv": ({"slice": slices} if currents.ndim == 2 else {}) | columns,
        },
        [field_picture(spec.placed, fields), *slices_picture(fields), currents_picture(spec, shims)],
        warnings=[text for each in spec.placed for text in each.warnings],
        remarks=[text for each in spec.placed for text in each.remarks],
        files=Lazy(images) | _console_file(spec, shims, frequencies),
    )
    _add_currents(report, spec, shims, frequencies)
    _add_limits(report, spec, shims)
    if spec.subjects:
        rows = [(each.name, f.before, f.after) for each, f in zip(spec.placed, fields, strict=True)]
        metrics["subjects"] = [dict(zip(("name", "before_hz", "rms_hz"), row, strict=True)) for row in rows]
        report.tables.append(Table("Subjects", ["Subject", "Before (Hz)", "After (Hz)"], rows))
    return report


def _image(placed: PlacedSubject, shimmed: ShimmedField) -> bytes:
    grid = placed.grid
    return (
        write_nifti(shimmed.field, grid.affine, grid.space) if grid else write_nifti(shimmed.field, np.eye(4))
    )


def _shim_names(spec: B0ShimFields) -> list[str]:
    """The slices of each shim."""
    if isinstance(spec.slices, list):
        return [" ".join(map(str, group)) for group in spec.slices]
    return [str(level) for level in range(spec.groups.count)] if spec.slices else ["all"]


def _console_file(spec: B0ShimFields, shims: FloatArray, frequencies: FloatArray) -> dict[str, bytes]:
    """A row for each shim, in the order of playing, and a column for each channel that the scanner describes."""
    if (console := spec.scanner.b0_shims) is None:
        return {}
    columns = dict[str, FloatArray]()
    for coil, at in zip(spec.wired, channel_slices([coil.limits for coil in spec.wired]), strict=True):
        typed = shims[:, at] + (coil.limits.present if console.takes == "values" else 0)
        columns |= {channel.drives: column for channel, column in zip(coil.console, typed.T, strict=False)}
    if not (channels := [channel for channel in console.channels if channel.drives in columns]):
        return {}
    word = "new value" if console.takes == "values" else "change"
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    header = [f"{each.name or each.drives} {word} ({each.unit})" for each in channels]
    values = [columns[each.drives] for each in channels]
    if not spec.subjects:
        header.append("frequency change (Hz)")
        values.append(spec.groups.per_shim(frequencies.T)[:, 0] if spec.slices else frequencies[0])
    table.writerow(["slices", *header])
    for name, row in zip(_shim_names(spec), np.transpose(values), strict=True):
        table.writerow([name, *(f"{value + 0.0:.7g}" for value in row)])
    return {"console.csv": text.getvalue().encode()}


def _add_currents(report: Report, spec: B0ShimFields, shims: FloatArray, frequencies: FloatArray) -> None:
    console, names = spec.scanner.b0_shims, _shim_names(spec)
    for coil, at in zip(spec.wired, channel_slices([coil.limits for coil in spec.wired]), strict=True):
        changes, as_values = shims[:, at], bool(console and coil.console and console.takes == "values")
        typed = changes + coil.limits.present * as_values
        purpose = " for the console" if coil.console else ""
        title = f"{coil.name}: {'new values' if as_values else 'changes'}{purpose}"
        if np.all(changes == changes[0]):
            rows = list(zip(coil.labels, typed[0], coil.units, strict=True))
            report.tables.append(
                Table(title, ["Channel", "New value" if as_values else "Change", "Unit"], rows)
            )
        elif len(coil.labels) <= _MOST_TABLED:
            with_units = [f"{label} ({unit})" for label, unit in zip(coil.labels, coil.units, strict=True)]
            header = ["Slices", *(with_units if coil.console or coil.spec.harmonics else coil.labels)]
            report.tables.append(
                Table(title, header, [[name, *row] for name, row in zip(names, typed, strict=True)])
            )
        if coil.spec.harmonics and not coil.console:
            report.remarks.append(
                f"The currents of {coil.name} are harmonics along the image's right, anterior and superior. Do not "
                "type them into a console, whose order, signs and units differ. To get a table for your "
                "console, describe it in scanner.b0_shims."
            )
    if console and not any(coil.console for coil in spec.wired):
        report.warnings.append(
            "scanner.b0_shims describes none of these coils, so there is no table for the console. To get one, "
            "give a coil the name that its channels have there."
        )
    if spec.slices is None and not spec.subjects:
        report.remarks.append(
            f"After the shim, the centre frequency lies {frequencies[0, 0]:+.1f} Hz from the map's."
        )
    elif spec.slices:
        report.remarks.append(
            "Each shim has a centre frequency of its own, which the scan must follow. It is frequency_hz in "
            "shim.npz, and shim.csv has the currents of every slice."
        )


def _add_limits(report: Report, spec: B0ShimFields, shims: FloatArray) -> None:
    rows = []
    for coil, at in zip(spec.wired, channel_slices([coil.limits for coil in spec.wired]), strict=True):
        for limit, shares in coil.limits.usage(shims[:, at]).items():
            binding = shares >= _AT_LIMIT
            bound = np.flatnonzero(binding.any(axis=0) & (limit != "max_total_current"))
            labels = [coil.labels[channel] for channel in bound]
            channels = ", ".join(labels) if len(labels) <= 6 else f"{len(labels)} of {len(coil.labels)}"
            rows.append((coil.name, limit, 100 * shares.max(), int(binding.any(axis=1).sum()), channels))
            if shares.max() > _OVER_LIMIT:
                report.warnings.append(
                    f"The currents of {coil.name} reach {shares.max():.1%} of its {limit}. Do not play them."
                )
    keys = "coil", "limit", "used_percent", "shims_at_limit"
    report.metrics["limits"] = [dict(zip(keys, row, strict=False)) for row in rows]
    report.metrics["fraction_of_limit"] = max(row[2] for row in rows) / 100
    header = [
        "Coil",
        "Limit",
        "Most used (%)",
        f"Shims at the limit, of {len(shims)}",
        "Channels at the limit",
    ]
    report.tables.insert(0, Table("Limits", header, rows))
