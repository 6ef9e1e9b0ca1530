"""The part of a spec that names its B1 maps: one subject's, several subjects', or a simulated head's."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from spinsmith_kernels.ptx.head_phantom import Head, simulated_head
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section, Spec
from spinsmith_workers.kinds.ptx.sections.limits import Budget, DriveLimitsSpec, read_budget
from spinsmith_workers.kinds.ptx.sections.regions import Region, read_region

B1Maps = Annotated[Array, Holds(np.complex128, axes=(2, 3, 4), finite=False)]
RealMap = Annotated[Array, Holds(np.float64, axes=(1, 2, 3), finite=False)]
PowerWeight = Annotated[float, Field(ge=0, lt=1e60)]
MAX_SUBJECTS = 200


class SimulatedHead(Section):
    """A head in an 8-channel coil at 7 T, with B0 and SAR matrices, for trying things out."""

    size: int = Field(default=48, ge=8, le=128)
    """Voxels across the field of view of 220 mm."""
    slices: int = Field(default=1, ge=1, le=64)
    """Slices through a slab of 100 mm."""
    subjects: int = Field(default=1, ge=1, le=10)
    """Heads of slightly different size and place."""


class Subject(Section):
    """One of the subjects that share a design."""

    name: str | None = Field(default=None, max_length=100)
    """Its label in the report."""
    b1: B1Maps
    """Complex transmit maps, with the channel axis last."""
    mask: RealMap | None = None
    """Positive where the design counts. By default it is derived from the maps."""


class MapsSpec(Spec):
    """A spec with B1 maps."""

    b1: B1Maps | None = None
    """Complex transmit maps of a slice or a volume, with the channel axis last."""
    mask: RealMap | None = None
    """Positive where the design counts. By default it is derived from the maps."""
    channel_axis: int | None = Field(default=None, ge=-4, le=3)
    """The maps' axis of channels, counted from 0, if it is not the last."""
    simulated_head: SimulatedHead | None = None
    """Simulated maps in place of your own."""

    @cached_property
    def heads(self) -> list[Head]:
        """The simulated subjects, if any."""
        head = self.simulated_head
        return (
            [simulated_head(head.size, head.slices, index) for index in range(head.subjects)] if head else []
        )

    def _read_regions(self, subjects: Sequence[Subject] | None) -> list[Region]:
        sources = {"b1": self.b1, "subjects": subjects, "simulated_head": self.simulated_head}
        given = [key for key, source in sources.items() if source is not None]
        if not given:
            raise FieldError("b1", 'is missing; add your maps, or "simulated_head": {} to try things out')
        if len(given) > 1:
            raise FieldError(given[1], f"cannot go with {given[0]}; keep one of them")
        for key in "mask", "b0_hz":
            if self.b1 is None and _values(self, key) is not None:
                raise FieldError(
                    key, f"goes with b1; {'give each subject its own' if subjects else 'remove it'}"
                )
        if self.simulated_head:
            if self.channel_axis is not None:
                raise FieldError("channel_axis", "does not apply to a simulated head; remove it")
            return [_simulated_region(head, index, len(self.heads)) for index, head in enumerate(self.heads)]
        if subjects is None:
            return [self._read_region(self, "", "")]
        regions = [
            self._read_region(subject, subject.name or f"Subject {index + 1}", f"subjects.{index}.")
            for index, subject in enumerate(subjects)
        ]
        for index, region in enumerate(regions):
            if region.channels != regions[0].channels:
                fault = f"has {region.channels} channels but the first subject {regions[0].channels}"
                raise FieldError(f"subjects.{index}.b1", f"{fault}; give maps of one coil")
        return regions

    def _read_region(self, owner: Section, name: str, path: str) -> Region:
        b1, mask, b0 = (_values(owner, key) for key in ("b1", "mask", "b0_hz"))
        return read_region(name, path, b1, mask, b0, self.channel_axis)


class DriveSpec(MapsSpec):
    """A spec for a drive that serves one or several subjects, within limits."""

    subjects: Sequence[Subject] | None = Field(default=None, min_length=1, max_length=MAX_SUBJECTS)
    """Several subjects in place of `b1` and `mask`, for one universal design."""
    limits: DriveLimitsSpec = Field(default_factory=DriveLimitsSpec)
    """Hard limits on a shim's weights, or on a pulse's `rf_ut`."""

    @cached_property
    def regions(self) -> list[Region]:
        return self._read_regions(self.subjects)

    @cached_property
    def budget(self) -> Budget:
        return read_budget(self.limits, self.regions[0].channels, self.heads)


def _values(owner: Section, key: str) -> Any:
    array = getattr(owner, key, None)
    return None if array is None else array.values


def _simulated_region(head: Head, index: int, count: int) -> Region:
    keep = np.s_[:, :, 0] if head.mask.shape[2] == 1 else np.s_[:, :, :]
    name = f"Subject {index + 1}" if count > 1 else ""
    return Region(name, np.ascontiguousarray(head.b1[keep]), head.mask[keep], head.b0[keep])
