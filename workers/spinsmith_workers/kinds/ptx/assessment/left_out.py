"""The error of a universal design on subjects that it has not seen."""

from collections.abc import Callable

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.ptx.sections.drive import MOST_LEFT_OUT, DriveSpec
from spinsmith_workers.kinds.ptx.sections.voxels import (
    Parts,
    Voxels,
    nearest_parts,
    record_tables,
    uniformity,
)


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
