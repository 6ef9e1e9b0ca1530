"""A volume as a series of classic MR images, one file a slice, which is what every viewer opens."""

import hashlib
import io
import itertools
import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_RAS_TO_LPS = np.diag([-1.0, -1, 1, 1])
_USUAL_VIEWS = np.array([[[0, 0, -1], [0, 1, 0]], [[0, 0, -1], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]]])
"""Down and across the screen in the patient's axes, for a sagittal, a coronal and an axial slice."""
_NARROW_WINDOW = 100
"""The usual window takes 1 from its width and 0.5 from its centre, as if values were whole. Below this, that shows."""
_MAY_BE_EMPTY = """
    PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
    ReferringPhysicianName PatientPosition Laterality PositionReferenceIndicator Manufacturer ScanOptions
    MRAcquisitionType RepetitionTime EchoTime EchoTrainLength SliceThickness
"""
"""An MR image must have these, and leaves empty those that are not known."""


def uid_of(*parts: object) -> str:
    """A UID that only the same parts give again."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, repr(('spinsmith', *parts))).int}"


@dataclass(frozen=True)
class ScreenOrder:
    """How the voxels of a NIfTI image become (slices, rows, columns). They are only swapped and mirrored."""

    axes: tuple[int, int, int]
    signs: tuple[int, ...]
    steps: NDArray[np.float64]
    """In mm along the patient's axes, as rows: to the next slice, row and column."""
    corner: NDArray[np.float64]

    @classmethod
    def of(cls, shape: tuple[int, int, int], affine: NDArray[np.float64], *, upright: bool) -> Self:
        """Viewers show pixels as stored. `upright` stores them as a scanner would; else the first axis runs down."""
        placed = _RAS_TO_LPS @ affine
        steps = placed[:3, :3].T
        units = steps / np.linalg.norm(steps, axis=1, keepdims=True)
        (down, across), signs = (0, 1), (1, 1)
        if upright:
            view = _USUAL_VIEWS[np.abs(np.cross(units[0], units[1])).argmax()]
            (down, across), signs = max(
                itertools.product([(0, 1), (1, 0)], [(1, 1), (1, -1), (-1, 1), (-1, -1)]),
                key=lambda way: float(np.sum(units[list(way[0])] * view, axis=1) @ way[1]),
            )
        normal = np.cross(signs[1] * units[across], signs[0] * units[down])
        axes, all_signs = (2, down, across), (1 if normal @ units[2] > 0 else -1, *signs)
        ends = [
            (shape[axis] - 1) * steps[axis] for axis, sign in zip(axes, all_signs, strict=True) if sign < 0
        ]
        return cls(
            axes, all_signs, steps[list(axes)] * np.array(all_signs)[:, None], sum(ends, placed[:3, 3])
        )

    def __call__(self, volume: NDArray[Any]) -> NDArray[Any]:
        return volume.transpose(self.axes)[tuple(slice(None, None, sign) for sign in self.signs)]


def value_step(values: NDArray[Any]) -> float:
    """The finest of 1, 2 and 5 times a power of ten at which 16 bits hold the values."""
    least = float(np.abs(values).max()) / np.iinfo(_whole_type(values)).max
    if not least:
        return 1.0
    power = math.floor(math.log10(least))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) >= least)


def write_series(
    volume: NDArray[Any],
    order: ScreenOrder,
    unit: tuple[str, str],
    window: tuple[float, float],
    attributes: Mapping[str, Any],
) -> Iterator[bytes]:
    """The files of a finite volume, in a `unit` by its UCUM code and its name, shown between the ends of `window`.

    `attributes`, by their keywords, name the patient, the study, its frame of reference and the series.
    """
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import UID, ExplicitVRLittleEndian, MRImageStorage

    step = value_step(volume)
    stored = np.ascontiguousarray(np.rint(order(volume) / np.float64(step)), _whole_type(volume))
    _, down, across = order.steps / (spacing := np.linalg.norm(order.steps, axis=1))[:, None]
    normal, (low, high) = np.cross(across, down), window
    shared = dict.fromkeys(_MAY_BE_EMPTY.split()) | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "ImageOrientationPatient": [*across, *down],
        "PixelSpacing": [*spacing[1:]],
        "SpacingBetweenSlices": order.steps[0] @ normal,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": stored.shape[1],
        "Columns": stored.shape[2],
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(stored.dtype.kind == "i"),
        "RescaleIntercept": 0.0,
        "RescaleSlope": step,
        "RescaleType": "US" if unit[0] == "1" else unit[0],
        "WindowCenter": (low + high) / 2,
        "WindowWidth": high - low,
        **({"VOILUTFunction": "LINEAR_EXACT"} if high - low < _NARROW_WINDOW else {}),
        **attributes,
    }
    shared = {keyword: _as_written(value) for keyword, value in shared.items()}
    series = uid_of(
        shared, unit, order.corner.tolist(), order.steps.tolist(), hashlib.sha256(stored.data).digest()
    )
    image = Dataset()
    for keyword, value in (shared | {"SeriesInstanceUID": series}).items():
        setattr(image, keyword, value)
    image.RealWorldValueMappingSequence = [_real_values(stored.dtype, step, unit)]
    for index, pixels in enumerate(stored):
        corner = order.corner + index * order.steps[0]
        image.SOPInstanceUID, image.InstanceNumber = UID(uid_of(series, index)), index + 1
        image.ImagePositionPatient, image.SliceLocation = _as_written([[*corner], corner @ normal])
        image.add_new("PixelData", "OW", pixels.tobytes())
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.save_as(stream := io.BytesIO(), enforce_file_format=True)
        yield stream.getvalue()


def _whole_type(values: NDArray[Any]) -> np.dtype[Any]:
    """Zero stays zero in both, so air is empty also for a viewer that does not rescale."""
    return np.dtype("<i2" if values.min() < 0 else "<u2")


def _as_written(value: Any) -> Any:
    """A decimal has at most 16 characters."""
    if isinstance(value, list):
        return [*map(_as_written, value)]
    return f"{value + 0.0:.9g}" if isinstance(value, float) else value


def _real_values(stored: np.dtype[Any], step: float, unit: tuple[str, str]) -> Any:
    """The standard's own way to give an MR image a unit. More programs read the rescale, which says the same."""
    from pydicom import Dataset

    mapping, code = Dataset(), Dataset()
    code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = unit[0], "UCUM", unit[1]
    mapping.MeasurementUnitsCodeSequence = [code]
    mapping.LUTLabel, mapping.LUTExplanation = unit
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = 0.0, step
    for end, value in ("First", np.iinfo(stored).min), ("Last", np.iinfo(stored).max):
        mapping.add_new(f"RealWorldValue{end}ValueMapped", "SS" if stored.kind == "i" else "US", value)
    return mapping
