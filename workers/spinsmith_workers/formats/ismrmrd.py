"""ISMRMRD raw data: the readouts of an HDF5 file, as the arrays that a reconstruction's spec takes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.catalog import Entry
from spinsmith_workers.formats.limits import FileError, reserve

_MAX_READOUTS = 1_000_000
_READOUTS_AT_ONCE = 32
_COUNTERS = "contrast", "repetition", "phase", "set"
_NOT_IMAGING = sum(1 << (flag - 1) for flag in (19, 20, 23, 24, 26, 27, 28, 29, 30, 31))
"""Noise, calibration only, navigators, phase correction, feedback, dummy scans and other references."""
_SIZES = "number_of_samples", "active_channels", "trajectory_dimensions", "discard_pre", "discard_post"


def is_ismrmrd(dataset: h5py.Dataset) -> bool:
    """Whether a dataset is a list of readouts."""
    return bool(dataset.ndim == 1 and dataset.dtype.names == ("head", "traj", "data"))


def ismrmrd_entries(readouts: h5py.Dataset, name: str) -> Iterator[Entry]:
    """`kspace`, `k` and `density` with a frame for each readout, and the same `_by_` each counter of frames."""
    for counter in None, *_COUNTERS:
        for part, read in ("kspace", _kspace), ("k", _k), ("density", _density):
            yield Entry(
                f"{name}/{part}_by_{counter}" if counter else f"{name}/{part}",
                partial(read, readouts, counter),
            )


def _kspace(readouts: h5py.Dataset, counter: str | None) -> NDArray[Any]:
    """(frames, coils, samples), after an axis of slices if there are several."""
    order, head = _layout(readouts, counter)
    coils, samples = int(head["active_channels"]), int(head["number_of_samples"])
    values = _gather(readouts, "data", order, (coils, samples, 2)).view(np.complex64)[..., _kept(head), 0]
    slices = values.transpose(0, 1, 3, 2, 4).reshape(*order.shape[:2], coils, -1)
    return slices if len(slices) > 1 else np.asarray(slices[0])


def _k(readouts: h5py.Dataset, counter: str | None) -> NDArray[Any]:
    """(frames, samples), in the units of the file."""
    path = _trajectory(readouts, counter, 2, "holds no 2D trajectory; give k from another file")
    return np.asarray(path[..., 0] + 1j * path[..., 1])


def _density(readouts: h5py.Dataset, counter: str | None) -> NDArray[Any]:
    """The third value of each place, which by custom is its weight."""
    return _trajectory(readouts, counter, 3, "holds no density weights; leave them out")[..., 2]


def _trajectory(readouts: h5py.Dataset, counter: str | None, least: int, fault: str) -> NDArray[Any]:
    order, head = _layout(readouts, counter)
    if (dimensions := int(head["trajectory_dimensions"])) < least:
        raise FileError(fault)
    paths = _gather(readouts, "traj", order, (int(head["number_of_samples"]), dimensions))[
        ..., _kept(head), :
    ]
    if not np.allclose(paths, paths[0], equal_nan=True):
        raise FileError("has slices on different trajectories; save each slice in a file of its own")
    return np.asarray(paths[0].reshape(order.shape[1], -1, dimensions))


def _layout(readouts: h5py.Dataset, counter: str | None) -> tuple[NDArray[Any], Any]:
    """The imaging readouts' places as (slices, frames, readouts of a frame), and the first one's header."""
    if len(readouts) > _MAX_READOUTS:
        raise FileError(f"has over {_MAX_READOUTS:,} readouts; split it by slice")
    # Reading one field alone makes HDF5 read the others too, and never free them.
    parts = [
        readouts[at : at + _READOUTS_AT_ONCE]["head"].copy()
        for at in range(0, len(readouts), _READOUTS_AT_ONCE)
    ]
    heads = np.concatenate(parts) if parts else np.zeros(0, readouts.dtype["head"])
    places = np.flatnonzero((heads["flags"] & np.uint64(_NOT_IMAGING)) == 0)
    if not len(places):
        raise FileError("holds no imaging readouts; check that it is the right file")
    heads = heads[places]
    for size in _SIZES:
        if np.ptp(heads[size]):
            raise FileError(
                f"has readouts that differ in {size}; keep those of the fingerprinting scan alone"
            )
    slices = np.unique(heads["idx"]["slice"], return_inverse=True)[1]
    frames = np.unique(heads["idx"][counter], return_inverse=True)[1] if counter else np.zeros_like(slices)
    counts = np.unique(slices * (frames.max() + 1) + frames, return_counts=True)[1]
    if np.ptp(counts) or len(counts) != (slices.max() + 1) * (frames.max() + 1):
        groups = f"slice and {counter}" if counter else "slice"
        raise FileError(f"has {counts.min()} to {counts.max()} readouts for each {groups}; give each as many")
    order = places[np.lexsort((frames, slices))].reshape(slices.max() + 1, frames.max() + 1, -1)
    return order if counter else order.transpose(0, 2, 1), heads[0]


def _kept(head: Any) -> slice:
    return slice(int(head["discard_pre"]), max(int(head["number_of_samples"]) - int(head["discard_post"]), 0))


def _gather(readouts: h5py.Dataset, field: str, order: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """A field of the readouts `order`, as (*order.shape, *shape)."""
    reserve((order.size, *shape[:2]))
    values = np.empty((order.size, *shape), np.float32)
    target = dict(zip(order.ravel().tolist(), values, strict=True))
    for at in range(0, len(readouts), _READOUTS_AT_ONCE):
        for place, stored in enumerate(readouts[at : at + _READOUTS_AT_ONCE][field], start=at):
            if place in target:
                if stored.size != target[place].size:
                    raise FileError(
                        f"is damaged: readout {place} is not as long as its header says; save it again"
                    )
                target[place][...] = stored.reshape(shape)
    return values.reshape(*order.shape, *shape)
