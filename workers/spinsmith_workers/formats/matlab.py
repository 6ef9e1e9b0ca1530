"""MAT files of versions 5 to 7, after MathWorks' "MAT-File Format".

`scipy.io.loadmat` trusts the sizes and type codes in a file: a damaged one can exhaust the memory or crash
the interpreter. A server cannot afford that, so this reader walks the elements itself.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import NOT_NUMBERS, Entry
from spinsmith_workers.formats.limits import (
    MAX_DEPTH,
    MAX_ENTRIES,
    FileError,
    max_array_bytes,
    reserve,
    spend,
)

SPARSE = "is sparse; save full(...) of it"
OPAQUE = "is a MATLAB object, such as a table; save its numbers as a plain array"
TOO_MANY = "has too many elements; save the array as a variable of its own"

_COMPRESSED = 15
_CELL, _STRUCT, _CHARACTERS, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
COMPLEX, LOGICAL = 0x800, 0x200
STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_HEAD_BYTES = 1024
"""Enough for a variable's flags, shape and name."""
_PACKED_BLOCK = 2**15
"""It unpacks to 32 MiB at most."""
_MAX_ELEMENTS = MAX_ENTRIES // 10

_Elements = Iterator[tuple[int, memoryview]]


def is_mat(start: bytes) -> bool:
    """Whether a file begins with the header of version 5."""
    return start[124:128] in (b"\0\1IM", b"\1\0MI")


def mat_entries(data: bytes) -> Iterator[Entry]:
    """The variables of a file, with what is inside them named as in MATLAB: `s.b1`, `s(2).b1`, `c{1}`."""
    order = "<" if data[126:128] == b"IM" else ">"
    room = max_array_bytes()
    for code, body in _elements(memoryview(data)[128:], order):
        packed = code == _COMPRESSED
        head = _inflate(body, _HEAD_BYTES) if packed else body
        matrix = _Matrix.parse(head[8:] if packed else head, order)
        if not matrix.name:
            continue  # MATLAB's own store of objects
        if not packed:
            yield from matrix.entries(matrix.name, 0)
            continue
        size = 8 + struct.unpack_from(f"{order}I", head, 4)[0]
        if matrix.kind in NUMERIC:
            yield Entry(matrix.name, partial(_unpack_values, matrix, body, size))
        elif matrix.kind not in (_CELL, _STRUCT):
            yield from matrix.entries(matrix.name, 0)
        elif size > room:
            yield Entry(matrix.name, "is too large to unpack; save the array as a variable of its own")
        else:
            spend(size)
            room -= size
            yield from _Matrix.parse(_inflate(body, size)[8:], order).entries(matrix.name, 0)


@dataclass(frozen=True)
class _Matrix:
    """The head of an array element, and the elements that follow it."""

    order: str
    flags: int
    shape: tuple[int, ...]
    name: str
    rest: _Elements

    @classmethod
    def parse(cls, body: memoryview, order: str) -> "_Matrix":
        rest = _elements(body, order)
        (flags,) = struct.unpack_from(f"{order}I", next(rest)[1])
        shape = [] if flags & 0xFF == _OPAQUE else np.frombuffer(next(rest)[1][:256], f"{order}i4").tolist()
        return cls(order, flags, tuple(shape), _text(next(rest)[1]), rest)

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    def entries(self, name: str, depth: int) -> Iterator[Entry]:
        count = math.prod(self.shape)
        if self.kind in NUMERIC:
            yield Entry(name, self.reserved_values)
        elif self.kind not in (_CELL, _STRUCT):
            yield Entry(name, {_SPARSE: SPARSE, _CHARACTERS: NOT_NUMBERS}.get(self.kind, OPAQUE))
        elif count > _MAX_ELEMENTS or depth >= MAX_DEPTH:
            yield Entry(name, TOO_MANY)
        else:
            empty = True
            for path in self._paths(name, count):
                empty, body = False, next(self.rest)[1]
                if body:
                    yield from _Matrix.parse(body, self.order).entries(path, depth + 1)
                else:
                    yield Entry(path, NOT_NUMBERS)
            if empty:
                yield Entry(name, NOT_NUMBERS)

    def _paths(self, name: str, count: int) -> Iterator[str]:
        if self.kind == _CELL:
            return (f"{name}{{{index + 1}}}" for index in range(count))
        (width,) = struct.unpack_from(f"{self.order}i", next(self.rest)[1])
        names = next(self.rest)[1]
        owners = [name] if count == 1 else [f"{name}({index + 1})" for index in range(count)]
        starts = range(0, len(names), max(width, 1))
        return (f"{owner}.{_text(names[at : at + width])}" for owner in owners for at in starts)

    def reserved_values(self) -> NDArray[Any]:
        reserve(self.shape)
        return self.values()

    def values(self) -> NDArray[Any]:
        real = self._part()
        dtype = np.dtype(bool if self.flags & LOGICAL else NUMERIC[self.kind])
        if not self.flags & COMPLEX:
            return real.astype(dtype, order="C")
        values = real.astype(np.result_type(dtype, np.complex64), order="C")
        values.imag = self._part()
        return values

    def _part(self) -> NDArray[Any]:
        code, body = next(self.rest)
        values = np.frombuffer(body, self.order + STORED[code])
        if values.size != math.prod(self.shape):
            raise FileError(
                f"is damaged: it holds {values.size:,} values, but says {self.shape}; copy it again"
            )
        return values.reshape(self.shape, order="F")


def _unpack_values(head: _Matrix, packed: memoryview, size: int) -> NDArray[Any]:
    reserve(head.shape)
    body = _inflate(packed, min(size, _HEAD_BYTES + 16 * math.prod(head.shape)))
    return _Matrix.parse(body[8:], head.order).values()


def _elements(data: memoryview, order: str) -> _Elements:
    at = 0
    while at + 8 <= len(data):
        code, size = struct.unpack_from(f"{order}II", data, at)
        if code >> 16:  # up to four bytes share the tag with their type and size
            yield code & 0xFFFF, data[at + 4 : at + 4 + (code >> 16)]
            at += 8
        else:
            yield code, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if code == _COMPRESSED else -size % 8)


def _inflate(packed: memoryview, size: int) -> memoryview:
    # By blocks, since zlib copies both the input that it leaves unread and its whole output.
    inflater, data = zlib.decompressobj(), bytearray()
    for at in range(0, len(packed), _PACKED_BLOCK):
        data += inflater.decompress(packed[at : at + _PACKED_BLOCK], size + 1 - len(data))
        if inflater.eof or len(data) > size:
            break
    if size > _HEAD_BYTES and len(data) <= size and not inflater.eof:
        raise FileError("is cut short; copy it again")
    return memoryview(data)


def _text(data: memoryview) -> str:
    return bytes(data[:128]).partition(b"\0")[0].decode(errors="replace")
