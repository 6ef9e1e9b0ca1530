"""What the specs of shims and of pulses share: subjects, slices, limits and the scanner."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.b1_region import Region
from spinsmith_workers.kinds.ptx.sections.budget import Budget
from spinsmith_workers.kinds.ptx.sections.conventions import Conventions
from spinsmith_workers.kinds.ptx.sections.limits import DriveLimitsSpec, read_budget
from spinsmith_workers.kinds.ptx.sections.maps import MAX_SUBJECTS, Centre, MapsSpec, Subject, VoxelSize
from spinsmith_workers.kinds.ptx.sections.scanner_files import SystemFile
from spinsmith_workers.kinds.ptx.sections.units import PER_VOLT, magnitude_doubt, may_be_per_volt, unit_query
from spinsmith_workers.kinds.ptx.sections.voxels import Parts, Voxels
from spinsmith_workers.sections.scanner import Scanner, following_scanner

MOST_LEFT_OUT = 32
"""Each subject that is left out costs a whole design. Among more than these, one changes a design little."""


class DriveSpec(MapsSpec):
    """A spec for a drive that serves one or several subjects, within limits."""

    subjects: Sequence[Subject] | None = Field(default=None, min_length=1, max_length=MAX_SUBJECTS)
    """The maps of several subjects, in place of `b1` and `mask`, for one universal shim. Their grids may differ, and
    every voxel counts alike."""
    voxel_size_mm: VoxelSize | None = None
    """The voxel size of maps that have no header: one number, or one for each axis. Spokes, kT-points and free pulses
    need it."""
    centre_mm: Centre | None = None
    """For maps that have no header: how far the voxel at index `size // 2` lies from the isocentre, along each axis
    of the grid. By default it lies at the isocentre."""
    limits: DriveLimitsSpec = Field(default_factory=DriveLimitsSpec)
    """Hard limits on amplitude, power and SAR; by default there are none. They are for a drive in volts if the maps
    are per volt."""
    system_file: SystemFile | None = None
    """A Siemens `SysDataUser.mat`. It gives the coil's default mode and highest voltage, and the gradient limits and
    field strength that `scanner` leaves out."""
    default_mode: Annotated[Array, Holds(np.complex128, axes=(1,))] | None = None
    """The weights that the coil plays when it is not shimmed. With them, the report compares the result with that
    mode as well as with the circularly polarised one."""
    scanner: Scanner = Scanner()
    """The scanner's gradient limits and field strength, and its conventions for channels, phases and axes."""

    @cached_property
    def regions(self) -> list[Region]:
        return self._read_regions(self.subjects)

    @property
    def in_volts(self) -> bool:
        return self.regions[0].unit in PER_VOLT

    @property
    def across(self) -> int | None:
        """The axis whose slices each have their own drive, if any."""
        return None

    @cached_property
    def parts(self) -> Parts:
        """The voxels of each drive."""
        return Voxels.of(self.regions).by_slice(self.across)

    @cached_property
    def budget(self) -> Budget:
        budget = read_budget(self.limits, self.regions[0].channels, self.heads, self.in_volts)
        if self.system_file is None:
            return budget
        if self.regions[0].unit is None:
            fault = "is missing, and the coil's limit in system_file is in volts"
            raise FieldError("b1_unit", f"{fault}; state whether the maps are in uT/V or nT/V, or relative")
        if self.in_volts and (volts := self.system_file.coil_limit_v()):
            return replace(budget, amplitude=np.minimum(budget.amplitude, volts))
        if self.limits.channel_amplitude:
            return budget
        why = (
            "has no UCoilLimit that looks like volts"
            if self.in_volts
            else "is in volts, and the maps are not"
        )
        warning = f"system_file {why}, so it limits no amplitude. Set limits.channel_amplitude."
        return replace(budget, warnings=[*budget.warnings, warning])

    @cached_property
    def coil_mode(self) -> ComplexArray | None:
        """The coil's default mode, if it is known."""
        key = "default_mode" if self.default_mode else "system_file"
        in_file = self.system_file.default_mode if self.system_file else None
        mode = self.default_mode.values if self.default_mode else in_file
        if mode is None:
            return None
        channels = self.regions[0].channels
        if len(mode) != channels or not 0 < np.abs(mode).max() < np.inf:
            fault = f"has a mode of {len(mode)} weights that peak at {np.abs(mode).max():.3g}"
            raise FieldError(key, f"{fault}; give that of the maps' coil, which has {channels} channels")
        return np.asarray(mode / np.abs(mode).max())

    @cached_property
    def conventions(self) -> Conventions:
        return Conventions.of(self.scanner, self.regions[0].channels)

    @property
    def slice_count(self) -> int:
        """How many drives are written: one, or one for each slice, even an empty one."""
        return 1 if self.across is None else self.regions[0].mask.shape[self.across]

    def slice_positions(self, axis: int) -> FloatArray:
        """In metres, of the first subject: each slice's if each has a drive, else that of the mask's middle."""
        region = self.regions[0]
        along = region.geometry.along(axis)
        if self.across is not None:
            return along
        if axis >= region.mask.ndim or not np.isfinite(along).all():
            return region.geometry.centre[[axis]]
        filled = along[np.nonzero(region.mask)[axis]]
        return np.array([(filled.min() + filled.max()) / 2])

    def folds_of(self, wanted: bool | None) -> list[Parts]:
        """For each subject, the voxels of each drive without it; none if subjects are not to be left out."""
        count = len(self.regions)
        if wanted and count == 1:
            raise FieldError("leave_one_out", "needs several subjects; remove it")
        if wanted is False or count == 1 or (wanted is None and count > MOST_LEFT_OUT):
            return []
        return [Voxels.of(self.regions).without(subject).by_slice(self.across) for subject in range(count)]

    def unit_warnings(self) -> list[str]:
        """For a drive that is taken for microtesla: refuses maps that cannot be relative, and warns if in doubt."""
        warnings = []
        for region in self.regions if not self.in_volts and not self.heads else []:
            rows, where = region.sample(), f" ({region.name})" if region.name else ""
            if doubt := magnitude_doubt(rows, region.unit):
                if not self.trust_maps:
                    raise unit_query(doubt + where)
                warnings.append(f"b1_unit {doubt}{where}. The drive is right only if 1 is the nominal field.")
            elif region.unit is None and may_be_per_volt(rows):
                warnings.append(
                    f"b1_unit is missing, and the maps{where} are weak for relative ones. If they are in uT/V, "
                    "the drive is in volts; state the unit."
                )
        return warnings[:1]

    def _with_scanner(self) -> Self:
        """A copy whose scanner and own limits agree with each other and with `system_file`."""
        scanner = self.system_file.completed(self.scanner) if self.system_file else self.scanner
        return following_scanner(self.model_copy(update={"scanner": scanner}))

    def _check_drive(self, key: str) -> None:
        """`key` is the field that asks for a drive for each slice."""
        _ = self.budget, self.coil_mode, self.conventions
        if self.across is not None:
            if any(region.mask.ndim != 3 for region in self.regions):
                raise FieldError(key, "needs maps of a volume, with four axes; remove it")
            if len({region.mask.shape[self.across] for region in self.regions}) > 1:
                raise FieldError("subjects", "differ in their number of slices; put them on one stack")
