"""DICOM images, through pydicom: one file, or a folder as a ZIP archive.

A series is an array (rows, columns, slices, frames), whose slices rise along their normal.
"""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import Entry, listed, named
from spinsmith_workers.formats.dicom_files import is_dicom
from spinsmith_workers.formats.limits import MAX_ENTRIES, FileError, max_array_bytes, reserve, spend

_MOST_FILES = 10 * MAX_ENTRIES
_PARTS = {"P": "phase", "PHASE": "phase", "R": "real", "REAL": "real", "I": "imag", "IMAGINARY": "imag"}
_ORDER = (
    "AcquisitionNumber",
    "TemporalPositionIdentifier",
    "TemporalPositionIndex",
    "InstanceNumber",
    "EchoNumbers",
)
_APART_MM, _EVEN_MM = 0.05, 0.05
"""Positions that differ by less than the first are one slice. Slices that lie within the second of an even stack are
taken as that stack."""
_MOST_ECHOES = 8
"""A series of so few frames may be a field map, so each also has a key of its own."""
_SCANNERS_BITS = 12
"""Siemens and Philips spread a turn of phase over all values of so many bits. Others store a unit of their own."""


@dataclass(frozen=True)
class _Image:
    """A file's image, or one of its frames."""

    file: Any
    frame: int
    values: dict[str, Any]
    """Its attributes by their keywords, wherever the file has them."""

    def number(self, keyword: str, default: float = 0.0) -> float:
        value = self.values.get(keyword)
        return default if value in (None, "") else float(np.ravel(value)[0])

    @property
    def part(self) -> str:
        words = [self.values.get("ComplexImageComponent"), *np.ravel(self.values.get("ImageType") or [])[2:]]
        return next((_PARTS[word] for word in words if word in _PARTS), "magnitude")

    @property
    def affine(self) -> NDArray[np.float64] | None:
        """From its row, its column and the next slice to millimetres, in DICOM's axes."""
        names = "ImageOrientationPatient", "ImagePositionPatient", "PixelSpacing"
        if not all(self.values.get(name) for name in names):
            return None
        cosines, corner, spacing = (np.array(self.values[name], float) for name in names)
        across, down = cosines[:3], cosines[3:]
        steps = (
            spacing[0] * down,
            spacing[1] * across,
            np.cross(across, down) * (self.number("SliceThickness") or 1),
        )
        return np.vstack([np.column_stack([*steps, corner]), [0, 0, 0, 1]])


@dataclass(frozen=True)
class Series:
    """Images (slices, frames), which give their array when called. With `phases`, it is complex."""

    images: list[list[_Image]]
    phases: "Series | None" = None

    def __call__(self) -> NDArray[Any]:
        first = self.images[0][0]
        shape = int(first.number("Rows")), int(first.number("Columns")), len(self.images), len(self.images[0])
        reserve(shape)
        values = np.empty(shape[2:] + shape[:2], np.float32)
        for frames, out in zip(self.images, values, strict=True):
            out[:] = list(map(_pixels, frames))
        found = np.moveaxis(values, (0, 1), (2, 3))
        return found if self.phases is None else found * np.exp(1j * self.phases())

    @property
    def counts(self) -> tuple[int, int]:
        """Of its slices and its frames."""
        return len(self.images), len(self.images[0])

    @property
    def affine(self) -> NDArray[np.float64] | None:
        """In NIfTI's axes; None unless the slices state their places, and make an even stack."""
        affines = [frames[0].affine for frames in self.images]
        if any(each is None for each in affines):
            return None
        stack = np.array(affines)
        affine, corners = stack[0].copy(), stack[:, :, 3]
        if len(stack) > 1:
            affine[:, 2] = (corners[-1] - corners[0]) / (len(stack) - 1)
        even = corners[0] + np.arange(len(stack))[:, None] * affine[:, 2]
        is_even = np.abs(corners - even).max() <= _EVEN_MM and np.allclose(
            stack[:, :, :2], affine[:, :2], atol=1e-3
        )
        is_place = np.isfinite(affine).all() and np.linalg.matrix_rank(affine) == 4
        return np.diag([-1.0, -1, 1, 1]) @ affine if is_even and is_place else None


