"""What the reports of shims and of pulses share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.framework.job import Export
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.ptx.sections.check_file import CheckVoxels
from spinsmith_workers.kinds.ptx.sections.drive import MOST_LEFT_OUT, DriveSpec
from spinsmith_workers.kinds.ptx.sections.pulse_target import GRADIENT_LIMITS
from spinsmith_workers.kinds.ptx.sections.voxels import (
    Parts,
    Voxels,
    nearest_parts,
    record_tables,
    uniformity,
)

_CHECKED_VOXELS, _FEWEST_FOR_A_SLICE = 1024, 64
"""An export simulates each at every RF sample. These give a mean flip angle to about 1%."""
_CONJUGATE_WINS = 1.5
"""The mode that turns the wrong way has a null in the middle, so its mean field is lower by more than this."""

METRICS = {
    "nrmse": ("Error (NRMSE)", ""),
    "left_out_nrmse": ("Error on subjects that were left out (NRMSE)", ""),
    "worst_left_out_nrmse": ("Worst error on a subject that was left out (NRMSE)", ""),
    "cov": ("Coefficient of variation", ""),
    "min_over_mean": ("Weakest voxel over the mean", ""),
    "circular_nrmse": ("Error of the circular mode (NRMSE)", ""),
    "default_mode_nrmse": ("Error of the coil's default mode (NRMSE)", ""),
    "peak_drive_v": ("Highest amplitude of a channel", "V"),
    "voxels": ("Voxels", ""),
}


def input_warnings(spec: DriveSpec) -> list[str]:
    """The doubts about the maps, their unit, the limits and the default mode."""
    warnings = [warning for region in spec.regions for warning in region.warnings]
    warnings += spec.unit_warnings() + spec.budget.warnings
    if (mode := spec.coil_mode) is not None:
        rows = Voxels.of(spec.regions).sample(_CHECKED_VOXELS).b1()
        if np.abs(rows @ mode.conj()).mean() > _CONJUGATE_WINS * np.abs(rows @ mode).mean():
            warnings.append(
                "The coil's default mode makes far less field on these maps than its complex conjugate. The maps "
                "and the scanner probably count phase in opposite senses: check scanner.phase_sign, and which "
                "convention the SAR matrices have."
            )
    return warnings


def input_remarks(spec: DriveSpec) -> list[str]:
    """How the voxels were chosen, where the spec left that open."""
    return [remark for region in spec.regions for remark in region.remarks]


def input_tables(spec: DriveSpec) -> list[Table]:
    """How each file was understood."""
    rows = [
        (f"{region.name}: {key}" if region.name else key, reading)
        for region in spec.regions
        for key, reading in region.readings.items()
    ]
    return [Table("How the maps were read", ["Field", "Reading"], rows)] if rows else []


def empty_slice_remarks(spec: DriveSpec, what: str) -> list[str]:
    """For a design that has a `what` for each slice."""
    empty = sorted(set(range(spec.slice_count)) - set(spec.parts))
    text = f"The slices {empty} hold no voxel of the mask; each repeats the nearest slice's {what}."
    return [text] if empty else []


def check_arrays(
    spec: DriveSpec,
    positions: Callable[[Voxels], FloatArray],
    axes: FloatArray,
    slice_positions: FloatArray,
    limits_on_weights: bool = False,
) -> dict[str, NDArray[Any]]:
    """The content of `check.npz`."""
    count = max(_CHECKED_VOXELS // len(spec.parts), _FEWEST_FOR_A_SLICE)
    samples = [voxels.sample(count) for voxels in spec.parts.values()]
    return CheckVoxels(
        np.concatenate([voxels.b1() for voxels in samples]),
        np.concatenate([positions(voxels) for voxels in samples]),
        np.concatenate([voxels.b0() for voxels in samples]),
        np.repeat(list(spec.parts), [len(voxels) for voxels in samples]),
        axes,
        slice_positions,
        spec.regions[0].unit,
        spec.budget,
        limits_on_weights,
    ).arrays()


def add_left_out(
    report: Report,
    spec: DriveSpec,
    folds: list[Parts],
    score: Callable[[int, int, Voxels], tuple[FloatArray, float]],
    wanted: bool | None,
) -> None:
    """Add each subject's error under the design that was made without it, and the table of subjects.

    `score(fold, part, voxels)` gives the field over its target, and the square of the NRMSE, that one of a
    fold's drives makes in some voxels.
    """
    subjects = report.metrics.get("subjects", [])
    for index, fold in enumerate(folds):
        serving = nearest_parts(fold, spec.slice_count)
        own = Voxels.of(spec.regions).only(index).by_slice(spec.across)
        fields, errors = zip(*(score(index, serving[at], voxels) for at, voxels in own.items()), strict=True)
        subjects[index] |= {
            "left_out_nrmse": float(np.sqrt(np.average(errors, weights=list(map(len, fields))))),
            "left_out_cov": uniformity(np.concatenate(fields))["cov"],
        }
    if folds:
        left_out, voxels = np.array([(each["left_out_nrmse"], each["voxels"]) for each in subjects]).T
        report.metrics["left_out_nrmse"] = np.sqrt(np.average(left_out**2, weights=voxels))
        report.metrics["worst_left_out_nrmse"] = left_out.max()
    elif wanted is None and len(subjects) > MOST_LEFT_OUT:
        report.remarks.append(
            f"With over {MOST_LEFT_OUT} subjects, none is left out unless you set leave_one_out. The errors are "
            "those on the subjects of the design."
        )
    report.tables.extend(record_tables("Subjects", subjects))


def export_of(result: dict[str, Any], fields: dict[str, Any], file: str) -> Export:
    """The fields of an export, with the result's scanner and `check.npz` if its release wrote them."""
    spec = result["spec"]
    if "scanner" in spec:
        return Export(
            fields | {"check": {"file": "check.npz"}, "scanner": spec["scanner"]}, [file, "check.npz"]
        )
    return Export(
        fields | {"scanner": {name: spec[name] for name in GRADIENT_LIMITS if name in spec}}, [file]
    )
