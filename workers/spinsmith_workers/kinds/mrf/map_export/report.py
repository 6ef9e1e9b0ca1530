"""The files of an export of maps, and what a reader should know of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from spinsmith_kernels.base.lazy import Lazy
from spinsmith_kernels.mrf.signal.contrasts import USUAL_FLUID_T1
from spinsmith_workers.formats.archive import write_archive
from spinsmith_workers.formats.dicom_writer import value_step
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.mrf.map_export.bids import bids_files, nifti_of
from spinsmith_workers.kinds.mrf.map_export.dicom import dicom_files
from spinsmith_workers.kinds.mrf.map_export.figures import pictures
from spinsmith_workers.kinds.mrf.map_export.images import ExportedImage, ExportedImages
from spinsmith_workers.kinds.mrf.map_export.spec import MapExportSpec


def map_export_report(spec: MapExportSpec) -> Report:
    """The report of an export."""
    images, source = ExportedImages(spec), spec.source

    def nifti(image: ExportedImage) -> bytes:
        return nifti_of(source, image.values(), image.kind.title)

    files: dict[str, Callable[[], bytes]] = {
        f"{name}.zip": partial(lambda members: write_archive(members(images)), members)
        for name, members in (("bids", bids_files), ("dicom", dicom_files))
        if name in spec.outputs
    }
    files |= {f"{image.key}.nii.gz": partial(nifti, image) for image in images.synthetic}
    metrics: dict[str, Any] = {
        "label": spec.labels.stem,
        "images": len(images.all),
        "slices": source.grid.shape[2],
        "object_voxels": int(images.inside.sum()),
        "placed": source.is_placed,
    }
    if images.synthetic:
        metrics |= {
            "flair_ti_ms": images.flair_ti_ms,
            "fluid_t1_ms": images.fluid_t1_ms,
            "synthetic_scale": images.synthetic_scale,
        }
    table, cut = _contents(images)
    remarks = _naming(spec) + _remarks(images) + cut
    return Report(metrics, {}, pictures(images), [table], _warnings(images), Lazy(files), remarks=remarks)


def _contents(images: ExportedImages) -> tuple[Table, list[str]]:
    """What was written, and a remark on each image whose greatest values DICOM does not hold."""
    outputs, remarks = images.spec.outputs, []
    header = ["Image", "Unit", "Median of the object"]
    header += ["BIDS name ends in", "BIDS unit"] * ("bids" in outputs)
    header += ["DICOM series", "Step of its values"] * ("dicom" in outputs)
    rows = []
    for image in images.all if {"bids", "dicom"} & {*outputs} else images.synthetic:
        kind, values = image.kind, image.values()
        median = float(np.median(values[images.inside])) if images.inside.any() else None
        row: list[str | float | None] = [kind.title, kind.unit, median]
        if "bids" in outputs:
            row += [kind.ending, "s" if kind.unit == "ms" else kind.unit]
        if "dicom" in outputs:
            stored, _ = image.for_dicom()
            row += [image.series_number, value_step(stored)]
            if count := int((stored != values).sum()):
                remarks.append(
                    f"In DICOM, the {kind.title} ends at {stored.max():.4g} {kind.unit}; {count} voxels have more."
                )
        rows.append(row)
    return Table("What was written", header, rows), remarks


def _warnings(images: ExportedImages) -> list[str]:
    spec, source = images.spec, images.source
    warnings = []
    if spec.slices_misplaced:
        warnings.append(
            "The exported slices do not lie where they were scanned, since these files hold only an even stack of "
            "parallel slices. Do not lay them over other images."
        )
    if not source.has_size:
        warnings.append(
            "The size of the voxels is not known, so lengths and volumes in these files are wrong. Reconstruct the "
            "maps with voxel_size_mm, or from a Pulseq file or raw data that state it."
        )
    if "dicom" in spec.outputs and spec.dicom.study_uid and not source.is_placed:
        warnings.append(
            "The maps join a study, but their place in the scanner is not known, so a viewer's marks of left and "
            "right mean nothing. Reconstruct them from raw data that state their place."
        )
    if not images.inside.any():
        warnings.append("The reconstruction found no object, so the images are empty. Look at its report.")
    return warnings


def _naming(spec: MapExportSpec) -> list[str]:
    if not {"bids", "dicom"} & {*spec.outputs}:
        return []
    labels = spec.labels
    names = (
        ("subject", spec.subject, labels.subject),
        ("session", spec.session, labels.session),
        ("run", spec.run, labels.run),
    )
    remarks = [
        f"The {part} {name!r} has the label {label}, since BIDS allows only letters and digits."
        for part, name, label in names
        if name and name != label
    ]
    if not spec.subject:
        remarks.append(
            f"No subject was given, so the label {labels.subject} was made from the maps. Set subject to name it."
        )
    return remarks


def _remarks(images: ExportedImages) -> list[str]:
    spec, source = images.spec, images.source
    remarks = [f"The reconstruction warned: {each}" for each in spec.source_warnings]
    if source.has_size and source.doubt_of_place:
        remarks.append(source.doubt_of_place)
    if "bids" in spec.outputs and not spec.field_strength_t:
        remarks.append(
            "The sidecars state no field strength, which BIDS recommends for maps. Set field_strength_t."
        )
    if images.synthetic and not (spec.flair.ti_ms or images.fluid_t1_ms):
        remarks.append(f"The maps show no fluid, so FLAIR nulls a T1 of {1e3 * USUAL_FLUID_T1:.0f} ms.")
    if images.synthetic and "fat_fraction" in source.stored:
        remarks.append(
            "The maps are the water's, so the synthetic images look as if fat had been suppressed."
        )
    return remarks
