"""What a reconstruction needs of an ISMRMRD file's XML header. Writers omit much, so all of it is optional."""

import math
from dataclasses import dataclass
from xml.etree import ElementTree

import h5py

from spinsmith_workers.formats.limits import MAX_TEXT_BYTES, FileError


@dataclass(frozen=True)
class Header:
    """The image's rows and columns and their extent, and the same along kz."""

    matrix: tuple[int, int] | None = None
    field_of_view_mm: tuple[float, float] | None = None
    partitions: int | None = None
    """The encoded steps of kz: 1 for a 2D scan."""
    slices: int | None = None
    """Those of the partitions that are meant to be shown."""
    depth_mm: float | None = None
    """The thickness of all the partitions."""
    centre_partition: int | None = None


def read_header(readouts: h5py.Dataset, space: int) -> Header:
    """The encoding `space` of the header that lies beside the readouts."""
    group = readouts.parent
    node = group["xml"] if isinstance(group.get("xml", getlink=True), h5py.HardLink) else None
    if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external or node.size != 1:
        return Header()
    if not h5py.check_string_dtype(node.dtype) or node.nbytes > MAX_TEXT_BYTES:
        return Header()
    text = bytes(node[(0,) * node.ndim]).strip(b"\0 \r\n")
    if len(text) > MAX_TEXT_BYTES or b"<!DOCTYPE" in text:
        raise FileError("has a header that is no plain ISMRMRD XML; write it again")
    encodings = ElementTree.fromstring(text).findall("{*}encoding") if text else []
    if space >= len(encodings):
        return Header()

    def size(*path: str) -> float:
        value = float(encodings[space].findtext("/".join(f"{{*}}{name}" for name in path)) or 0)
        return value if 0 < value < math.inf else 0.0

    image = "reconSpace" if size("reconSpace", "matrixSize", "x") else "encodedSpace"
    rows, columns, slices = (int(size(image, "matrixSize", axis)) for axis in "xyz")
    width, height = (size(image, "fieldOfView_mm", axis) for axis in "xy")
    return Header(
        (rows, columns) if min(rows, columns) > 1 else None,
        (width, height) if width and height else None,
        int(size("encodedSpace", "matrixSize", "z")) or None,
        slices or None,
        size("encodedSpace", "fieldOfView_mm", "z") or size(image, "fieldOfView_mm", "z") or None,
        int(size("encodingLimits", "kspace_encoding_step_2", "center")) or None,
    )
