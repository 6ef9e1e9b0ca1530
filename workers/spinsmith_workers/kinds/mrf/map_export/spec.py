"""The fields of an export of maps."""

import contextlib
import datetime
import re
from typing import Annotated, Literal, Self, cast

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from spinsmith_workers.formats.bids_names import ScanLabels
from spinsmith_workers.formats.large_file import Content, content_of
from spinsmith_workers.framework.spec import FieldError, FileSource, Section, Spec
from spinsmith_workers.kinds.mrf.map_export.source import MapSource

_NAMELESS_DIGITS = 10
"""Of the maps' digest, as the label of a subject who was given none."""
_SQUARE = 1e-4
"""Readers of DICOM take two directions as perpendicular if their cosine is below this."""
_MOST_DICOM_SIDE = 2**16 - 1


def _as_text(name: object) -> object:
    """A fraction is not taken, since 1.1 and 1.10 would be one name."""
    if isinstance(name, float):
        raise ValueError(f"is the number {name}; put it in quotes")
    return str(name) if type(name) is int else name


_Name = Annotated[str, Field(min_length=1, max_length=60), BeforeValidator(_as_text)]
_Text = Annotated[str, Field(min_length=1, max_length=64), BeforeValidator(_as_text)]
_Repetition = Annotated[float, Field(le=100_000)]
_Echo = Annotated[float, Field(ge=0, le=5000)]


class ResultFile(Section):
    """One file of a reconstruction."""

    file: str
    """The path of the file, from the spec's folder."""


class SpinEchoSpec(Section):
    """The times of a synthetic spin-echo image."""

    tr_ms: _Repetition
    te_ms: _Echo

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        for name, least_ms in ("tr_ms", 20), ("te_ms", 0.5), ("ti_ms", 10):
            if 0 < (value := getattr(self, name, None) or 0) < least_ms:
                raise FieldError(name, f"is {value:g}, which looks like seconds; multiply it by 1000")
        if self.tr_ms <= (echo := self.te_ms + (getattr(self, "ti_ms", None) or 0)):
            raise FieldError("tr_ms", f"ends before the echo, which comes at {echo:g} ms; give a longer one")
        return self


class T1WeightedSpec(SpinEchoSpec):
    """A spin echo with short times."""

    tr_ms: _Repetition = 500
    """The repetition time. A shorter one gives more T1 contrast."""
    te_ms: _Echo = 10
    """The echo time. Keep it short, so that T2 hardly matters."""


class T2WeightedSpec(SpinEchoSpec):
    """A spin echo with long times."""

    tr_ms: _Repetition = 4500
    """The repetition time. Keep it long, so that T1 hardly matters."""
    te_ms: _Echo = 90
    """The echo time. A longer one gives more T2 contrast."""


class FlairSpec(SpinEchoSpec):
    """A spin echo after an inversion."""

    tr_ms: _Repetition = 12_000
    """The repetition time, from one inversion to the next."""
    te_ms: _Echo = 90
    """The echo time. A longer one gives more T2 contrast."""
    ti_ms: float | None = Field(default=None, gt=0, le=100_000)
    """The inversion time. If left out, it is the one that nulls the fluid in these maps. Set it to get the same
    contrast in every subject of a study."""


class DicomSpec(Section):
    """The patient and the study that the DICOM images belong to. To join an existing study, copy its values."""

    patient_id: _Text | None = None
    """The patient's ID, which is needed to join an existing study. If left out, it is the subject's label."""
    patient_name: _Text | None = None
    """The patient's name, written as Family^Given. If left out, it is the patient's ID."""
    study_uid: _Text | None = None
    """The StudyInstanceUID of an existing study that the images are to join. If left out, they are a study of their
    own."""
    study_date: _Text | None = None
    """The date of the study, such as 20240131. If left out, the images have no date."""
    frame_of_reference_uid: _Text | None = None
    """The FrameOfReferenceUID of other images from the same examination, so that a viewer links their slices with the
    maps. Give it only if the table did not move between the scans."""

    @field_validator("patient_id", "patient_name")
    @classmethod
    def _check_text(cls, text: str | None, info: ValidationInfo) -> str | None:
        if text and ("\\" in text or not text.isprintable() or not text.strip()):
            raise ValueError(
                "is blank, or has a backslash or a control character, which DICOM forbids; mend it"
            )
        if text and len(text.encode()) > 64:
            raise ValueError("takes over the 64 bytes that DICOM has for it; shorten it")
        if (
            text
            and info.field_name == "patient_name"
            and (text.count("=") > 2 or re.search(r"(\^[^=^]*){5}", text))
        ):
            raise ValueError("has more parts than a name in DICOM; write it as Family^Given")
        return text

    @field_validator("study_uid", "frame_of_reference_uid")
    @classmethod
    def _check_uid(cls, uid: str | None) -> str | None:
        if uid and not re.fullmatch(r"[012](\.(0|[1-9][0-9]*))+", uid):
            raise ValueError(
                "is no UID; copy the numbers and dots of an existing image, such as 1.3.12.2.1107.5"
            )
        return uid

    @field_validator("study_date")
    @classmethod
    def _as_date(cls, text: str | None) -> str | None:
        with contextlib.suppress(ValueError):
            return text and datetime.date.fromisoformat(text).isoformat().replace("-", "")
        raise ValueError("is no date; give the year, month and day, as in 20240131")

    @model_validator(mode="after")
    def _check_study(self) -> Self:
        if self.study_uid and not self.patient_id:
            raise FieldError("patient_id", "is missing; a study has one patient, so give the ID that it has")
        return self


