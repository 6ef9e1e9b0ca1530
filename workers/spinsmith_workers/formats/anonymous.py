"""Files of a scanner without what could name a patient: their headers, and their own names."""

import contextlib
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

from spinsmith_workers.formats.dicom_files import MARK_BYTES, holds_dicom, is_dicom, write_stripped
from spinsmith_workers.formats.twix_header import blanks, is_twix

_DICOM_NAME = "dicom.zip"


def neutral_name(name: str, stream: BinaryIO) -> str:
    """What a file is called once it is stored. Of Siemens raw data, that keeps the number of the measurement."""
    if is_twix(start := _start(stream)):
        number = re.match(r"meas_MID\d{1,6}(?=[_.])", name)
        return f"{number[0] if number else 'raw'}.dat"
    return "image.dcm" if is_dicom(start) else _DICOM_NAME if holds_dicom(stream) else name


@contextlib.contextmanager
def anonymous(path: Path) -> Iterator[tuple[str, BinaryIO]]:
    """The name and the content to upload for a file or a folder of DICOM, or a `FileError`."""
    with contextlib.ExitStack() as stack:
        if path.is_dir():
            files: Iterator[bytes] = _dicom_files(path)
        else:
            stream = stack.enter_context(path.open("rb"))
            name, start = neutral_name(path.name, stream), _start(stream)
            if not holds_dicom(stream):
                content = io.BufferedReader(_Patched(stream, blanks(stream))) if is_twix(start) else stream
                content.seek(0)
                yield name, cast(BinaryIO, content)
                return
            archive = None if is_dicom(start) else stack.enter_context(zipfile.ZipFile(stream))
            files = map(archive.read, archive.infolist()) if archive else iter([path.read_bytes()])
        packed = cast(BinaryIO, stack.enter_context(tempfile.TemporaryFile()))
        write_stripped(files, packed)
        packed.seek(0)
        yield _DICOM_NAME, packed


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    return stream.read(MARK_BYTES)


def _dicom_files(folder: Path) -> Iterator[bytes]:
    """Those in a folder, and in the folders right within it, where an export has one for each series."""
    for path in sorted([*folder.glob("*"), *folder.glob("*/*")]):
        if path.is_file():
            with path.open("rb") as stream:
                if is_dicom(start := _start(stream)):
                    yield start + stream.read()


class _Patched(io.RawIOBase):
    """A file with other bytes at some places. Raw data are too large to copy for that."""

    def __init__(self, stream: BinaryIO, patches: dict[int, bytes]) -> None:
        self._stream, self._patches, self.name = stream, patches, stream.name

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._stream.tell()
        found = bytearray(self._stream.read(len(buffer)))
        for place, patch in self._patches.items():
            if (first := max(place, start)) < (last := min(place + len(patch), start + len(found))):
                found[first - start : last - start] = patch[first - place : last - place]
        buffer[: len(found)] = found
        return len(found)
