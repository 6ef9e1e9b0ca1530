"""DICOM files: how to tell them, and what of them may leave a user's machine."""

import io
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, BinaryIO

from spinsmith_workers.formats.limits import FileError

MARK_BYTES = 132
_KEPT = """
    SamplesPerPixel PhotometricInterpretation Rows Columns BitsAllocated BitsStored HighBit PixelRepresentation
    PlanarConfiguration NumberOfFrames PixelData RescaleSlope RescaleIntercept ImageType ComplexImageComponent
    ImagePositionPatient ImageOrientationPatient PixelSpacing SliceThickness SeriesNumber AcquisitionNumber
    InstanceNumber EchoNumbers TemporalPositionIdentifier TemporalPositionIndex SharedFunctionalGroupsSequence
    PerFrameFunctionalGroupsSequence PlanePositionSequence PlaneOrientationSequence PixelMeasuresSequence
    PixelValueTransformationSequence MRImageFrameTypeSequence FrameContentSequence
"""
"""All that is read of a file. A list of what to remove would miss the private attributes."""
_NO_UID = "2.25.0"


def is_dicom(start: bytes) -> bool:
    """Whether a file begins as DICOM does."""
    return start[128:MARK_BYTES] == b"DICM"


def holds_dicom(stream: BinaryIO) -> bool:
    """Whether a file is DICOM, or a ZIP archive with such files."""
    stream.seek(0)
    if is_dicom(start := stream.read(MARK_BYTES)) or not start.startswith(b"PK\3\4"):
        return is_dicom(start)
    try:
        with zipfile.ZipFile(stream) as archive:
            for member in archive.infolist():
                if member.filename.endswith((".npy", ".xml")):  # NumPy's or a spreadsheet's
                    continue
                with archive.open(member) as inner:
                    if is_dicom(inner.read(MARK_BYTES)):
                        return True
    # A damaged archive can make its reader raise anything, and gets its error when it is read.
    except Exception:
        return False
    return False


def write_stripped(files: Iterable[bytes], out: BinaryIO) -> None:
    """Write the DICOM images among the files as a ZIP archive, with only what is read of them."""
    import pydicom

    count = 0
    with zipfile.ZipFile(out, "w") as archive, warnings.catch_warnings(action="ignore"):
        for content in filter(is_dicom, files):
            try:
                if "PixelData" not in (file := pydicom.dcmread(io.BytesIO(content))):
                    continue
                bare, meta, stream = _stripped(file), pydicom.FileMetaDataset(), io.BytesIO()
                meta.TransferSyntaxUID = file.file_meta.TransferSyntaxUID
                meta.MediaStorageSOPClassUID = meta.MediaStorageSOPInstanceUID = pydicom.uid.UID(_NO_UID)
                bare.file_meta = meta
                bare.save_as(stream, enforce_file_format=True)
            except Exception as error:  # As above.
                raise FileError(
                    f"holds a damaged DICOM file ({type(error).__name__}); export it again"
                ) from None
            archive.writestr(zipfile.ZipInfo(f"{(count := count + 1):06}.dcm"), stream.getvalue())
    if not count:
        raise FileError("holds no DICOM image; give a file, or the folder of a series")


def _stripped(file: Any) -> Any:
    import pydicom

    bare = pydicom.Dataset()
    for keyword in filter(file.__contains__, _KEPT.split()):
        element = file[keyword]
        bare.add(
            pydicom.DataElement(element.tag, "SQ", [*map(_stripped, element.value)])
            if element.VR == "SQ"
            else element
        )
    return bare
