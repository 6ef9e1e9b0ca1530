"""`check.npz`: a result's limits and a sample of its maps, with which an export is checked without the inputs."""

from dataclasses import dataclass
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_workers.formats import read_catalog
from spinsmith_workers.framework.spec import Section
from spinsmith_workers.kinds.ptx.sections.budget import Budget, Convention
from spinsmith_workers.kinds.ptx.sections.scanner_files import read_whole
from spinsmith_workers.kinds.ptx.sections.units import B1Unit

FORMAT_VERSION = 1
_UNITS: tuple[B1Unit | None, ...] = None, "relative", "uT/V"
_CONVENTIONS: tuple[Convention, ...] = get_args(Convention)


@dataclass(frozen=True, eq=False)
class CheckVoxels:
    """Voxels, each with the index of the drive that serves it. Lengths are in metres along the columns of `axes`.

    `slice_positions` are along the third, and NaN if unknown. If `limits_on_weights`, the limits are those of a
    shim that was designed with no pulse.
    """

    b1: ComplexArray
    position: FloatArray
    b0: FloatArray
    drive: IntArray
    axes: FloatArray
    slice_positions: FloatArray
    unit: B1Unit | None
    budget: Budget
    limits_on_weights: bool

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The content of the file. It holds numbers alone, so that MATLAB's copy is the same."""
        budget = self.budget
        arrays = {
            "format_version": FORMAT_VERSION,
            "b1": self.b1,
            "position_mm": 1e3 * self.position,
            "b0_hz": self.b0,
            "drive": self.drive,
            "axes": self.axes,
            "slice_position_mm": 1e3 * self.slice_positions,
            "unit": _UNITS.index("uT/V" if self.unit == "nT/V" else self.unit),
            "limits_on_weights": int(self.limits_on_weights),
            "channel_amplitude": budget.amplitude,
            "convention": _CONVENTIONS.index(budget.convention),
            "convention_in_doubt": int(budget.in_doubt),
        }
        for name, (matrices, most) in budget.forms.items():
            arrays |= {f"matrices_{name}": matrices, f"max_{name}": most}
        return {key: np.asarray(values) for key, values in arrays.items()}

    @classmethod
    def read(cls, name: str, data: bytes) -> "CheckVoxels":
        """The inverse of `arrays`, or a `ValueError`."""
        found = {key: read() for key, read in read_catalog(name, data).items()}
        try:
            if found["format_version"].item() > FORMAT_VERSION:
                raise NotImplementedError
            return cls._of(found)
        except NotImplementedError:
            raise ValueError(f"{name} was written by a newer Spinsmith; upgrade to export it") from None
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError(f"{name} is not the check.npz of a shim or a pulse; give that file") from None

    @classmethod
    def _of(cls, found: dict[str, NDArray[Any]]) -> "CheckVoxels":
        b1 = np.asarray_chkfinite(found["b1"], complex)
        voxels, channels = b1.shape

        def reals(key: str, *shape: int) -> FloatArray:
            return np.asarray_chkfinite(found[key].real, float).reshape(shape)

        names = [key.removeprefix("matrices_") for key in found if key.startswith("matrices_")]
        forms = {
            name: (
                found[f"matrices_{name}"].astype(complex).reshape(-1, channels, channels),
                reals(f"max_{name}").item(),
            )
            for name in names
        }
        amplitude = found["channel_amplitude"].real.astype(float).reshape(channels)
        if not voxels or not min([amplitude.min(), *(most * len(each) for each, most in forms.values())]) > 0:
            raise ValueError
        convention, in_doubt = _CONVENTIONS[found["convention"].item()], bool(found["convention_in_doubt"])
        return cls(
            b1,
            reals("position_mm", voxels, 3) / 1e3,
            reals("b0_hz", voxels),
            reals("drive", voxels).astype(np.int64),
            reals("axes", 3, 3),
            found["slice_position_mm"].real.ravel() / 1e3,
            _UNITS[found["unit"].item()],
            Budget(amplitude, forms, convention, in_doubt),
            bool(found["limits_on_weights"]),
        )


class CheckFile(Section):
    """The `check.npz` of a design or an evaluation."""

    file: str = Field(max_length=4096)
    """The path of the `check.npz` that the design or evaluation wrote."""
    _content: CheckVoxels = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        self._content = read_whole(self.file, info, CheckVoxels.read)
        return self

    @property
    def content(self) -> CheckVoxels:
        return self._content
