"""The voxels that one design serves, which may belong to several subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.ptx.mls import circular_mode
from spinsmith_kernels.ptx.selection import VALUES_AT_ONCE, Selection
from spinsmith_workers.framework.report import Table
from spinsmith_workers.kinds.ptx.sections.b1_region import Region
from spinsmith_workers.sections.regions import spread_sample

NEAR_NULL = 0.3
"""Of the mean. The good shims of the measured 7 T slice stay just above it, and those with a hole fall far below."""
_SHORTFALL = 0.8
"""Of the target. With no limit or power weight the mean is `1 - nrmse^2`, so less means that one holds it down."""


@dataclass(frozen=True, eq=False)
class Voxels:
    """Flat indices into each region's grid. Whatever is given by voxel lists one region after another."""

    regions: list[Region]
    indices: list[IntArray]

    @classmethod
    def of(cls, regions: list[Region]) -> "Voxels":
        """All voxels of the masks."""
        return cls(regions, [np.flatnonzero(region.mask) for region in regions])

    def __len__(self) -> int:
        return sum(map(len, self.indices))

    def sample(self, count: int) -> "Voxels":
        """About `count` of them at most, spread evenly."""
        shares = [-(-count * len(indices) // len(self)) for indices in self.indices]
        return Voxels(self.regions, list(map(spread_sample, self.indices, shares)))

    def by_slice(self, axis: int | None) -> "Parts":
        """Those of each slice across an axis, leaving out empty slices. With no axis, all are one part."""
        if axis is None:
            return {0: self}
        pairs = [
            (indices, np.unravel_index(indices, region.mask.shape)[axis])
            for region, indices in zip(self.regions, self.indices, strict=True)
        ]
        filled = np.unique(np.concatenate([levels for _, levels in pairs]))
        return {
            int(at): Voxels(self.regions, [indices[levels == at] for indices, levels in pairs])
            for at in filled
        }

    def without(self, subject: int) -> "Voxels":
        """Those of the other subjects."""
        return Voxels(self.regions, [at[: 0 if n == subject else None] for n, at in enumerate(self.indices)])

    def only(self, subject: int) -> "Voxels":
        """Those of one subject."""
        return Voxels(self.regions, [at[: None if n == subject else 0] for n, at in enumerate(self.indices)])

    def gathered(self, parts: "Parts", values: list[FloatArray]) -> FloatArray:
        """Values whose last axis lists the voxels of each part, joined in the order of these voxels."""
        firsts = np.cumsum([0, *(region.mask.size for region in self.regions[:-1])])
        places = [
            at + first for part in parts.values() for at, first in zip(part.indices, firsts, strict=True)
        ]
        return np.asarray(
            np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(places), kind="stable")]
        )

    def b0(self) -> FloatArray:
        """The offset from resonance in hertz."""
        pairs = zip(self.regions, self.indices, strict=True)
        return np.concatenate([np.zeros(len(at)) if r.b0 is None else r.b0.ravel()[at] for r, at in pairs])

    def b1(self) -> ComplexArray:
        """(voxels, channels)."""
        rows = list(map(Region.rows, self.regions, self.indices))
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

    def matrix(self) -> ComplexArray | Selection:
        """As `b1`, but with no copy of large maps."""
        if len(self) * self.regions[0].channels <= VALUES_AT_ONCE:
            return self.b1()
        return Selection([region.b1.reshape(-1, region.channels) for region in self.regions], self.indices)

    def circular_mode(self) -> ComplexArray:
        """Unit weights that add in phase at the centroid."""
        pairs = zip(self.regions, self.indices, strict=True)
        return circular_mode(np.array([region.centre(indices) for region, indices in pairs if len(indices)]))

    def split(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Values by voxel, for each region."""
        return np.split(values, np.cumsum([len(indices) for indices in self.indices[:-1]], dtype=int))

    def images(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Values for all voxels of the masks, on each region's grid."""
        return list(map(Region.image, self.regions, self.split(values)))

    def named_maps(self, maps: dict[str, FloatArray]) -> dict[str, NDArray[Any]]:
        """The arrays of `fields.npz`. With several subjects, each name ends in the subject's number."""
        images = {"mask": [region.mask for region in self.regions]}
        images |= {key: self.images(values.astype(np.float32)) for key, values in maps.items()}
        return {
            f"{key}_{index + 1}" if len(self.regions) > 1 else key: image
            for key, by_subject in images.items()
            for index, image in enumerate(by_subject)
        }

    def field_warnings(self, field: FloatArray, what: str, designed: bool = True) -> list[str]:
        """Near nulls, and a mean that falls short. `field` is a share of the target."""
        warnings = []
        mend = "Try a lower power_weight or looser limits, or check" if designed else "Check"
        for region, indices, part in zip(self.regions, self.indices, self.split(field), strict=True):
            if weak := np.sum(part < NEAR_NULL * part.mean()):
                place = [int(index) for index in np.unravel_index(indices[part.argmin()], region.mask.shape)]
                warning = (
                    f"There is a near null: the {what} is below {NEAR_NULL:.0%} of its mean in {weak} of "
                    f"{len(part)} voxels, and falls to {part.min() / part.mean():.1%} at {place}. {mend} the "
                    "mask there."
                )
                warnings.append(f"{region.name}: {warning}" if region.name else warning)
        if field.mean() < _SHORTFALL:
            suspects = "power_weight and the limits suit" if designed else "the drive suits"
            warnings.append(
                f"The mean {what} is only {field.mean():.1%} of the target. Check that {suspects} the unit of "
                "the maps."
            )
        elif field.mean() > 1 / _SHORTFALL:
            warnings.append(
                f"The mean {what} is {field.mean():.3g} times the target. Check that the drive suits the unit of "
                "the maps."
            )
        return warnings

    def by_subject(self, field: FloatArray) -> list[dict[str, Any]]:
        """Each subject's uniformity, if there are several."""
        parts = zip(self.regions, self.split(field), strict=True)
        return [{"name": region.name} | uniformity(part) for region, part in parts if len(self.regions) > 1]


Parts = dict[int, Voxels]
"""The voxels that each drive serves, by the index of its slice."""


def nearest_parts(parts: Parts, count: int) -> IntArray:
    """For each of `count` slices, which of the parts serves it: its own, or for an empty slice the nearest."""
    return np.asarray(np.abs(np.arange(count)[:, None] - np.array(list(parts))).argmin(axis=1))


def uniformity(field: FloatArray) -> dict[str, Any]:
    """The figures of merit of a field that is given as a share of its target."""
    mean = float(field.mean()) or np.nan
    return {
        "nrmse": float(np.sqrt(np.mean((field - 1) ** 2))),
        "cov": float(field.std()) / mean,
        "min_over_mean": float(field.min()) / mean,
        "voxels": len(field),
    }


def record_tables(title: str, records: list[dict[str, Any]]) -> list[Table]:
    """A table with a row for each record, if there are any."""
    return [Table(title, list(records[0]), [list(record.values()) for record in records])] if records else []
