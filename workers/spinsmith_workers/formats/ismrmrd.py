"""ISMRMRD raw data: the readouts of an HDF5 file, as the slices and frames that a reconstruction takes.

The `ismrmrd` package opens files by their paths and reads one readout at a time, so this reads the HDF5 itself.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf.recon.unread import Unread
from spinsmith_workers.formats.catalog import Entry
from spinsmith_workers.formats.ismrmrd_flags import NOISE, REVERSED, flagged, set_aside
from spinsmith_workers.formats.ismrmrd_header import read_header
from spinsmith_workers.formats.ismrmrd_layout import (
    FRAME_COUNTERS,
    Heads,
    Order,
    arrange,
    by_position,
    counter,
    field,
    in_order_of_time,
)
from spinsmith_workers.formats.large_file import LargeFile, stream_of
from spinsmith_workers.formats.limits import FileError, reserve
from spinsmith_workers.formats.raw_scan import MOST_NOISE_READOUTS, Floats, Header, RawScan

_MAX_READOUTS = 1_000_000
"""Their headers take 340 MB."""
_READOUTS_AT_ONCE = 32
"""HDF5 reads a readout's samples along with its header, so few are read at a time."""
_DIRECTIONS = "read_dir", "phase_dir", "slice_dir"
_SAME_K = 1e-4
"""Trajectories are equal if they differ by under this share of their reach. It is well above single precision, and
under a tenth of a step of k."""


def is_ismrmrd(dataset: h5py.Dataset) -> bool:
    """Whether a dataset is a list of readouts."""
    return bool(dataset.ndim == 1 and dataset.dtype.names == ("head", "traj", "data"))


def ismrmrd_entries(readouts: h5py.Dataset, name: str) -> Iterator[Entry]:
    """`kspace`, `k` and `density` with a frame for each readout, and the same `_by_` each counter of frames."""
    for by in None, *FRAME_COUNTERS:
        for part in "kspace", "k", "density":
            yield Entry(f"{name}/{part}_by_{by}" if by else f"{name}/{part}", ScanPart(readouts, by, part))


@dataclass(frozen=True)
class ScanPart:
    """One array of the scan whose frames are numbered `by` a counter, which is read when it is called."""

    readouts: h5py.Dataset
    by: str | None
    part: str

    def __call__(self) -> NDArray[Any]:
        reader = _Reader(self.readouts, (), self.by)
        if self.part == "kspace":
            slices = reader.kspace()
            return slices if len(slices) > 1 else np.asarray(slices[0])
        k, density = reader.trajectory()
        if k is None:
            raise FileError("holds no 2D trajectory; give k from another file")
        if self.part == "k":
            return k
        if density is None:
            raise FileError("holds no density weights; leave them out")
        return density

    def scan(
        self, frames: tuple[int, ...], file: LargeFile | None = None, is_volume: bool = False
    ) -> RawScan:
        """The whole scan, sorted into one of so many `frames`. Its samples stay in the `file`, if that is given."""
        return _Reader(self.readouts, frames, self.by, is_volume).scan(file)


@dataclass(frozen=True)
class _Frames:
    """Those of a file, each by the `places` of its pieces, of which the `masks` keep some samples."""

    file: LargeFile
    dataset: str
    places: Order
    masks: list[NDArray[np.bool_]]

    def __call__(self, numbers: IntArray) -> NDArray[np.complex64]:
        with h5py.File(stream_of(self.file), "r") as file:
            readouts = file[self.dataset]
            pieces = (zip(places, self.masks, strict=True) for places in self.places[numbers].tolist())
            return np.array(
                [np.hstack([_samples(readouts[at], at)[:, kept] for at, kept in each]) for each in pieces]
            )


