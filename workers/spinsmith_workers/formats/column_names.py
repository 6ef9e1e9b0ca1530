"""What the name and the unit of a column say about it, and whether that suits the field that it is read for."""

import math
import re
import unicodedata
from dataclasses import dataclass

from spinsmith_workers.formats.limits import FileError

_UNITS = {
    "s": ("time", 1.0),
    "ms": ("time", 1e-3),
    "us": ("time", 1e-6),
    "ns": ("time", 1e-9),
    "deg": ("angle", 1.0),
    "rad": ("angle", 180 / math.pi),
    "hz": ("frequency", 1.0),
    "khz": ("frequency", 1e3),
    "mt": ("field", 1e-3),
    "ut": ("field", 1e-6),
    "nt": ("field", 1e-9),
    "gauss": ("field", 1e-4),
    "t/m": ("gradient", 1.0),
    "mt/m": ("gradient", 1e-3),
    "g/cm": ("gradient", 1e-2),
    "cm": ("length", 1e-2),
    "mm": ("length", 1e-3),
    "%": ("share", 1e-2),
}
"""Each unit's dimension and size."""
_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec msecs millisecond milliseconds",
    "us": "usec usecs microsecond microseconds",
    "deg": "° degs degree degrees",
    "rad": "rads radian radians",
    "%": "percent",
}
_QUANTITIES = {
    "flip": "fa fas flips flipangle flipangles alpha",
    "tr": "trs repetitiontime repetitiontimes",
    "te": "tes echotime echotimes",
    "phase": "phases rfphase rfphases",
}
"""The columns of a schedule, by their other names."""
_UNIT_OF = {word: unit for unit in _UNITS for word in [unit, *_SPELLINGS.get(unit, "").split()]}
_QUANTITY_OF = {word: name for name, others in _QUANTITIES.items() for word in [name, *others.split()]}


@dataclass(frozen=True)
class Wanted:
    """What a spec asks of a file."""

    key: str | None = None
    field: str | None = None
    """The name of the spec's field, which ends with its unit."""
    whole_table: bool = True
    """Whether several named columns will do as one array."""
    converted: bool = False
    """The spec gives a scale or an offset, and so takes charge of the unit."""

    def is_named(self, name: str) -> bool:
        """Whether a name means the field, in whatever unit: `FA (rad)` means `flip_deg`."""
        stem = _parts(self.field or "")[0]
        return bool(stem) and _parts(name)[0] == stem

    def check(self, name: str, unit: str | None = None) -> None:
        """Refuse values that have another field's name, or another unit than the field's."""
        field = self.field or self.key or ""
        (meant, meant_unit), (stem, named_unit) = _parts(field), _parts(name)
        shown = f"{name!r:.60}" if name else "values"
        if stem != meant and {stem, meant} <= set(_QUANTITIES) and not (self.key and self.converted):
            raise FileError(f"has {shown}, which is not {field}; give the file or the key of {field}")
        if self.converted:
            return
        if meant in ("tr", "te") and re.search("extension|(?:^|_)(?:ext|extra|delta)(?:_|$)", name.lower()):
            raise FileError(f'has {shown}, which is added to a base; give that base as "offset"')
        # The ending of any other name, such as `values_s` or `b1_mt`, need not be a unit.
        alike = named_unit and meant_unit and _UNITS[named_unit][0] == _UNITS[meant_unit][0]
        plain = (alike and not name.endswith("_s")) or name.rstrip().endswith((")", "]"))
        if not unit and (stem == meant or stem in _QUANTITIES or plain):
            unit = named_unit
        if unit and meant_unit and unit != meant_unit:
            (dimension, size), (meant_dimension, meant_size) = _UNITS[unit], _UNITS[meant_unit]
            mend = 'check "key", or convert them with "scale"'
            if dimension == meant_dimension:
                mend = f'add "scale": {size / meant_size:.7g}'
            raise FileError(f"has {shown} in {unit}, but {field} is in {meant_unit}; {mend}")


def unit_of(text: str) -> str | None:
    """The unit that a text such as `[µs]` spells, if it is a known one."""
    return _UNIT_OF.get(_plain(text).strip("()[] .").removeprefix("in "))


def split_unit(cell: str) -> tuple[str, str | None]:
    """A cell such as `12 ms` without its unit, and that unit."""
    if not cell[-1:].isdigit() and (match := re.fullmatch(r"(.{0,100}\d\.?)\s*(\D{1,12})", cell)):
        unit = unit_of(match[2])
        if unit and unit != "%":
            return match[1], unit
    return cell, None


def _parts(name: str) -> tuple[str, str | None]:
    """What a name measures, and the unit at its end."""
    text, unit = _plain(name).replace("_per_", "/"), None
    for ending in re.finditer(r"(?:[\s_,]in)?[\s_,/(\[]+|(?=°)", text):
        if ending.start() and (unit := unit_of(text[ending.end() :])):
            text = text[: ending.start()]
            break
    stem = "".join(filter(str.isalnum, text))
    return _QUANTITY_OF.get(stem, stem), unit


def _plain(text: str) -> str:
    text = text[:200].replace("\xba", "°")  # The ordinal sign is often typed for degrees.
    return unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u").strip()
