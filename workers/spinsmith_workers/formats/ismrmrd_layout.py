"""The order of an ISMRMRD file's readouts: which slice, partition and frame each one belongs to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.limits import FileError

Heads = NDArray[Any]
Order = NDArray[np.intp]

FRAME_COUNTERS = (
    "contrast",
    "repetition",
    "phase",
    "set",
    "segment",
    "average",
    "kspace_encode_step_1",
    "kspace_encode_step_2",
    "slice",
    *(f"user_{number}" for number in range(8)),
)
"""Any of them may number the frames. Where two could, the earlier one is taken."""
_LEAST_FRAMES = 8
"""The shortest schedule. A `slice` with fewer readouts is no slice."""
_APART_MM = 0.1
"""Positions that differ by less are one."""


def field(heads: Any, name: str) -> NDArray[Any]:
    """A field of the readouts' headers; zero where a writer has left it out."""
    return np.asarray(heads[name] if name in heads.dtype.names else np.zeros(heads.shape))


def counter(heads: Heads, name: str) -> NDArray[Any]:
    """A counter's values; zero where a writer has left it out."""
    index, (stem, _, number) = heads["idx"], name.partition("user_")
    if (stem or "user") not in (index.dtype.names or ()):
        return np.zeros(heads.shape, int)
    return np.asarray(index[stem] if stem else index["user"][..., int(number)])


def arrange(heads: Heads, partition: NDArray[Any], frames: tuple[int, ...], by: str | None) -> Order:
    """The readouts' places as (slices, partitions, frames, readouts of a frame).

    The frames are numbered `by` a counter, or else sorted so that there are as many as one of `frames`.
    """
    slices = _slices(heads)
    one_place = "position" not in (heads.dtype.names or ()) or not np.ptp(heads["position"], axis=0).any()
    readings = [] if by == "slice" or (one_place and np.bincount(slices).max() < _LEAST_FRAMES) else [slices]
    # A writer may count frames or arms in `slice`, but then they all lie in one place.
    may_be_one = one_place and bool(frames) and by is None
    # Places that no counter numbers may also be those of a stack's partitions, or of a slice that follows motion.
    may_be_one |= bool(slices.any() and not np.ptp(counter(heads, "slice")))
    readings += [np.zeros_like(slices)] * (not readings or may_be_one)
    fault = None
    for reading in readings:
        try:
            groups = _grouped(_grouped(np.arange(len(heads)), reading, "slice"), partition, "partition")
            return _framed(heads, groups, frames, by)
        except FileError as error:
            fault = fault or error
    assert fault is not None
    raise fault


def in_order_of_time(heads: Heads, frames: tuple[int, ...]) -> Order:
    """As `arrange`, for a volume, whose counters say nothing that its Pulseq file does not."""
    if not (fitting := [count for count in frames if len(heads) % count == 0]):
        found = f"has {len(heads)} imaging readouts or segments, but the Pulseq file plays {frames[0]}"
        raise FileError(f"{found}; check that both files are of one scan")
    return np.arange(len(heads)).reshape(1, 1, fitting[0], -1)


def by_position(firsts: Heads, *, rising: bool) -> Order:
    """The order of slices along their normal, from a readout of each. Unless it must be `rising`, it may fall."""
    depths = _depths(firsts)
    if not rising and np.all(np.diff(depths) <= 0):
        return np.arange(len(firsts))
    return np.argsort(depths, kind="stable")


def _depths(heads: Heads) -> NDArray[np.float64]:
    """Along the first readout's normal, in steps of `_APART_MM`; without one, along the axis that they span most."""
    positions = np.nan_to_num(field(heads, "position")).reshape(len(heads), -1) * np.ones(3)
    normal = np.nan_to_num(field(heads[0], "slice_dir")) * np.ones(3)
    if not normal.any():
        normal = np.eye(3)[np.ptp(positions, axis=0).argmax()]
    return np.asarray(np.round(positions @ normal / _APART_MM))


def _slices(heads: Heads) -> Order:
    """Each readout's slice. Where the counter is unset, places that are each read equally often are slices."""
    counted = _ranks(counter(heads, "slice"))
    if counted.any():
        return counted
    placed = _ranks(_depths(heads))
    visits = np.bincount(placed)
    return placed if visits.min() == visits.max() >= _LEAST_FRAMES else counted


def _framed(heads: Heads, groups: Order, frames: tuple[int, ...], by: str | None) -> Order:
    if by is not None:
        return _grouped(groups, counter(heads, by), by)
    count, first = groups.shape[-1], heads[groups[0, 0]]
    distinct = {name: len(np.unique(counter(first, name))) for name in FRAME_COUNTERS}
    segments = distinct["segment"]
    in_runs = count % segments == 0 and np.array_equal(
        _ranks(counter(first, "segment")), np.arange(count) % segments
    )
    if not frames:
        return groups.reshape(*groups.shape[:2], -1, segments if in_runs and segments < count else 1)
    for wanted in frames:
        if count % wanted:
            continue
        for name in (name for name in FRAME_COUNTERS if distinct[name] == wanted):
            # With one readout a frame, the order of time is that of the file, whatever a counter of arms says.
            is_arm = name.startswith("kspace_encode") and count == wanted
            if not is_arm and not np.ptp(np.bincount(_ranks(counter(first, name)))):
                return _grouped(groups, counter(heads, name), name)
        if count == wanted or (in_runs and count == wanted * segments):
            return groups.reshape(*groups.shape[:2], wanted, -1)
        # The whole train was played several times, and a counter says which time it was.
        for name in (name for name in FRAME_COUNTERS if distinct[name] * wanted == count):
            if np.array_equal(_ranks(counter(first, name)), np.arange(count) // wanted):
                return groups.reshape(*groups.shape[:2], -1, wanted).swapaxes(2, 3)
    counted = ", ".join(f"{name} {values}" for name, values in distinct.items() if values > 1) or "none"
    raise FileError(
        f"has {count} imaging readouts for each slice and partition, which do not sort into the scan's "
        f"{frames[0]} frames (counters and their numbers of values: {counted}); "
        "check that the schedule or the Pulseq file is this scan's"
    )


def _grouped(places: Order, values: NDArray[Any], name: str) -> Order:
    """The last axis of `places` split in two: one for the `values` that they have, and one in their order."""
    ranks = _ranks(values)[places]
    ranks = np.searchsorted(np.unique(ranks), ranks)
    counts = np.array(
        [np.bincount(row, minlength=ranks.max() + 1) for row in ranks.reshape(-1, ranks.shape[-1])]
    )
    if np.ptp(counts):
        raise FileError(f"has {counts.min()} to {counts.max()} readouts for each {name}; give each as many")
    ordered = np.take_along_axis(places, np.argsort(ranks, kind="stable"), axis=-1)
    return ordered.reshape(*places.shape[:-1], counts.shape[1], -1)


def _ranks(values: NDArray[Any]) -> Order:
    return np.unique(values, return_inverse=True)[1]