class MapExportSpec(Spec):
    """A reconstruction's maps as BIDS and DICOM, with synthetic weighted images."""

    kind: Literal["map-export"]
    maps: ResultFile | None = None
    """The `maps.npz` of a reconstruction. A file of your own needs the arrays `t1_ms`, `t2_ms`, `proton_density` and
    `foreground`."""
    geometry: ResultFile | None = None
    """The `t1_ms.nii.gz` of the same reconstruction, which says where the voxels lie. It must hold the same T1 map as
    `maps`."""
    phantom: bool = False
    """Exports the packaged slice of a brain in place of `maps` and `geometry`, to try another program before you have a
    scan."""
    subject: _Name | None = None
    """The name of the subject in the files, such as "01". If left out, a label is made from a checksum of the maps."""
    session: _Name | None = None
    """The name of the visit. Give it if a subject has several."""
    run: _Name | None = None
    """The number or name of the scan. Give it if a visit has several."""
    outputs: list[Literal["bids", "dicom", "synthetic"]] = Field(
        default=["bids", "dicom", "synthetic"], min_length=1, max_length=3
    )
    """What to write: any of `bids`, `dicom` and `synthetic`. With `synthetic`, the synthetic images also go into the
    other two."""
    t1_weighted: T1WeightedSpec = T1WeightedSpec()
    """The times of the synthetic T1-weighted spin echo."""
    t2_weighted: T2WeightedSpec = T2WeightedSpec()
    """The times of the synthetic T2-weighted spin echo."""
    flair: FlairSpec = FlairSpec()
    """The times of the synthetic FLAIR image."""
    dicom: DicomSpec = DicomSpec()
    """The patient and the study of the DICOM images. Give it to put the maps beside the other images of an
    examination."""
    field_strength_t: float | None = Field(default=None, ge=0.01, le=30)
    """The scanner's field, for the BIDS sidecars and the DICOM headers. `spinsmith export` fills it in if the
    reconstruction knew it. If left out, the files state none."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.01, le=2000)
    """The thickness of each slice. NIfTI keeps only the spacing of several slices, which may include a gap, so without
    this their DICOM files state no thickness."""
    algorithm: str | None = Field(default=None, max_length=500)
    """How the maps were made, for the BIDS sidecars. `spinsmith export` fills it in."""
    source_warnings: list[Annotated[str, Field(max_length=2000)]] = Field(default=[], max_length=100)
    """The warnings of the reconstruction, which go with the maps into the BIDS sidecars. `spinsmith export` fills them
    in."""
    slices_misplaced: bool = False
    """Whether `geometry` puts the slices elsewhere than they were scanned, which the export then warns of.
    `spinsmith export` sets it for slices that were not parallel and evenly spaced."""

    _source: MapSource = PrivateAttr()

    @property
    def source(self) -> MapSource:
        """The maps and their place."""
        return self._source

    @property
    def labels(self) -> ScanLabels:
        """No two scans without a name get the same one."""
        return ScanLabels.of(self.subject or self.source.digest[:_NAMELESS_DIGITS], self.session, self.run)

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        if self.phantom and (self.maps or self.geometry):
            raise FieldError("phantom", "cannot go with maps of your own; leave it out")
        files = cast(FileSource, info.context)
        self._source = (
            MapSource.phantom()
            if self.phantom
            else MapSource.of(
                self._file("maps", "maps.npz", files), self._file("geometry", "t1_ms.nii.gz", files)
            )
        )
        if "dicom" in self.outputs:
            self._check_dicom()
        return self

    def _file(self, field: str, usual: str, files: FileSource) -> tuple[str, Content]:
        if (given := getattr(self, field)) is None:
            raise FieldError(field, f'is missing; give the reconstruction\'s file, as {{"file": "{usual}"}}')
        try:
            return given.file.rpartition("/")[2], content_of(files, given.file)
        except ValueError as error:
            raise FieldError(f"{field}.file", str(error)) from None

    def _check_dicom(self) -> None:
        grid = self.source.grid
        rows, columns, _ = (grid.affine[:3, :3] / grid.voxel_mm).T
        if abs(rows @ columns) > _SQUARE or max(grid.shape[:2]) > _MOST_DICOM_SIDE:
            fault = "has slices that are sheared or too large for DICOM; resample them, or leave dicom out of outputs"
            raise FieldError("geometry", fault)
        if self.dicom.frame_of_reference_uid and not self.source.is_placed:
            raise FieldError(
                "dicom.frame_of_reference_uid",
                "would link the maps with other images, but their place in the scanner is not known; leave it "
                "out, or reconstruct them from raw data that state their place",
            )
