"""Tissues by the names of their quantities, and the part of those that a scan leaves unknown."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spinsmith_kernels.base.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Quantity:
    """How signals depend on one of a tissue's quantities. Its *coordinate* is itself, or its logarithm."""

    usual: float
    """Its value where none is given. The two times have none."""
    logarithmic: bool
    difference: float
    """In the coordinate. Central differences over it are right to 0.1%, and far above single precision's rounding."""
    table_step: float = 0.0
    """In the coordinate. Cubics through such steps hold a fingerprint to about 1e-4, and one of long T2 between two
    B1s to 1e-3. It is zero if signals change too fast for any table."""
    nodes_per_unit: float = 0.0
    """Of the coordinate. So many Chebyshev nodes hold a signal to 1e-3."""

    def coordinate(self, values: ArrayLike) -> FloatArray:
        """The coordinates of some values."""
        return np.log(np.asarray(values, float)) if self.logarithmic else np.asarray(values, float)

    def value(self, coordinates: FloatArray) -> FloatArray:
        """The inverse of `coordinate`."""
        return np.exp(coordinates) if self.logarithmic else coordinates


QUANTITIES = {
    "t1": Quantity(math.nan, True, 0.03, 0.15, 2.2),
    "t2": Quantity(math.nan, True, 0.03, 0.15, 2.4),
    "b1": Quantity(1.0, False, 0.03, 0.05, 7.0),
    "off_resonance": Quantity(0.0, False, 0.01),
    "bound_fraction": Quantity(0.0, False, 0.01, 0.125, 0.0),
    "exchange_rate": Quantity(27.0, True, 0.03, 0.3, 1.0),
    "bound_t1": Quantity(0.73, True, 0.03, 0.3, 1.0),
    "lineshape": Quantity(14.2e-6, True, 0.03, 0.3, 1.0),
    "slab_profile": Quantity(1.0, False, 0.03, 0.1, 3.0),
}
TIMES = "t1", "t2"
POOL_CONSTANTS = "exchange_rate", "bound_t1", "lineshape"
"""No scan of a few seconds can fit them. Their usual values lie amid those that are published for brain at 3 T."""
MAX_BOUND_FRACTION = 0.4
"""White matter, which has the most of the soft tissues, has up to a quarter."""
TYPICAL_BOUND_FRACTION = 0.1
"""Between white matter's and that of grey matter, muscle and liver."""
MAX_B1 = 3.0
"""The greatest factor on the RF that the signal models cover."""
Ranges = dict[str, tuple[float, float]]
"""The least and the greatest value of some quantities."""
_STENCIL = 4
"""The nodes of a cubic."""
_SPANNING_VALUES = 48
"""Of each time, where only its range is given. Faint voxels, which alone use them, cannot tell closer ones apart."""


class Tissues:
    """Arrays of one shape, which are broadcast from what is given.

    `t1` and `t2` are in seconds, `b1` is the factor on all RF, and `off_resonance` is in hertz. Everywhere in the
    kernels, a tissue that is f hertz off resonance turns the recorded signal by `exp(-2 pi i f t)`.

    `bound_fraction` is the bound pool's share of all protons, and `bound_t1` its own T1. The free pool's Mz passes to
    it at `exchange_rate` times that share. `lineshape` is its absorption on resonance, in seconds.

    In a volume, `slab_profile` is a further factor on the flips of the pulses that select its slab. It leaves their
    energy as it is, since the bound pool absorbs that everywhere.
    """

    def __init__(self, t1: ArrayLike, t2: ArrayLike, **others: ArrayLike) -> None:
        if unknown := others.keys() - QUANTITIES.keys():
            raise TypeError(f"a tissue has no {min(unknown)}; its quantities are {', '.join(QUANTITIES)}")
        given = {name: each.usual for name, each in QUANTITIES.items()} | {"t1": t1, "t2": t2} | others
        arrays = np.broadcast_arrays(*(np.asarray(values, float) for values in given.values()))
        self.values: dict[str, FloatArray] = dict(zip(given, arrays, strict=True))
        self.shape = arrays[0].shape

    def __getattr__(self, name: str) -> FloatArray:
        if name not in QUANTITIES:
            raise AttributeError(name)
        return self.values[name]

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> "Tissues":
        return Tissues(**{name: values[index] for name, values in self.values.items()})

    def changed(self, **values: ArrayLike) -> "Tissues":
        """These tissues, with other values of some quantities."""
        return Tissues(**(self.values | values))

    def reshape(self, *shape: int) -> "Tissues":
        """As for an array."""
        return Tissues(**{name: values.reshape(shape) for name, values in self.values.items()})

    def clipped(self, ranges: Ranges) -> "Tissues":
        """The nearest tissues within these ranges."""
        return self.changed(**{name: np.clip(self.values[name], *ends) for name, ends in ranges.items()})

    def distinct(self) -> tuple["Tissues", IntArray]:
        """Of a flat list: each tissue once, and the place of each among those."""
        which = np.zeros(len(self), np.int64)
        for values in self.values.values():
            if len(self) > 1 and values is not self.t1 and not np.ptp(values):
                continue
            levels, level = np.unique(values, return_inverse=True)
            _, first, which = np.unique(which * len(levels) + level, return_index=True, return_inverse=True)
        return self[first], which