class _Reader:
    def __init__(
        self, readouts: h5py.Dataset, frames: tuple[int, ...], by: str | None, is_volume: bool = False
    ) -> None:
        if len(readouts) > _MAX_READOUTS:
            raise FileError(f"has over {_MAX_READOUTS:,} readouts; split it by slice")
        self._readouts, heads, third, in_plane = readouts, [], [], 0.0
        self._is_volume, self._sizes = is_volume, (sizes := list[int]())
        for _, readout in self._each():
            heads.append(readout["head"].copy())
            sizes.append(readout["data"].size)
            dimensions = int(heads[-1]["trajectory_dimensions"])
            values = readout["traj"][2::dimensions] if dimensions > 2 else np.zeros(0)
            in_plane = max(in_plane, float(np.abs(readout["traj"]).max(initial=0)))
            third.append((values.min(), values.max()) if len(values) else (0, 0))
        self._all: Heads = np.array(heads, readouts.dtype["head"])
        if is_volume:  # Its Pulseq file has the trajectory, with a place for every sample.
            for name in "discard_pre", "discard_post", "trajectory_dimensions":
                self._all[name] = 0
        self._third, self._in_plane = np.array(third, float), in_plane
        self._set_aside, signal = set_aside(self._all), ~flagged(self._all, NOISE)
        try:
            self._sort(signal & ~np.any([*self._set_aside.values()], axis=0), frames, by)
        except FileError as error:
            raise self._naming_flags(error, signal, frames, by) from None
        self._pieces: Heads = self._all[self._order[0, 0, 0]]

    def _sort(self, chosen: NDArray[np.bool_], frames: tuple[int, ...], by: str | None) -> None:
        places = np.flatnonzero(chosen)
        if not len(places):
            raise FileError("holds no imaging readouts; check that it is the right file")
        imaging, spaces = self._all[places], field(self._all[places], "encoding_space_ref")
        _check_equal(imaging, "active_channels", "trajectory_dimensions", "encoding_space_ref")
        self._header = read_header(self._readouts, int(spaces[0]))
        if self._is_volume:
            self._kz, counted = None, in_order_of_time(imaging, frames)
        else:
            self._kz = _partitions(imaging, self._third[places], self._in_plane, self._header, frames)
            counted = arrange(imaging, np.zeros(len(places)) if self._kz is None else self._kz, frames, by)
        order = counted[by_position(imaging[counted[:, 0, 0, 0]], rising=self._kz is not None)]
        self._order: Order = places[order]
        self._is_reordered = bool(
            np.any(np.diff(counter(imaging[order[:, 0, 0, 0]], "slice").astype(int)) <= 0)
        )
        self._kz = None if self._kz is None else self._kz[order[0, :, 0, 0]]
        for piece in np.moveaxis(self._all[self._order], -1, 0):
            _check_equal(piece.ravel(), "number_of_samples", "discard_pre", "discard_post", "sample_time_us")

    def _naming_flags(
        self, error: FileError, signal: NDArray[np.bool_], frames: tuple[int, ...], by: str | None
    ) -> FileError:
        """The refusal of the imaging readouts, which may be too few only because others were set aside."""
        trials = [{name: marked} for name, marked in self._set_aside.items()] + [self._set_aside]
        for taken in trials if self._set_aside and frames else []:
            others = [marked for name, marked in self._set_aside.items() if name not in taken]
            with contextlib.suppress(FileError):
                self._sort(signal & ~np.any(others, axis=0), frames, by)
                return FileError(
                    f"has the scan's {frames[0]} frames only with readouts that are flagged as no image data: "
                    f"{', '.join(taken)}; if those are frames, clear that flag in the file"
                )
        left_out = f" (left out are {', '.join(self._set_aside)})" if self._set_aside else ""
        return FileError(f"{error}{left_out}")

    def scan(self, file: LargeFile | None) -> RawScan:
        kspace = self._unread(file) if file and self._kz is None else self.kspace()
        header, firsts = self._header, self._all[self._order[:, 0, 0, 0]]
        centres, *axes = (
            field(firsts, name).reshape(len(firsts), -1) * np.ones(3) for name in ("position", *_DIRECTIONS)
        )
        directions = np.stack(axes, axis=1)
        is_placed = (
            np.isfinite([centres, *axes]).all() and np.abs(np.abs(np.linalg.det(directions)) - 1).max() < 0.01
        )
        thickness = header.depth_mm and header.depth_mm / self._order.shape[1]
        depths = (self._shown - self._order.shape[1] // 2) * (thickness or 0.0)
        return RawScan(
            kspace,
            header,
            *self.trajectory(),
            self._times(),
            self._noise(),
            self._kept,
            self._kz is not None,
            thickness,
            directions.repeat(len(depths), axis=0) if is_placed else None,
            (centres[:, None] + depths[:, None] * directions[:, None, 2]).reshape(-1, 3),
            self._is_reordered,
            self._backwards(),
            list(self._set_aside),
            self._order[:, 0, :, 0] if self._kz is None else None,
        )

    def kspace(self) -> NDArray[np.complex64]:
        """(slices, frames, coils, samples). Partitions become slices by a unitary transform along kz."""
        coils, (slabs, partitions, frames, _) = int(self._pieces[0]["active_channels"]), self._order.shape
        reserve((slabs, partitions, frames, coils, len(self._kept)))
        values = np.empty((slabs, partitions, frames, coils, int(self._kept.sum())), np.complex64)
        for where, kept, readout in self._placed():
            values[where[1]][:, where[2]] = _samples(readout, where[0])[:, kept]
        if self._kz is not None:
            waves = np.exp(2j * np.pi * np.outer(self._shown - partitions // 2, self._kz) / partitions)
            for frame in np.moveaxis(values, 2, 0):
                frame[:, : len(waves)] = np.einsum(
                    "zp,spcn->szcn", waves / np.sqrt(partitions), frame, optimize=True
                )
        return values[:, : len(self._shown)].reshape(-1, *values.shape[2:])

    def _unread(self, file: LargeFile) -> Unread:
        heads, (slices, _, frames, pieces) = self._all[self._order.ravel()], self._order.shape
        stated = 2 * heads["active_channels"].astype(int) * heads["number_of_samples"]
        if (wrong := self._order.ravel()[stated != np.array(self._sizes)[self._order.ravel()]]).size:
            raise _damaged(int(wrong[0]))
        read = _Frames(
            file, self._readouts.name, self._order.reshape(-1, pieces), list(map(_kept, self._pieces))
        )
        readout = int(heads[0]["active_channels"]), int(self._kept.sum())
        return Unread(read, np.arange(slices * frames).reshape(slices, frames), readout)

    def trajectory(self) -> tuple[NDArray[np.complex128] | None, Floats | None]:
        """k in the plane and any density weights, each (frames, samples), which all slices must share."""
        if (dimensions := int(self._pieces[0]["trajectory_dimensions"])) < 2:
            return None, None
        reserve((self._order.shape[2], len(self._kept), 2))
        paths = np.full((self._order.shape[2], int(self._kept.sum()), dimensions), np.nan)
        for (place, index, span), kept, readout in self._placed():
            if readout["traj"].size != int(readout["head"]["number_of_samples"]) * dimensions:
                raise _damaged(place)
            path, before = readout["traj"].reshape(-1, dimensions)[kept], paths[index[2], span]
            if not np.isfinite(path).all():
                raise FileError(f"has NaN in the trajectory of readout {place}; write it again")
            if np.any(np.abs(path - before)[:, :2] > _SAME_K * np.abs(path[:, :2]).max(initial=0)):
                what = "partitions" if self._kz is not None else "slices"
                raise FileError(f"has {what} on different trajectories; only equal ones can be read together")
            before[:] = path
        k, weights = paths[..., 0] + 1j * paths[..., 1], paths[..., -1]
        weighted = dimensions > (2 if self._kz is None else 3) and weights.min() >= 0 and np.ptp(weights) > 0
        return k if k.any() else None, weights if weighted else None

    @cached_property
    def _shown(self) -> NDArray[np.int64]:
        """The partitions' slices, less those that only oversample the slab."""
        count = self._order.shape[1]
        shown = self._header.slices if 1 < (self._header.slices or 0) < count else count
        assert shown is not None
        return np.asarray(np.arange(shown) + count // 2 - shown // 2)

    @cached_property
    def _kept(self) -> NDArray[np.bool_]:
        return np.concatenate([_kept(piece) for piece in self._pieces])

    @cached_property
    def _spans(self) -> list[slice]:
        """Of each readout of a frame, among the frame's kept samples."""
        edges = np.cumsum([0, *(_kept(piece).sum() for piece in self._pieces)]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def _backwards(self) -> list[tuple[slice, NDArray[np.bool_]]]:
        """A trajectory is stored in the order of its samples, so the flag tells nothing where there is one."""
        heads = self._all[self._order[:, 0]].repeat(len(self._shown), axis=0)
        turned = flagged(heads, REVERSED) & (heads["trajectory_dimensions"] == 0)
        return [(span, turned[..., at]) for at, span in enumerate(self._spans) if turned[..., at].any()]

    def _times(self) -> Floats | None:
        """Segments of one readout follow each other, and any other readout of a frame starts anew."""
        times, start, before = [], 0.0, None
        for piece, segment in zip(self._pieces, counter(self._pieces, "segment"), strict=True):
            dwell, count = float(field(piece, "sample_time_us")) / 1e6, int(piece["number_of_samples"])
            start = start if before is not None and segment > before else 0.0
            times.append(start + dwell * np.arange(count))
            start, before = start + dwell * count, segment
        return np.concatenate(times)[self._kept] if start > 0 else None

    def _noise(self) -> NDArray[np.complex64] | None:
        first, heads = self._pieces[0], self._all
        usable = flagged(heads, NOISE) & (heads["active_channels"] == first["active_channels"])
        parts = []
        for place in np.flatnonzero(usable)[:MOST_NOISE_READOUTS].tolist():
            own, wanted = (float(field(head, "sample_time_us")) for head in (heads[place], first))
            data = _samples(self._readouts[place], place)[:, _kept(heads[place])]
            reserve(data.shape)
            parts.append(data * (own / wanted) ** 0.5 if own > 0 and wanted > 0 else data)
        noise = np.hstack(parts)[None] if parts else None
        return noise if noise is not None and np.isfinite(noise).all() else None

    def _each(self) -> Iterator[tuple[int, Any]]:
        # Reading one field alone makes HDF5 read the others too, and never free them.
        for at in range(0, len(self._readouts), _READOUTS_AT_ONCE):
            yield from enumerate(self._readouts[at : at + _READOUTS_AT_ONCE], start=at)

    def _placed(self) -> Iterator[tuple[tuple[int, tuple[int, ...], slice], NDArray[np.bool_], Any]]:
        """Each imaging readout with its number, its (slab, partition, frame), its span in that, and what it keeps."""
        masks = [_kept(piece) for piece in self._pieces]
        index = {int(place): where for where, place in np.ndenumerate(self._order)}
        for place, readout in self._each():
            if place in index:
                *frame, piece = index[place]
                yield (place, tuple(frame), self._spans[piece]), masks[piece], readout


def _partitions(
    heads: Heads, third: Floats, in_plane: float, header: Header, frames: tuple[int, ...]
) -> Floats | None:
    """Each readout's step along kz from the centre, or None for a 2D scan.

    `third` has the least and greatest third value of each trajectory: kz by the standard, and density weights
    for some writers. Weights vary along a readout, and are positive. `in_plane` is the trajectory's reach.
    """
    steps, reach = counter(heads, "kspace_encode_step_2"), np.abs(third).max()
    level, is_3d = np.ptp(third, axis=1).max() <= _SAME_K * reach, (header.partitions or 1) > 1
    if is_3d and not np.ptp(steps) and not (third.min() < 0 or (level and np.ptp(third))):
        # Siemens' converter gives a single slice two partitions, and under Pulseq the header is the console's.
        one_slice = header.partitions == 2 and header.slices != 2
        if one_slice or len(heads) == len(np.unique(counter(heads, "slice"))) * min(frames, default=0):
            return None
    if not level and ((is_3d and not np.ptp(steps)) or (header.partitions is None and third.min() < 0)):
        raise FileError("has readouts that move along kz; give the volume's Pulseq file as pulseq")
    places = np.round(third[:, 0] / (reach or 1.0), 4)
    # In a 2D scan a writer may leave rounding errors or a spoiler's moments there, which do not repeat as a stack's do.
    levels, repeats = np.unique(places, return_counts=True)
    if (
        level
        and len(levels) > 1
        and (is_3d or (reach > _SAME_K * in_plane and not np.ptp(repeats) and repeats[0] > 1))
    ):
        spacing = np.diff(levels).min()
        steps = np.round((places - levels[np.abs(levels).argmin()]) / spacing)
    elif is_3d:
        steps = steps - float(header.centre_partition or (header.partitions or 0) // 2)
    else:
        return None
    found, needed = len(np.unique(steps)), max(int(np.ptp(steps)) + 1, header.partitions or 1)
    if found < needed:
        raise FileError(
            f"has {found} of its {needed} steps along kz; give the volume's Pulseq file as pulseq"
        )
    return np.asarray(steps, float)


def _check_equal(heads: Heads, *names: str) -> None:
    for name in names:
        if np.ptp(field(heads, name)):
            raise FileError(
                f"has readouts that differ in {name}; keep those of the fingerprinting scan alone"
            )


def _kept(head: Any) -> NDArray[np.bool_]:
    samples = np.arange(int(head["number_of_samples"]))
    return np.asarray((samples >= head["discard_pre"]) & (samples < len(samples) - int(head["discard_post"])))


def _samples(readout: Any, place: int) -> NDArray[np.complex64]:
    """(coils, samples)."""
    coils, samples = int(readout["head"]["active_channels"]), int(readout["head"]["number_of_samples"])
    if readout["data"].size != 2 * coils * samples:
        raise _damaged(place)
    return np.asarray(readout["data"], np.float32).view(np.complex64).reshape(coils, samples)


def _damaged(place: int) -> FileError:
    return FileError(f"is damaged: readout {place} is not as long as its header says; save it again")
