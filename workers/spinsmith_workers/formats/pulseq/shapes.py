"""The shapes of a Pulseq file, unpacked. A few bytes can claim any length, so each array is counted first."""

from collections.abc import Iterator

import numpy as np

from spinsmith_workers.formats.limits import FileError, reserve
from spinsmith_workers.formats.pulseq.events import Reals
from spinsmith_workers.formats.pulseq.tables import MAX_BLOCKS, MAX_NUMBER, as_numbers, damaged, looked_up

MAX_SHAPE_SAMPLES = 5_000_000
"""The limit for one event: five seconds of RF on the usual raster, as in a continuous saturation."""
MAX_SAMPLES = 30_000_000
"""The limit for all waveforms together, unpacked."""


class FileShapes:
    """Each shape `by_number`, and its size in the file. Before version 1.4, they are `all_packed`."""

    def __init__(self, section: str, all_packed: bool) -> None:
        self._samples = 0
        self.packed_sizes: dict[float, int] = {}
        self.by_number = dict(self._read(section, all_packed))

    def spend(self, samples: float, what: str) -> int:
        """Account for an array before it is made."""
        if not 1 <= samples <= MAX_SHAPE_SAMPLES:
            raise FileError(f"has {what} of {samples:,.0f} samples; give 1 to {MAX_SHAPE_SAMPLES:,}")
        self._samples += int(samples)
        if self._samples > MAX_SAMPLES:
            raise FileError(f"unpacks to over {MAX_SAMPLES:,} samples; give the file of one slice")
        reserve([int(samples)])
        return int(samples)

    def _read(self, section: str, all_packed: bool) -> Iterator[tuple[float, Reals]]:
        texts = section.lower().split("shape_id", MAX_BLOCKS + 1)[1:]
        if len(texts) > MAX_BLOCKS:
            raise FileError(f"has over {MAX_BLOCKS:,} shapes; give the file of one slice")
        for text in texts:
            words = text.split(maxsplit=2 * MAX_SHAPE_SAMPLES)
            number, count = as_numbers(words[:3:2], 2, "SHAPES")
            try:
                packed = np.array(words[3:], float)
            except ValueError:
                packed = np.array([np.nan])
            if not (np.abs(packed) < MAX_NUMBER).all():
                raise damaged(f"shape {number:.0f} holds something that is no number")
            self.packed_sizes[number], samples = len(packed), self.spend(count, "a shape")
            whole = len(packed) == samples and not all_packed
            yield number, packed if whole else _unpacked(packed, samples, number)

    def waveform(self, numbers: list[float], where: str) -> list[Reals]:
        """The shapes of one event, which are of one length."""
        shapes = [looked_up(self.by_number, number, where, "shape") for number in numbers]
        if len({len(shape) for shape in shapes}) > 1:
            raise damaged(f"the shapes of {where} differ in length")
        self.spend(len(shapes[0]), where)
        return shapes


def _unpacked(packed: Reals, count: int, number: float) -> Reals:
    """A packed shape holds differences, with `a a n` for n + 2 times the value a."""
    repeats, free = np.ones(len(packed)), 0
    for at in np.flatnonzero(packed[:-2] == packed[1:-1]).tolist():
        if at >= free:
            repeats[at + 1], repeats[at + 2], free = packed[at + 2] + 1, 0, at + 3
    if repeats.sum() != count or (repeats < 0).any() or (repeats % 1).any():
        raise damaged(f"shape {number:.0f} does not unpack to its {count} samples")
    return np.cumsum(np.repeat(packed, repeats.astype(int)))
