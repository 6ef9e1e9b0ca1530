"""Siemens raw data, readout by readout, through twixtools.

Under Pulseq the header's matrix and dwell are the console's, and the counters are often unset. So the readouts are
taken in the order of time, and the Pulseq file says how long each is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from twixtools.mdb import Mdb

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf.recon.unread import Samples, Unread
from spinsmith_workers.formats.large_file import Content, LargeFile, stream_of
from spinsmith_workers.formats.limits import FileError, reserve
from spinsmith_workers.formats.raw_scan import MOST_NOISE_READOUTS, Floats, Header, RawScan
from spinsmith_workers.formats.twix_header import CUT_SHORT, Measurement, has_table, measurements

_HEAD_BYTES = 128
"""The least that a readout takes."""
_SAME_SCAN = "check that both files are of one scan, and that it was not stopped early"


def read_twix(
    data: Content, frames: tuple[int, ...] = (), lengths: NDArray[np.int64] | None = None
) -> RawScan:
    """The last measurement, as readouts of these `lengths`; without them, as one of so many `frames` in each slice."""
    stream = stream_of(data)
    *earlier, scan = measurements(stream)
    blocks = list(_blocks(stream, scan, has_table(data[:24])))
    signal = [block for block in blocks if not _is_noise(block)]
    if not signal:
        raise FileError("holds no readouts of a scan; check that it is the right file")
    coils, noise = int(signal[0].mdh.UsedChannels), [block for block in blocks if _is_noise(block)]
    if lengths is None:
        slices = _by_counters([block for block in signal if block.is_image_scan()] or signal, frames)
    else:
        slices = [_by_lengths(blocks, lengths)]
    if any(block.mdh.UsedChannels != coils for rows in slices for row in rows for block in row):
        raise FileError("has readouts with different numbers of coils; keep those of the scan alone")
    samples = int(np.bincount([_samples(row) for row in slices[0]]).argmax())
    places = [[block.place for block in row] for rows in slices for row in rows]
    numbers = np.arange(len(places)).reshape(len(slices), -1)
    read = _Readouts(data, has_table(data[:24]), places, (coils, samples))
    kspace: Samples = Unread(read, numbers, read.shape)
    if not isinstance(data, LargeFile):
        reserve(kspace.shape)
        kspace = read(numbers.ravel()).reshape(kspace.shape)
    for each in earlier:
        noise += filter(_is_noise, _blocks(stream, each, True))
    noise = [block for block in noise if block.mdh.UsedChannels == coils][:MOST_NOISE_READOUTS]
    firsts = [
        next((row[0] for row in rows if not _is_noise(row[0])), signal[0]).mdh.SliceData for rows in slices
    ]
    directions = np.array([_directions(first.Quaternion) for first in firsts])
    field, position = scan.value("field"), scan.value("position")
    return RawScan(
        kspace,
        Header(),
        k=None,
        density=None,
        times=None,
        noise=np.hstack([block.data for block in noise])[None] if noise else None,
        kept=np.ones(samples, bool),
        is_stack=False,
        thickness_mm=None,
        directions=directions if np.isfinite(directions).all() else None,
        centres_mm=np.array([_centre(first) for first in firsts]),
        is_reordered=False,
        backwards=[],
        set_aside=[],
        noise_has_level=False,
        signature=scan.value("signature"),
        field_strength=float(field) if field and float(field) > 0 else None,
        is_on_side="D" in (position or ""),
    )


@dataclass(frozen=True)
class _Readouts:
    """Those of a file, each by the `places` of its segments."""

    data: Content
    is_new: bool
    places: list[list[int]]
    shape: tuple[int, int]

    def __call__(self, numbers: IntArray) -> NDArray[np.complex64]:
        stream, found = stream_of(self.data), np.empty((len(numbers), *self.shape), np.complex64)
        for number, values in zip(numbers.tolist(), found, strict=True):
            segments = []
            for place in self.places[number]:
                stream.seek(place)
                segments.append(Mdb(stream, self.is_new).data)
            # Only noise and navigators have another length. Noise that is repeated keeps its covariance.
            values[:] = np.hstack(segments).take(range(self.shape[1]), axis=1, mode="wrap")
        return found


def _blocks(stream: BinaryIO, measurement: Measurement, is_new: bool) -> Iterator[Any]:
    place = measurement.data
    while place + _HEAD_BYTES <= measurement.end:
        stream.seek(place)
        try:
            block = Mdb(stream, is_new)
        except ValueError:
            raise FileError(CUT_SHORT) from None
        block.place = place
        if block.is_flag_set("ACQEND"):
            return
        if block.dma_len < _HEAD_BYTES:
            raise FileError(f"is damaged at byte {place:,}; copy it from the scanner again")
        if (place := place + int(block.dma_len)) > measurement.end:
            raise FileError(CUT_SHORT)
        if not block.is_flag_set("SYNCDATA") and block.mdh.SamplesInScan and block.mdh.UsedChannels:
            yield block


def _is_noise(block: Any) -> bool:
    return bool(block.is_flag_set("NOISEADJSCAN"))


def _samples(blocks: list[Any]) -> int:
    return sum(int(block.mdh.SamplesInScan) for block in blocks)


def _by_lengths(blocks: list[Any], lengths: NDArray[np.int64]) -> list[list[Any]]:
    """The segments of each readout. The scanner may have put noise readouts of its own before the file's."""
    wanted = np.cumsum(lengths[::-1])
    reached = np.cumsum([block.mdh.SamplesInScan for block in reversed(blocks)], dtype=np.int64)
    edges = len(blocks) - 1 - np.searchsorted(reached, wanted)[::-1]
    if not (np.isin(wanted, reached).all() and all(map(_is_noise, blocks[: edges[0]]))):
        found = f"has {reached[-1]:,} samples in {len(blocks):,} readouts or segments"
        raise FileError(
            f"{found}, but the Pulseq file plays {wanted[-1]:,} in {len(lengths):,}; {_SAME_SCAN}"
        )
    return [blocks[start:stop] for start, stop in zip(edges, [*edges[1:], len(blocks)], strict=True)]


