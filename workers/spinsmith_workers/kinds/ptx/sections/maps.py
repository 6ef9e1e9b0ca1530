"""The part of a spec that names its B1 maps: one subject's, several subjects', or a simulated head's."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from spinsmith_kernels.ptx.head_phantom import Head, simulated_head
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section, Spec
from spinsmith_workers.kinds.ptx.sections.b1_region import Images, ReadingRules, Region, read_region
from spinsmith_workers.kinds.ptx.sections.scanner_files import B1Maps
from spinsmith_workers.kinds.ptx.sections.units import PER_VOLT, B1Unit, magnitude_doubt, unit_query
from spinsmith_workers.sections.geometry import Geometry, StatedPlace
from spinsmith_workers.sections.regions import Frame

AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)
RealMap = Annotated[Array, Holds(np.float64, axes=(1, 2, 3), finite=False)]
PowerWeight = Annotated[float, Field(ge=0, lt=1e60)]
VoxelSize = Annotated[
    list[Annotated[float, Field(ge=0.05, le=200)]], Field(min_length=1, max_length=3), AS_LIST
]
Millimetres = Annotated[float, Field(ge=-1000, le=1000)]
Centre = Annotated[list[Millimetres], Field(min_length=3, max_length=3)]
MAX_SUBJECTS = 200


class SimulatedHead(Section):
    """A head in an 8-channel coil at 7 T, with B0 and SAR matrices, for trying things out."""

    size: int = Field(default=48, ge=8, le=128)
    """The number of voxels across the field of view of 220 mm."""
    slices: int = Field(default=1, ge=1, le=64)
    """The number of slices through a slab of 100 mm."""
    subjects: int = Field(default=1, ge=1, le=10)
    """The number of heads, which differ slightly in size and place."""


class Subject(Section):
    """One of the subjects that share a design."""

    name: str | None = Field(default=None, max_length=100)
    """The subject's label in the report. By default the subjects are numbered."""
    b1: B1Maps
    """This subject's complex B1+ maps, with the channels on the last axis, or its `AdjDataUser.mat`."""
    mask: RealMap | None = None
    """The voxels of this subject that count. By default the mask is the one in `AdjDataUser.mat`, or is derived from
    the maps."""
    voxel_size_mm: VoxelSize | None = None
    """This subject's voxel size, if it differs from the spec's."""
    centre_mm: Centre | None = None
    """Where this subject's maps lie, if that differs from the spec's `centre_mm`."""


