"""The text of a Pulseq file as sections of rows, and the refusal of a file that is damaged."""

import itertools
import math
import re
from typing import TypeVar

from spinsmith_workers.formats.limits import FileError

MAX_BYTES = 64 * 2**20
"""Two thousand spiral arms of 10 ms, each with shapes of its own, take 50 MB."""
MAX_BLOCKS = 250_000
"""It also limits the events of each kind. A fingerprinting slice has about five blocks for each pulse."""
MAX_NUMBER = 1e15
MICROSECOND = 1e-6
_HEADING = re.compile(r"^[ \t]*(?:\[(\w+)\]|extension[ \t]+(\w+)[ \t]+(\d{1,9}))[ \t]*$", re.MULTILINE)
_DEFAULT_RASTERS = {"GradientRasterTime": 1e-5, "RadiofrequencyRasterTime": 1e-6, "BlockDurationRaster": 1e-5}

EventT = TypeVar("EventT")


class PulseqTables:
    """A file's `sections` as text, with its `definitions`, its `version` and its rasters."""

    def __init__(self, data: bytes) -> None:
        if data.startswith(b"\1pulseq\2"):
            raise FileError("is a binary Pulseq file; write it as text, with seq.write")
        if b"[VERSION]" not in data:
            raise FileError("has no [VERSION] section; give a Pulseq file (.seq) of version 1.2 to 1.5")
        if len(data) > MAX_BYTES:
            raise FileError(
                f"is over {MAX_BYTES >> 20} MiB; give the file of one slice, and let its arms repeat"
            )
        text = data.decode("utf-8-sig", errors="replace").replace("\r\n", "\n").replace("\r", "\n")
        parts = _HEADING.split(re.sub(r"(?m)^[ \t]*#.*", "", text))
        self.sections: dict[str, str] = {}
        self.extension_names: dict[float, str] = {}
        for section, extension, number, body in zip(*(parts[at::4] for at in range(1, 5)), strict=True):
            if (name := section or f"extension {extension}") in self.sections:
                raise damaged(f"it has two sections {name:.40}")
            self.sections[name] = body
            if extension:
                self.extension_names[int(number)] = extension
        self.definitions = {row[0]: " ".join(row[1:]) for row in self.words("DEFINITIONS")}
        self.version = self._version()
        self.gradient_raster, self.rf_raster, self.block_raster = map(self._raster, _DEFAULT_RASTERS)

    def words(self, section: str) -> list[list[str]]:
        """The words of each row, without comments. A section that is missing has no rows."""
        found = re.finditer(r"\S.*", self.sections.get(section, ""))
        lines = [line[0] for line in itertools.islice(found, MAX_BLOCKS + 1)]
        if len(lines) > MAX_BLOCKS:
            raise FileError(f"has over {MAX_BLOCKS:,} rows in {section:.40}; give the file of one slice")
        return [line.partition("#")[0].split() for line in lines]

    def rows(self, section: str, columns: int) -> list[list[float]]:
        """The rows of a section that holds only numbers."""
        return [as_numbers(row, columns, section) for row in self.words(section)]

    def _version(self) -> tuple[int, int, int]:
        stated = {row[0]: re.match(r"\d{1,9}", row[-1]) for row in self.words("VERSION")}
        major, minor, revision = (
            int(found[0]) if (found := stated.get(name)) else 0 for name in ("major", "minor", "revision")
        )
        if major != 1 or not 2 <= minor <= 5:
            mend = "run the program that made it again, with a Pulseq that writes 1.2 to 1.5"
            raise FileError(f"has version {major}.{minor}.{revision}; {mend}")
        return major, minor, revision

    def _raster(self, name: str) -> float:
        if name not in self.definitions:
            return _DEFAULT_RASTERS[name]
        (raster,) = as_numbers(self.definitions[name].split(), 1, name)
        if not 1e-9 <= raster <= 1e-2:
            raise damaged(f"{name} is {raster:g}, which is no raster in seconds")
        return raster


def damaged(fault: str) -> FileError:
    """The refusal of a file that no Pulseq writer would have made."""
    return FileError(f"is damaged or cut short: {fault}; write it again")


def as_numbers(words: list[str], count: int, section: str) -> list[float]:
    """The words of a row, which must be `count` finite numbers."""
    try:
        values = list(map(float, words))
    except ValueError:
        values = [math.nan]
    if len(values) != count or not all(abs(value) < MAX_NUMBER for value in values):
        raise damaged(f"{' '.join(words)!r:.80} in {section} should be {count} numbers")
    return values


def looked_up(table: dict[float, EventT], number: float, where: str, what: str) -> EventT:
    """The event or shape that `where` names by its number."""
    if number not in table:
        raise damaged(f"{where} names {what} {number:g}, which is not there")
    return table[number]
