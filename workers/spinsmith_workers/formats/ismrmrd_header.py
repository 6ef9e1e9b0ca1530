"""What a reconstruction needs of an ISMRMRD file's XML header. Writers omit much, so all of it is optional."""

import math
from xml.etree import ElementTree

import h5py

from spinsmith_workers.formats.limits import MAX_TEXT_BYTES, FileError
from spinsmith_workers.formats.raw_scan import Header

_LEAST_MM = 2.0
"""A smaller field of view is in metres, as KomaMRI writes it."""
_MOST_ZOOM = 256
"""The most pixels of the encoded space for each of the image's, or the reverse. A header that states more has mixed its
units."""
_ROUND = "radial", "goldenangle", "spiral"
"""Trajectories that reach equally far in every direction. Their encoded y may count the arms."""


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
    view, encoded_view = (
        [size(each, "fieldOfView_mm", axis) for axis in "xy"] for each in (image, "encodedSpace")
    )
    depth = size("encodedSpace", "fieldOfView_mm", "z") or size(image, "fieldOfView_mm", "z")
    to_mm = 1e3 if 0 < max(view) < _LEAST_MM else 1.0
    encoded = [int(size("encodedSpace", "matrixSize", axis)) for axis in "xy"]
    resolved = None
    if min(rows, columns, encoded[0]) > 1:
        is_round = (encodings[space].findtext("{*}trajectory") or "").strip() in _ROUND
        across, along = _resolution(encoded, encoded_view, (rows, columns), view, is_round)
        resolved = (rows * across, columns * along) if 1 / _MOST_ZOOM < across * along < _MOST_ZOOM else None
    return Header(
        (rows, columns) if min(rows, columns) > 1 else None,
        (view[0] * to_mm, view[1] * to_mm) if all(view) else None,
        int(size("encodedSpace", "matrixSize", "z")) or None,
        slices or None,
        depth * (to_mm if depth < 1 else 1) or None,
        int(size("encodingLimits", "kspace_encoding_step_2", "center")) or None,
        (encoded[0], encoded[1]) if min(encoded) > 1 else None,
        resolved,
    )


def _resolution(
    encoded: list[int], encoded_view: list[float], matrix: tuple[int, int], view: list[float], is_round: bool
) -> tuple[float, float]:
    """The encoded resolution over the image's, along each axis. It is under 1 where the image is zero-filled."""
    across, along = (
        count / side * size / encoded_size if size and encoded_size else min(count / side, 1.0)
        for count, encoded_size, side, size in zip(encoded, encoded_view, matrix, view, strict=True)
    )
    if max(across, along) > 1 and not math.isclose(across, along, rel_tol=0.02):
        # A writer has put the number of samples or of arms there.
        across, along = min(across, 1.0), min(along, 1.0)
    return across, across if is_round or encoded[1] <= 1 else along
