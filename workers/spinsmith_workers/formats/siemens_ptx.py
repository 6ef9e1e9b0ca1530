"""The MAT files that a Siemens pTx system writes for its users.

They have no public specification. The layouts are those that public programs read, so whatever does not fit
them is refused.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats import read_catalog

Reals = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What `AdjDataUser.mat` says about its B1 maps, which are in uT/V under the name `key`."""

    key: str
    pixels: tuple[int, int]
    mask: Reals | None
    b0_hz: Reals | None
    positions_mm: list[Reals] | None
    """Of the rows, the columns and the slices, each along its own axis."""

    def unfolded(self, maps: NDArray[Any]) -> NDArray[Any]:
        """The maps as (m, n, slices, channels), from (pixels in column-major order, channels[, slices])."""
        return maps.reshape(*self.pixels, maps.shape[1], -1, order="F").swapaxes(2, 3)


@dataclass(frozen=True, eq=False)
class MatrixTypes:
    """What `SarDataUser.mat` says about the matrices under the name `key`, whose index is last."""

    key: str
    types: NDArray[np.int64]
    limits: dict[int, float]


@dataclass(frozen=True, eq=False)
class System:
    """`SysDataUser.mat`: the coil's default mode, and single numbers by their names in the file."""

    default_mode: NDArray[np.complex128] | None
    numbers: dict[str, float]


class _Variables:
    """A file's arrays by the last part of their names, since they may or may not be fields of a struct."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name = name
        self._found: dict[str, list[tuple[str, Callable[[], NDArray[Any]]]]] = {}
        for key, read in read_catalog(name, data).items():
            self._found.setdefault(key.rpartition(".")[2], []).append((key, read))

    def __contains__(self, field: str) -> bool:
        return len(self._found.get(field, [])) == 1

    def key(self, field: str) -> str:
        return self._found[field][0][0]

    def get(self, field: str) -> NDArray[Any] | None:
        values = self._found[field][0][1]() if field in self else None
        return values if values is not None and values.size else None

    def reals(self, field: str) -> Reals | None:
        values = self.get(field)
        if values is not None and np.any(np.imag(values)):
            raise self.fault(f"has complex numbers in {field}")
        return None if values is None else np.asarray(values.real, float)

    def whole_numbers(self, field: str) -> NDArray[np.int64]:
        values = self.reals(field)
        if values is None or not np.all((values == np.round(values)) & (np.abs(values) < 1e9)):
            raise self.fault(f"has no whole numbers in {field}")
        return values.astype(np.int64).ravel()

    def fault(self, text: str) -> ValueError:
        return ValueError(f"{self.name} {text}; copy it from the scanner again, or save plain arrays")


def read_adjustment(name: str, data: bytes) -> Adjustment | None:
    """The description of the maps, or None for another kind of file."""
    file = _Variables(name, data)
    if not all(field in file for field in ("S", "image_m", "image_n")):
        return None
    pixels = int(file.whole_numbers("image_m")[0]), int(file.whole_numbers("image_n")[0])
    positions = [values.ravel() for axis in "mns" if (values := file.reals(f"values_{axis}")) is not None]
    known = positions if len(positions) == 3 else None
    return Adjustment(file.key("S"), pixels, file.reals("W"), file.reals("B0"), known)


def read_matrix_types(name: str, data: bytes) -> MatrixTypes | None:
    """The type of each matrix and the limit of each type, or None for another kind of file."""
    file = _Variables(name, data)
    if "ZZ" not in file or "ZZtype" not in file:
        return None
    limits: dict[int, float] = {}
    if (values := file.reals("VOPTypeLimit")) is not None:
        types = file.whole_numbers("VOPTypeLimitID")
        if len(types) != values.size:
            raise file.fault(f"has {values.size} limits for the {len(types)} types of VOPTypeLimitID")
        for kind, limit in zip(types.tolist(), values.ravel().tolist(), strict=True):
            if 0 < limit < np.inf:
                limits[kind] = min(limit, limits.get(kind, np.inf))
    return MatrixTypes(file.key("ZZ"), file.whole_numbers("ZZtype"), limits)


def read_system(name: str, data: bytes) -> System:
    """The default mode and the hardware's limits, as far as the file has them."""
    file = _Variables(name, data)
    numbers = {
        field: float(values.min())
        for field in ("UCoilLimit", "gmax", "smax", "bmain")
        if (values := file.reals(field)) is not None
    }
    mode = file.get("txScaleFactor")
    if mode is None and not numbers:
        raise ValueError(f"{name} has none of txScaleFactor, UCoilLimit, gmax, smax; give SysDataUser.mat")
    return System(None if mode is None else np.asarray(mode, complex).ravel(), numbers)
