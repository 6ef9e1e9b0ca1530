"""What a result hands on to its export: `check.npz`, and the fields of the spec."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_workers.framework.job import Export
from spinsmith_workers.kinds.ptx.sections.check_file import CheckVoxels
from spinsmith_workers.kinds.ptx.sections.drive import DriveSpec
from spinsmith_workers.kinds.ptx.sections.pulse_target import GRADIENT_LIMITS
from spinsmith_workers.kinds.ptx.sections.voxels import (
    Voxels,
)

_CHECKED_VOXELS, _FEWEST_FOR_A_SLICE = 1024, 64
"""An export simulates each at every RF sample. These give a mean flip angle to about 1%."""


def check_arrays(
    spec: DriveSpec,
    positions: Callable[[Voxels], FloatArray],
    axes: FloatArray,
    slice_positions: FloatArray,
    limits_on_weights: bool = False,
) -> dict[str, NDArray[Any]]:
    """The content of `check.npz`."""
    count = max(_CHECKED_VOXELS // len(spec.parts), _FEWEST_FOR_A_SLICE)
    samples = [voxels.sample(count) for voxels in spec.parts.values()]
    return CheckVoxels(
        np.concatenate([voxels.b1() for voxels in samples]),
        np.concatenate([positions(voxels) for voxels in samples]),
        np.concatenate([voxels.b0() for voxels in samples]),
        np.repeat(list(spec.parts), [len(voxels) for voxels in samples]),
        axes,
        slice_positions,
        spec.regions[0].unit,
        spec.budget,
        limits_on_weights,
    ).arrays()


def export_of(result: dict[str, Any], fields: dict[str, Any], file: str) -> Export:
    """The fields of an export, with the result's scanner and `check.npz` if its release wrote them."""
    spec = result["spec"]
    if "scanner" in spec:
        return Export(
            fields | {"check": {"file": "check.npz"}, "scanner": spec["scanner"]}, [file, "check.npz"]
        )
    return Export(
        fields | {"scanner": {name: spec[name] for name in GRADIENT_LIMITS if name in spec}}, [file]
    )
