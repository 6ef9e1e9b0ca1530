"""What a report says about its inputs: how they were read, and what is doubtful in them."""

import numpy as np

from spinsmith_workers.framework.report import Table
from spinsmith_workers.kinds.ptx.sections.drive import DriveSpec
from spinsmith_workers.kinds.ptx.sections.voxels import (
    Voxels,
)

_COMPARED_VOXELS = 1024
"""These give a mode's mean field to about 1%."""
_CONJUGATE_WINS = 1.5
"""The mode that turns the wrong way has a null in the middle, so its mean field is lower by more than this."""


def input_warnings(spec: DriveSpec) -> list[str]:
    """The doubts about the maps, their unit, the limits and the default mode."""
    warnings = [warning for region in spec.regions for warning in region.warnings]
    warnings += spec.unit_warnings() + spec.budget.warnings
    if (mode := spec.coil_mode) is not None:
        rows = Voxels.of(spec.regions).sample(_COMPARED_VOXELS).b1()
        if np.abs(rows @ mode.conj()).mean() > _CONJUGATE_WINS * np.abs(rows @ mode).mean():
            warnings.append(
                "The coil's default mode makes far less field on these maps than its complex conjugate. The maps "
                "and the scanner probably count phase in opposite senses: check scanner.phase_sign, and which "
                "convention the SAR matrices have."
            )
    return warnings


def input_remarks(spec: DriveSpec) -> list[str]:
    """How the voxels were chosen, where the spec left that open."""
    return [remark for region in spec.regions for remark in region.remarks]


def input_tables(spec: DriveSpec) -> list[Table]:
    """How each file was understood."""
    rows = [
        (f"{region.name}: {key}" if region.name else key, reading)
        for region in spec.regions
        for key, reading in region.readings.items()
    ]
    return [Table("How the maps were read", ["Field", "Reading"], rows)] if rows else []


def empty_slice_remarks(spec: DriveSpec, what: str) -> list[str]:
    """For a design that has a `what` for each slice."""
    empty = sorted(set(range(spec.slice_count)) - set(spec.parts))
    text = f"The slices {empty} hold no voxel of the mask; each repeats the nearest slice's {what}."
    return [text] if empty else []
