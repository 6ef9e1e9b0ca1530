"""The user's regions on a scan's voxels, and the voxels whose fingerprints the report shows."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.mrf.recon.region_shapes import eroded, innermost
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.sections.label_images import regions_in
from spinsmith_workers.sections.placement import GivenMap, Placement

_MOST_FINGERPRINTS = 6
"""Panels of a figure."""
_LATTICE = 5
"""So many voxels along each axis of the middle slice are watched too, so that some lie in the object."""


@dataclass(frozen=True)
class ScanRegions:
    """Each of the `masks` has the scan's `shape`, (slices, rows, columns)."""

    shape: tuple[int, int, int]
    masks: dict[str, BoolArray] = field(default_factory=dict)
    labels: dict[str, int] = field(default_factory=dict)
    """The one value of each mask that has no other. A study may find that to be a label."""
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def middles(self) -> dict[str, tuple[int, int, int]]:
        """The innermost voxel of the first few regions that have any."""
        filled = (name for name, mask in self.masks.items() if mask.any())
        return {name: innermost(self.masks[name]) for name in itertools.islice(filled, _MOST_FINGERPRINTS)}

    def watched(self) -> BoolArray:
        """The voxels whose series the reconstruction keeps."""
        found = np.zeros(self.shape, bool)
        rows, columns = (np.arange(1, _LATTICE + 1) * side // (_LATTICE + 1) for side in self.shape[1:])
        found[len(found) // 2, rows[:, None], columns] = True
        for place in self.middles.values():
            found[place] = True
        return found


def placed_regions(
    spec: DataFields, given: dict[str, GivenMap], placement: Placement, sides_mm: tuple[float, ...] | None
) -> ScanRegions:
    """The regions of the images that are `given` by their names. A voxel's sides are along slices, rows and columns."""
    rows, columns, slices = placement.nominal.shape
    found, depth = ScanRegions((slices, rows, columns)), spec.region_erosion_mm
    if depth and not given:
        raise FieldError("region_erosion_mm", "belongs to regions; add some, or leave it out")
    if depth and sides_mm is None:
        raise FieldError(
            "region_erosion_mm", "needs the size of a voxel, which no file states; add voxel_size_mm"
        )
    images = {name: regions_in(name, spec.regions[name], each.stack) for name, each in given.items()}
    uses, vanished = Counter(region for image in images.values() for region in image.labels), []
    for name, image in images.items():
        found.warnings.extend(image.warnings)
        found.remarks.extend(image.remarks)
        for region, (mask, core) in zip(
            image.labels, placement.masks(given[name], map(image.shares, image.labels), depth), strict=True
        ):
            # Two raters' images may well share their names.
            key = f"{name} {region}" if image.named and uses[region] > 1 else region
            if key in found.masks:
                raise FieldError(
                    f"regions.{name}", f"makes a second region called {key!r}; rename one of them"
                )
            kept = core & eroded(mask, sides_mm, depth) if depth and sides_mm else mask
            vanished += [key] * bool(mask.any() and not kept.any())
            found.masks[key] = np.broadcast_to(kept if kept.any() else False, found.shape)
            if region == name and not image.named and image.labels[region]:
                found.labels[key] = image.labels[region][0]
    if vanished:
        found.remarks.append(
            f"The erosion by {depth:g} mm left nothing of these regions: {', '.join(vanished)}."
        )
    return found
