"""The images as DICOM series of one study."""

from collections.abc import Iterator
from importlib import metadata
from typing import Any

from spinsmith_workers.formats.dicom_writer import ScreenOrder, uid_of, write_series
from spinsmith_workers.kinds.mrf.map_export.images import ExportedImage, ExportedImages
from spinsmith_workers.kinds.mrf.map_export.source import MapSource
from spinsmith_workers.kinds.mrf.map_export.spec import MapExportSpec

_UNITS = {
    "ms": ("ms", "millisecond"),
    "%": ("%", "percent"),
    "Hz": ("Hz", "hertz"),
    "arbitrary": ("1", "no units"),
}
"""The code of each in UCUM, and its name."""
_LONGEST_LINE = 64


def screen_order(source: MapSource) -> ScreenOrder:
    """Maps with no place have no upright, so they are shown as the reconstruction's report shows them."""
    return ScreenOrder.of(
        source.grid.shape, source.grid.affine, upright=source.has_size and source.grid.space != "aligned"
    )


def dicom_files(images: ExportedImages) -> Iterator[tuple[str, bytes]]:
    """Each file by its path, with a folder for each series."""
    spec, order = images.spec, screen_order(images.source)
    for image in images.all:
        folder = f"{spec.labels.folder}/{spec.labels.stem}_{image.kind.ending}"
        values, window = image.for_dicom()
        attributes = _study(spec) | _series(spec, image)
        for number, content in enumerate(
            write_series(values, order, _UNITS[image.kind.unit], window, attributes), 1
        ):
            yield f"{folder}/{number:04}.dcm", content


def _study(spec: MapExportSpec) -> dict[str, Any]:
    """The UIDs come from the maps too, since many a study has a subject 01."""
    given, labels = spec.dicom, spec.labels
    patient = given.patient_id or labels.subject
    scan = spec.source.digest, labels.stem, patient
    study = {
        "PatientID": patient,
        "PatientName": given.patient_name or patient.replace("^", " ").replace("=", " "),
        "StudyInstanceUID": given.study_uid or uid_of("study", *scan, given.patient_name, given.study_date),
        "StudyDate": given.study_date,
        "FrameOfReferenceUID": given.frame_of_reference_uid or uid_of("frame", *scan),
    }
    description = "MR fingerprinting" + (f", session {labels.session}" if labels.session else "")
    return study | ({} if given.study_uid else {"StudyDescription": description[:_LONGEST_LINE]})


def _series(spec: MapExportSpec, image: ExportedImage) -> dict[str, Any]:
    kind, source, times = image.kind, spec.source, image.times_ms
    title = [
        kind.title,
        *[kind.unit] * (kind.unit != "arbitrary"),
        *["no true place"] * (not source.is_placed),
    ]
    title += [f"run {spec.labels.run}"] if spec.labels.run else []
    # The spacing of several slices may include a gap.
    has_no_gaps = source.has_size and (source.grid.shape[2] == 1 or not source.slices_first)
    series = {
        "SeriesNumber": image.series_number,
        "SeriesDescription": ", ".join(title)[:_LONGEST_LINE],
        "ImageType": ["DERIVED", "SECONDARY", kind.dicom_type, *["SYNTHETIC"] * bool(times)],
        "DerivationDescription": kind.description,
        "ImageComments": " ".join(filter(None, ["For research, not for diagnosis.", source.doubt_of_place])),
        "ScanningSequence": ["SE", "IR"] if "InversionTime" in times else "SE" if times else "RM",
        "SequenceVariant": "NONE",
        "SliceThickness": spec.slice_thickness_mm
        or (float(source.grid.voxel_mm[2]) if has_no_gaps else None),
        "ManufacturerModelName": "Spinsmith",
        "SoftwareVersions": metadata.version("spinsmith"),
    }
    return (
        series | times | ({"MagneticFieldStrength": spec.field_strength_t} if spec.field_strength_t else {})
    )
