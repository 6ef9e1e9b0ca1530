"""The extensions of a Pulseq file's blocks: labels, triggers, soft delays, rotations and RF shims."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spinsmith_workers.formats.limits import FileError
from spinsmith_workers.formats.pulseq.events import Extensions, Label, SoftDelay
from spinsmith_workers.formats.pulseq.tables import MICROSECOND, PulseqTables, as_numbers, damaged, looked_up

_KNOWN_EXTENSIONS = "LABELSET", "LABELINC", "TRIGGERS", "DELAYS", "ROTATIONS", "RF_SHIMS"
_MAX_BLOCK_EXTENSIONS = 100
_INPUT_TRIGGER = 2


def read_extensions(file: PulseqTables) -> Iterator[tuple[float, tuple[Extensions, float]]]:
    """Each row of [EXTENSIONS] starts a linked list, which comes with the end of its triggers.

    Kinds that are not known are passed over.
    """
    for name in file.definitions.get("RequiredExtensions", "").split():
        if name not in _KNOWN_EXTENSIONS:
            raise FileError(f"requires the extension {name:.40}, which is not known here; write it without")
    links = {number: rest for number, *rest in file.rows("EXTENSIONS", 4)}
    tables = {
        kind: {as_numbers(row[:1], 1, name)[0]: row[1:] for row in file.words(f"extension {name}")}
        for kind, name in file.extension_names.items()
        if name in _KNOWN_EXTENSIONS
    }
    for first in links:
        found, end, link, where = Extensions(), 0.0, first, f"extension {first:.0f}"
        for _ in range(_MAX_BLOCK_EXTENSIONS):
            kind, row, link = looked_up(links, link, where, "extension")
            if kind in tables:
                name, words = file.extension_names[kind], looked_up(tables[kind], row, where, "row")
                found = _extended(found, name, words)
                if name == "TRIGGERS":
                    end = max(end, sum(as_numbers(words[2:], 2, name)) * MICROSECOND)
            if not link:
                break
        else:
            raise damaged(f"the list of {where} has no end")
        yield first, (found, end)


def _extended(found: Extensions, name: str, words: list[str]) -> Extensions:
    if name in ("LABELSET", "LABELINC"):
        label = Label(words[-1], as_numbers(words[:-1], 1, name)[0], name == "LABELINC") if words else None
        return replace(found, labels=(label, *found.labels)) if label else found
    if name == "TRIGGERS":
        return (
            replace(found, awaits_trigger=True) if as_numbers(words, 4, name)[0] == _INPUT_TRIGGER else found
        )
    if name == "DELAYS":
        _, offset, factor = as_numbers(words[:3], 3, name)
        if not factor:
            raise damaged("a soft delay has a factor of zero")
        return replace(found, soft_delay=SoftDelay(" ".join(words[3:]), offset * MICROSECOND, factor))
    if name == "RF_SHIMS":
        return replace(found, rf_shim=tuple(as_numbers(words, len(words), name)[1:]))
    quaternion = np.array(as_numbers(words, 4, name))
    if abs(np.linalg.norm(quaternion) - 1) > 0.01:
        raise damaged("a rotation is no unit quaternion")
    w, x, y, z = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return replace(found, rotation=np.eye(3) + 2 * w * cross + 2 * cross @ cross)
