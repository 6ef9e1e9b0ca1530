"""Signals between a few simulated ones. They are smooth in a tissue's coordinates, so polynomials join them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import Float32Array
from spinsmith_kernels.base.chebyshev import interpolation_weights
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.tissues import QUANTITIES, TIMES, Ranges, Tissues

_LEAST_NODES = 4
_NEARLY_REAL = 2e-3
"""Signals whose imaginary part is a smaller share than this are taken as real, which halves the work on them."""
_TISSUES_AT_ONCE = 4096
_ROUGH_SHARE = 0.65
"""Of the nodes along each axis. They hold the bound pool's change to about 1e-3 of a soft tissue's signal."""


def tabulate(
    model: SignalModel, ranges: Ranges, *, keep_phase: bool = False, rough: SignalModel | None = None
) -> SignalModel:
    """A stand-in for a model that is fast for many tissues within these ranges.

    Unless it is to `keep_phase`, signals that all share one phase lose it, and become real. A bound pool changes
    signals by a tenth or so. If there is a `rough` model, that change is taken from it, and at fewer nodes.
    """
    ranges = {name: ranges[name] for name in sorted(ranges, key=TIMES.__contains__)}
    rough = rough if any(ranges.get("bound_fraction", ())) else None
    plain = ranges | {"bound_fraction": (0.0, 0.0)} if rough else ranges
    nodes = _nodes(plain, 1.0)
    values = model.signals(nodes.reshape(-1))
    turn = np.exp(-0.5j * np.angle(np.sum(values**2))).astype(np.complex64)
    is_real = not keep_phase and np.linalg.norm((values * turn).imag) <= _NEARLY_REAL * np.linalg.norm(values)

    def table(rows: NDArray[Any], at: Tissues, ends: Ranges) -> SignalTable:
        return SignalTable(
            (np.ascontiguousarray((rows * turn).real) if is_real else rows).reshape(*at.shape, -1), ends
        )

    if rough is None:
        return table(values, nodes, plain)
    few = _nodes(ranges, _ROUGH_SHARE)
    pooled = few.reshape(-1)
    unpooled, which = pooled.changed(bound_fraction=0.0).distinct()
    change = rough.signals(pooled) - rough.signals(unpooled)[which]
    change /= pooled.bound_fraction[:, None].astype(np.float32)
    return _PooledTable(table(values, nodes, plain), table(change, few, ranges))


def _nodes(ranges: Ranges, share: float) -> Tissues:
    """A grid with this share of the Chebyshev nodes that each range needs."""
    axes = []
    for name, ends in ranges.items():
        quantity = QUANTITIES[name]
        low, high = quantity.coordinate(ends)
        count = _LEAST_NODES + math.ceil(quantity.nodes_per_unit * (high - low)) if high > low else 1
        places = chebyshev.chebpts1(max(round(share * count), 1))
        axes.append(quantity.value(low + (high - low) * (1 + places) / 2))
    return Tissues(**dict(zip(ranges, np.meshgrid(*axes, indexing="ij"), strict=True)))


@dataclass(frozen=True, eq=False)
class SignalTable(SignalModel):
    """Signals at the Chebyshev nodes of `ranges`, which end with the two times. Beyond them it has their edge's."""

    values: NDArray[Any]
    ranges: Ranges

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        *others, first, second = self.ranges
        tissues, (long, short, frames) = tissues.clipped(self.ranges), self.values.shape[-3:]
        found = np.empty((len(tissues), frames), self.values.dtype)
        values = self.values.view(np.float32).reshape(*self.values.shape[:-3], long * short, -1)
        # Tissues that differ in their times alone share one plane of the table.
        planes, which = tissues.changed(t1=1.0, t2=1.0).distinct()
        shares = [self._shares(name, planes) for name in others]
        groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        for index, group in enumerate(groups[: len(planes)]):
            plane = values
            for each in shares:
                plane = np.tensordot(each[index], plane, 1)
            for chosen in np.split(group, range(_TISSUES_AT_ONCE, len(group), _TISSUES_AT_ONCE)):
                own = tissues[chosen]
                both = self._shares(first, own)[:, :, None] * self._shares(second, own)[:, None]
                found[chosen] = (both.reshape(len(chosen), -1) @ plane).view(found.dtype)
        return found

    def _shares(self, name: str, tissues: Tissues) -> Float32Array:
        """What each node of one axis adds to each tissue, as (tissues, nodes)."""
        quantity, count = QUANTITIES[name], self.values.shape[list(self.ranges).index(name)]
        low, high = quantity.coordinate(self.ranges[name])
        scaled = 2 * (quantity.coordinate(tissues.values[name]) - low) / (high - low or 1) - 1
        return interpolation_weights(np.ascontiguousarray(scaled), count).astype(np.float32)


@dataclass(frozen=True, eq=False)
class _PooledTable(SignalModel):
    """Signals with no bound pool, and the `change` that one makes over its fraction."""

    plain: SignalTable
    change: SignalTable

    def signals(self, tissues: Tissues) -> NDArray[Any]:
        if not tissues.bound_fraction.any():
            return self.plain.signals(tissues)
        unpooled, which = tissues.changed(bound_fraction=0.0).distinct()
        found = self.change.signals(tissues) * tissues.bound_fraction[:, None].astype(np.float32)
        return np.asarray(found + self.plain.signals(unpooled)[which])