@dataclass(frozen=True)
class Grid:
    """Ascending T1 and T2 values in seconds. Every pair of them with T2 <= T1 is an atom."""

    t1: FloatArray
    t2: FloatArray

    def pairs(self) -> tuple[FloatArray, FloatArray]:
        """T1 and T2 of each atom, in order of T2."""
        t1, t2 = np.meshgrid(self.t1, self.t2)
        return t1[t2 <= t1], t2[t2 <= t1]

    @property
    def size(self) -> int:
        """The number of atoms."""
        return int(np.searchsorted(self.t2, self.t1, side="right").sum())


def usual_grid() -> Grid:
    """The dictionary of Jordan et al. 2021, which has 15,967 atoms."""
    t2_ms = np.r_[2:71, 72:101:2, 110:201:10, 250:501:50, 600:2001:100]
    return Grid(np.arange(20, 3001, 20) / 1000, t2_ms / 1000)


@dataclass(frozen=True, eq=False)
class TissueSpace:
    """The values that each quantity may take, in order. One with several is unknown; one that is left out is usual.

    A continuous match uses only the ends of each axis. The *atoms* of a dictionary are all combinations with
    T2 <= T1. They run through the pairs of times first, and then through the other axes from the last to the first.
    """

    axes: dict[str, FloatArray]

    @classmethod
    def spanning(
        cls, t1: tuple[float, float], t2: tuple[float, float], **others: tuple[float, float]
    ) -> Self:
        """The space of these ranges."""
        ends = {"t1": (max(t1[0], t2[0]), t1[1]), "t2": (t2[0], min(t1[1], t2[1]))}
        times = {name: np.unique(np.geomspace(*each, _SPANNING_VALUES)) for name, each in ends.items()}
        return cls(times | {name: np.unique(each) for name, each in others.items()})

    def with_axes(self, **axes: ArrayLike) -> "TissueSpace":
        """The space with other values of some quantities."""
        given = self.axes | {name: np.asarray(values, float) for name, values in axes.items()}
        return TissueSpace({name: given[name] for name in QUANTITIES if name in given})

    @cached_property
    def grid(self) -> Grid:
        """The two times."""
        return Grid(self.axes["t1"], self.axes["t2"])

    @property
    def trimmed(self) -> "TissueSpace":
        """Without the times that no atom has."""
        t1, t2 = self.grid.t1, self.grid.t2
        return self.with_axes(t1=t1[t1 >= t2[0]], t2=t2[t2 <= t1[-1]])

    @property
    def unknowns(self) -> list[str]:
        """The quantities that have a range."""
        return [name for name, values in self.axes.items() if len(values) > 1]

    @property
    def ranges(self) -> Ranges:
        """Of the quantities that a table can follow."""
        smooth = (name for name in self.axes if QUANTITIES[name].table_step)
        return {name: (float(self.axes[name].min()), float(self.axes[name].max())) for name in smooth}

    @property
    def is_smooth(self) -> bool:
        """Whether a table can stand in for the atoms."""
        return all(
            name in self.ranges or np.all(axis == QUANTITIES[name].usual) for name, axis in self.axes.items()
        )

    @property
    def size(self) -> int:
        """The number of atoms."""
        return math.prod(self._shape)

    def nodes(self) -> Tissues:
        """The tissues of a table at even steps, with an axis for each of `ranges`."""
        axes = {}
        for name, ends in self.trimmed.ranges.items():
            quantity = QUANTITIES[name]
            low, high = quantity.coordinate(ends)
            count = max(_STENCIL, 1 + math.ceil((high - low) / quantity.table_step)) if high > low else 1
            axes[name] = quantity.value(np.linspace(low, high, count))
        return Tissues(**dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)))

    def atoms(self, numbers: IntArray) -> Tissues:
        """The tissues of the atoms with these numbers."""
        others = {name: self.axes[name][self.places(name, numbers)] for name in self._others}
        return Tissues(*self._pairs[:, numbers % self.grid.size], **others)

    def places(self, name: str, numbers: IntArray) -> IntArray:
        """Where atoms lie on an axis that is no time."""
        return np.unravel_index(numbers, self._shape)[self._others.index(name)]

    def nearest(self, name: str, values: FloatArray) -> IntArray:
        """The places on an ascending axis that are nearest to some values."""
        return np.searchsorted((self.axes[name][1:] + self.axes[name][:-1]) / 2, values)

    def neighbours(self, atoms: IntArray, steps: IntArray) -> IntArray:
        """The atoms `steps` away in T2 and in T1, as (atoms, steps squared); -1 where there is none."""
        pair = atoms % self.grid.size
        rows, columns = (index[pair][:, None] + steps for index in np.nonzero(self._numbers >= 0))
        found = self._numbers.take(rows[:, :, None] * len(self.grid.t1) + columns[:, None, :], mode="clip")
        inside = [(at >= 0) & (at < n) for at, n in zip((rows, columns), self._numbers.shape, strict=True)]
        exists = inside[0][:, :, None] & inside[1][:, None, :] & (found >= 0)
        return np.where(exists, found + (atoms - pair)[:, None, None], -1).reshape(len(atoms), -1)

    @property
    def _others(self) -> list[str]:
        return [name for name in self.axes if name not in TIMES]

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*(len(self.axes[name]) for name in self._others), self.grid.size)

    @cached_property
    def _pairs(self) -> FloatArray:
        return np.array(self.grid.pairs())

    @cached_property
    def _numbers(self) -> IntArray:
        """The place among the pairs of each T2 and T1, or -1."""
        exists = self.grid.t2[:, None] <= self.grid.t1
        return np.where(exists, np.cumsum(exists).reshape(exists.shape) - 1, -1)
