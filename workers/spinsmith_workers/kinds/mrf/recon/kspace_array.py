"""K-space as a spec's array: from a scanner's raw data, or left in its file if that is large."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.mrf.recon.unread import Samples, Unread
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_workers.formats import array_layout, read_array, read_raw_scan
from spinsmith_workers.formats.large_file import content_of, large_file
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.arrays import Array, bart_header
from spinsmith_workers.framework.spec import FileSource

KSPACE_AXES = "slices", "frames", "coils", "samples"
_USUAL_AXES = {2: KSPACE_AXES[1::2], 3: KSPACE_AXES[1:], 4: KSPACE_AXES}


@dataclass(frozen=True, eq=False)
class RawArray(Array):
    """K-space with all else that its ISMRMRD or Siemens file says; or k-space that is too large to read at once."""

    raw: RawScan | None = None
    unread: Unread | None = None
    """If it has this, its `values` have their shape and nothing else."""


def _shape_alone(shape: tuple[int, ...]) -> NDArray[Any]:
    """Its values take no memory, and are no numbers, so nothing can mistake them for the data."""
    return np.empty(shape, "V0")


def unread_array(source: Any, files: FileSource) -> RawArray | None:
    """The array that `source` names, by its header alone; None if it is small, or needs more than that."""
    if not isinstance(source, dict) or not {"file"} <= set(source) <= {
        "file",
        "key",
        "scale",
        "axes",
        "header",
    }:
        return None
    path, key, scale, names = source["file"], source.get("key"), source.get("scale", 1), source.get("axes")
    if not isinstance(path, str) or not isinstance(key, str | None) or type(scale) not in (int, float):
        return None
    if (file := large_file(files, path)) is None:
        return None
    name, header = path.rpartition("/")[2], bart_header(source, files)
    layout = array_layout(name, file, key, "kspace", header)
    if not (
        layout
        and layout.dtype.kind == "c"
        and math.prod(layout.shape)
        and (axes := _axes(layout.shape, names))
    ):
        return None
    read_whole = partial(read_array, name, file, key, "kspace", converted=True, header=header)
    unread = replace(layout.unread(file, [axes.get(each) for each in KSPACE_AXES], read_whole), scale=scale)
    present = tuple(each for each in KSPACE_AXES if each in axes)
    return RawArray(
        _shape_alone(tuple(layout.shape[axes[each]] for each in present)), source, None, present, None, unread
    )


def _axes(shape: tuple[int, ...], names: Any) -> dict[str, int] | None:
    """The place of each named axis among the stored ones, of which any others have a length of one."""
    names = names.replace(",", " ").split() if isinstance(names, str) else names
    places = list(range(len(shape)))
    if names is None:
        while len(places) > len(KSPACE_AXES) and (spare := [at for at in places if shape[at] == 1]):
            places.remove(spare[0])
        names = _USUAL_AXES.get(len(places), ())
    elif not (isinstance(names, list) and all(each in KSPACE_AXES for each in names)):
        return None
    elif len(places) > len(names):
        places = [at for at in places if shape[at] > 1]
    return dict(zip(names, places, strict=True)) if len(places) == len({*names}) == len(names) > 1 else None


def raw_array(
    source: Any, files: FileSource, frames: tuple[int, ...], readouts: Readouts | None
) -> RawArray | None:
    """The array that `source` names, if that is the k-space of a file of raw data with one of so many `frames`."""
    if not isinstance(source, dict) or not {"file"} <= set(source) <= {"file", "key", "scale"}:
        return None
    path, key, scale = source["file"], source.get("key"), source.get("scale", 1)
    if not isinstance(path, str) or not isinstance(key, str | None) or type(scale) not in (int, float):
        return None
    # These are never HDF5, and are often large enough that a second reading would be felt.
    if path.endswith((".npy", ".npz", ".cfl")):
        return None
    lengths, is_volume = (readouts.lengths, bool(readouts.volume)) if readouts else (None, False)
    raw = read_raw_scan(
        path.rpartition("/")[2], content_of(files, path), key, frames, lengths, is_volume=is_volume
    )
    if raw is None:
        return None
    raw = raw if scale == 1 else raw.scaled(scale)
    if isinstance(raw.kspace, Unread):
        return RawArray(
            _shape_alone(raw.kspace.shape[len(raw.kspace) == 1 :]), source, None, None, raw, raw.kspace
        )
    if not np.isfinite(raw.kspace).all():
        raise ValueError("holds NaN or infinite values; replace them")
    return RawArray(raw.kspace if len(raw.kspace) > 1 else raw.kspace[0], source, None, None, raw)


def four_axes(kspace: Array) -> Samples:
    """A view as (slices, rows, coils, samples)."""
    if isinstance(kspace, RawArray) and kspace.unread:
        return kspace.unread
    present = kspace.axes or _USUAL_AXES[kspace.values.ndim]
    return np.expand_dims(kspace.values, [at for at, name in enumerate(KSPACE_AXES) if name not in present])