class MapsSpec(Spec):
    """A spec with B1 maps."""

    uses_b0: ClassVar[bool] = False

    b1: B1Maps | None = None
    """The complex B1+ maps of up to 128 channels, as (x, y, channels) or (x, y, z, channels), or a Siemens
    `AdjDataUser.mat`. A shim also takes (voxels, channels). The field of the weights `w` is `b1 @ w`, with no
    conjugate."""
    b1_unit: B1Unit | None = None
    """The unit of the maps. With `uT/V` or `nT/V`, drives and their limits are in volts. `relative` maps are 1 for
    the nominal field, and maps of no stated unit are taken as relative."""
    mask: RealMap | None = None
    """The voxels that count; it may be soft, or lie on another grid. By default the mask is the one in
    `AdjDataUser.mat`, or is derived from the maps, and may then include the skull."""
    mask_threshold: float | None = Field(default=None, ge=0, lt=1)
    """For a soft mask or one on another grid: a voxel counts if the mask's mean over it is above this share of the
    mask's peak. By default the mask must cover half of the voxel."""
    channel_axis: int | None = Field(default=None, ge=-4, le=3)
    """The axis of the maps that holds the channels, counted from 0; by default, the last. For a single channel that
    has no axis of its own, as MATLAB saves it, give 2 for a slice or 3 for a volume."""
    use_headers: bool = True
    """Whether images are placed by the headers of their files. Set it to false if a header is wrong; arrays are then
    taken as stored, and matched voxel by voxel."""
    trust_maps: bool = False
    """Accepts maps that would be refused because their magnitude does not suit their unit, or because they look like
    raw flip-angle and phase images. It also takes the zeros of a B0 map as 0 Hz, and not as holes."""
    simulated_head: SimulatedHead | None = None
    """A simulated head in an 8-channel coil at 7 T, in place of your own maps. It brings a B0 map and SAR matrices,
    which serve no safety assessment."""

    @cached_property
    def heads(self) -> list[Head]:
        """The simulated subjects, if any."""
        head = self.simulated_head
        return (
            [simulated_head(head.size, head.slices, index) for index in range(head.subjects)] if head else []
        )

    @property
    def axes_used(self) -> int:
        """Along how many axes the result depends on the voxels' positions."""
        return 0

    @property
    def axes_to_read(self) -> int:
        """Along how many axes a stated voxel size must agree with the maps' header."""
        return self.axes_used

    @property
    def needs_place(self) -> bool:
        """Whether the result depends on where the maps lie in the scanner."""
        return False

    def _read_regions(self, subjects: Sequence[Subject] | None) -> list[Region]:
        sources = {"b1": self.b1, "subjects": subjects, "simulated_head": self.simulated_head}
        given = [key for key, source in sources.items() if source is not None]
        if not given:
            raise FieldError("b1", 'is missing; add your maps, or "simulated_head": {} to try things out')
        if len(given) > 1:
            raise FieldError(given[1], f"cannot go with {given[0]}; keep one of them")
        for key in "mask", "b0_hz":
            if self.b1 is None and getattr(self, key, None) is not None:
                raise FieldError(
                    key, f"goes with b1; {'give each subject its own' if subjects else 'remove it'}"
                )
        if self.simulated_head:
            return self._simulated_regions()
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
            if region.unit != regions[0].unit:
                fault = "is missing, and only some subjects' files say that they are in uT/V"
                raise FieldError(
                    "b1_unit", f'{fault}; state it, and give the others a "scale" if they differ'
                )
        return regions

    def _read_region(self, owner: Any, name: str, path: str) -> Region:
        keys = [
            f"{path}{key}" if getattr(owner, key, None) else key for key in ("voxel_size_mm", "centre_mm")
        ]
        size, centre = (
            getattr(owner, key, None) or getattr(self, key, None) for key in ("voxel_size_mm", "centre_mm")
        )
        place = StatedPlace(size, centre, *keys)
        images = Images(name, path, owner.b1, owner.mask, getattr(owner, "b0_hz", None), place)
        rules = ReadingRules(
            self.channel_axis,
            self.b1_unit,
            self.mask_threshold,
            self.use_headers,
            self.trust_maps,
            self.uses_b0,
            self.axes_to_read,
            self.needs_place,
        )
        region = read_region(images, rules)
        queried = region.unit in PER_VOLT and not self.trust_maps
        if queried and (doubt := magnitude_doubt(region.sample(), region.unit)):
            raise unit_query(f"{doubt} ({name})" if name else doubt)
        return region

    def _simulated_regions(self) -> list[Region]:
        for key in "channel_axis", "voxel_size_mm":
            if getattr(self, key, None) is not None:
                raise FieldError(key, "does not apply to a simulated head; remove it")
        if self.b1_unit in PER_VOLT:
            raise FieldError(
                "b1_unit", "does not apply to a simulated head, whose maps are relative; remove it"
            )
        centre, regions = np.array(getattr(self, "centre_mm", None) or [0.0, 0.0, 0.0]) / 1e3, []
        for index, head in enumerate(self.heads):
            keep = np.s_[:, :, 0] if head.mask.shape[2] == 1 else np.s_[:, :, :]
            name, mask = f"Subject {index + 1}" if len(self.heads) > 1 else "", head.mask[keep]
            place = Frame(mask.shape), Geometry.regular(mask.shape, head.voxel_size, centre)
            regions.append(
                Region(name, np.ascontiguousarray(head.b1[keep]), mask, head.b0[keep], "relative", *place)
            )
        return regions