def dicom_entries(data: bytes) -> list[Entry]:
    """Each series by its part, with its number if that is needed. A magnitude and its phase are also `complex`."""
    groups: dict[tuple[str, int], list[_Image]] = {}
    # pydicom warns of values that break the standard, and those may name a patient.
    with warnings.catch_warnings(action="ignore"):
        for file in _files(data):
            for image in _images(pydicom.dcmread(io.BytesIO(file))):
                groups.setdefault((image.part, int(image.number("SeriesNumber"))), []).append(image)
    parts = [part for part, _ in groups]
    entries = []
    for (part, number), images in sorted(groups.items()):
        name, content = part if parts.count(part) == 1 else f"{part} of series {number}", _series(images)
        entries.append(Entry(name, content))
        if isinstance(content, Series) and 1 < len(content.images[0]) <= _MOST_ECHOES:
            for at in range(len(content.images[0])):
                entries.append(
                    Entry(f"{name} echo {at + 1}", Series([[frames[at]] for frames in content.images]))
                )
    size, phase = (
        entry and entry.content for entry in (named(entries, "magnitude"), named(entries, "phase"))
    )
    if isinstance(size, Series) and isinstance(phase, Series) and size.counts == phase.counts:
        is_known = all(_is_turn(frames[0]) for frames in phase.images)
        unknown = (
            "has a phase of no stated unit; give magnitude and phase_rad apart, the latter with its scale"
        )
        entries.append(Entry("complex", Series(size.images, phase) if is_known else unknown))
    if not entries:
        raise FileError("holds no DICOM image; check that it is the right folder")
    return entries


def chosen(entries: list[Entry], key: str | None, field: str | None) -> str:
    """The key that a spec means. Without one, frames are complex if they can be, and a phase is the phase."""
    names = [entry.name for entry in entries if " echo " not in entry.name]
    usual = {"images": "complex", "phases": "phase", "phase_rad": "phase", "magnitude": "magnitude"}.get(
        field or ""
    )
    if not (key or usual in names or len(names) == 1):
        raise FileError(
            f'holds several series; add "key" with one of {listed(entry.name for entry in entries)}'
        )
    return key or (usual if usual in names else names[0])


def _files(data: bytes) -> Iterator[bytes]:
    if is_dicom(data):
        yield data
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    if len(members) > _MOST_FILES or sum(member.file_size for member in members) > max_array_bytes():
        raise FileError("unpacks to too many files or bytes; give the folder of one series")
    spend(sum(member.file_size for member in members))
    yield from filter(is_dicom, map(archive.read, members))


def _images(file: Any) -> Iterator[_Image]:
    if "PixelData" not in file:
        return
    own = {element.keyword: element.value for element in file if element.VR != "SQ"}
    if "MOSAIC" in np.ravel(own.get("ImageType") or []) or own.get("SamplesPerPixel", 1) != 1:
        raise FileError("holds mosaics or colour images; export plain grey images, or convert them to NIfTI")
    shared, frames = (
        _within(file.get("SharedFunctionalGroupsSequence", [])),
        int(own.get("NumberOfFrames") or 1),
    )
    reserve((frames,))
    each = file.get("PerFrameFunctionalGroupsSequence") or [pydicom.Dataset()] * frames
    for frame, groups in enumerate(each):
        yield _Image(file, frame, own | shared | _within([groups]))


def _within(items: Iterable[Any]) -> dict[str, Any]:
    """The standard attributes of functional groups."""
    groups = (group for item in items for group in item if group.VR == "SQ" and not group.is_private)
    return {
        element.keyword: element.value for group in groups for inner in group.value[:1] for element in inner
    }


def _series(images: list[_Image]) -> Callable[[], NDArray[Any]] | str:
    if len({(image.number("Rows"), image.number("Columns")) for image in images}) > 1:
        return "has images of different sizes; give the folder of one series"
    affines = [image.affine for image in images]
    normal = np.zeros(4) if affines[0] is None else affines[0][:, 2] / np.linalg.norm(affines[0][:, 2])
    depths = np.array([0.0 if each is None else each[:, 3] @ normal for each in affines])
    order = np.argsort(depths, kind="stable")
    runs = np.split(order, 1 + np.flatnonzero(np.diff(depths[order]) > _APART_MM))
    if len({len(run) for run in runs}) > 1:
        return f"has {min(map(len, runs))} to {max(map(len, runs))} images of a slice; copy the whole series again"
    slices = [sorted((images[at] for at in run), key=_time) for run in runs]
    if any(len(set(map(_time, frames))) < len(frames) for frames in slices):
        return "has images with the same place and number, so their order is not known; remove any copies"
    return Series(slices)


def _time(image: _Image) -> tuple[float, ...]:
    return *map(image.number, _ORDER), image.frame


def _is_turn(image: _Image) -> bool:
    return image.part == "phase" and image.number("BitsStored") == _SCANNERS_BITS


def _pixels(image: _Image) -> NDArray[Any]:
    """In the file's own unit, or in radians if they are known to span a turn."""
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = image.file.pixel_array
    except (RuntimeError, NotImplementedError):
        raise FileError("holds compressed images that cannot be unpacked; export them uncompressed") from None
    stored = stored[image.frame] if stored.ndim == 3 else stored
    if _is_turn(image):
        middle = 0 if image.number("PixelRepresentation") else 2 ** (_SCANNERS_BITS - 1)
        return np.asarray((stored.astype(float) - middle) * (2 * np.pi / 2**_SCANNERS_BITS))
    return np.asarray(stored * image.number("RescaleSlope", 1) + image.number("RescaleIntercept"))