def _by_counters(blocks: list[Any], frames: tuple[int, ...]) -> list[list[list[Any]]]:
    """The segments of each frame of each slice, by rising position."""
    slices: dict[int, list[Any]] = {}
    for block in blocks:
        slices.setdefault(int(block.cSlc), []).append(block)
    counts, normal = (
        {len(each) for each in slices.values()},
        _directions(blocks[0].mdh.SliceData.Quaternion)[2],
    )
    count = frames[0] if frames else max(counts)
    if len(counts) > 1 or max(counts) % count:
        found = f"has {' or '.join(map(str, sorted(counts)))} readouts in a slice, for {count} frames"
        raise FileError(f"{found}; give the scan's Pulseq file as pulseq, or check the schedule")
    step = max(counts) // count
    rising = sorted(slices.values(), key=lambda each: float(_centre(each[0].mdh.SliceData) @ normal))
    found_slices = [[each[at : at + step] for at in range(0, len(each), step)] for each in rising]
    if len({_samples(row) for rows in found_slices for row in rows}) > 1:
        raise FileError("has readouts of different lengths; give the scan's Pulseq file as pulseq")
    return found_slices


def _centre(place: Any) -> Floats:
    return np.array([place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra], float)


def _directions(quaternion: Any) -> Floats:
    """Those of read, phase and slice as rows, in the patient's axes; NaN if the quaternion is no rotation."""
    from scipy.spatial.transform import Rotation

    values = np.array(list(quaternion), float)
    if not abs(np.linalg.norm(values) - 1) < 0.01:
        return np.full((3, 3), np.nan)
    return np.asarray(Rotation.from_quat(np.roll(values, -1)).as_matrix().T[[1, 0, 2]].round(6), float)
