"""A parallel-transmit pulse as `pulse.npz` holds it, and as a spec gives it."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.slices import selects_slice
from spinsmith_kernels.pulse.bloch.engine import Spins, flip_angles
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats import read_catalog
from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.ptx.sections.channels import MAX_CHANNELS
from spinsmith_workers.kinds.ptx.sections.scanner_files import read_whole
from spinsmith_workers.sections.scanner import Scanner

MAX_SAMPLES = 100_000
"""A second on the usual raster."""
PULSE_TYPES: tuple[Purpose, ...] = "excitation", "inversion", "refocusing"
"""`pulse.npz` has the index of one, since it holds numbers alone."""
_MAX_SLICES = 1024
_Rf = Annotated[Array, Holds(np.complex128, axes=(2, 3))]


def drive_of(pulse: Waveform) -> ComplexArray:
    """A pulse's RF in the unit of limits and files: nominal microtesla, or volts, which maps in uT/V take for those."""
    return 1e6 * pulse.rf


def flips_deg(pulse: Waveform, spins: Spins, depth: float = 0.0, detuning: float = 0.0) -> FloatArray:
    """By the Bloch equation, with the spins moved along the third axis and in frequency."""
    moved = Spins(spins.b1, spins.position + np.array([0, 0, depth]), spins.offset + detuning)
    return np.degrees(flip_angles(pulse, moved))


class GivenPulse(Section):
    """A design's `pulse.npz`, or the same arrays one by one. A first axis of slices gives each its own pulse."""

    file: str | None = Field(default=None, max_length=4096)
    """A file that holds the other fields under their names, such as a design's `pulse.npz`. A field that you state
    takes the place of the file's."""
    rf_v: _Rf | None = None
    """The drive in volts, as (samples, channels), for maps per volt. A first axis of slices gives each slice a pulse
    of its own."""
    rf_ut: _Rf | None = None
    """The drive in nominal microtesla, for relative maps. It takes the place of `rf_v`, and has the same shape."""
    gradient_mt_per_m: Annotated[Array, Holds(np.float64, axes=(2, 3))] | None = None
    """The gradients along the maps' three axes, as (samples, 3). By default there are none."""
    dt_s: RealVector | None = None
    """The time for which each sample is held. It is needed unless `file` has it."""
    slice_position_mm: RealVector | None = None
    """Where along the third axis a slice-selective pulse is played. Give the RF as for a slice through the
    isocentre."""
    axes: Annotated[Array, Holds(np.float64, axes=(2,))] | None = None
    """The directions of the three gradients in the coordinates of a NIfTI header, as the columns of a matrix. By
    default they run along the axes of the maps."""
    map_phase_sign: Literal[1, -1] | None = None
    """The `scanner.map_phase_sign` for which the pulse was designed. By default it is that of the spec's scanner."""
    pulse_type: Purpose | None = None
    """What the pulse is for. By default it is an excitation."""

    @model_validator(mode="before")
    @classmethod
    def _from_file(cls, document: Any, info: ValidationInfo) -> Any:
        if not isinstance(document, dict) or not isinstance(file := document.get("file"), str):
            return document
        catalog = read_whole(file, info, read_catalog)
        found: dict[str, Any] = {
            key: {"file": file, "key": key} for key in cls.model_fields if key in catalog
        }
        if "map_phase_sign" in found:
            found["map_phase_sign"] = np.squeeze(catalog["map_phase_sign"]()).tolist()
        if "pulse_type" in found:
            found["pulse_type"] = dict(enumerate(PULSE_TYPES)).get(
                np.ravel(catalog["pulse_type"]())[0], "unknown"
            )
        if "rf_v" in found or document.get("rf_v") is not None:
            found.pop("rf_ut", None)
        return found | {key: value for key, value in document.items() if value is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.rf_v is None) == (self.rf_ut is None):
            raise FieldError(
                "rf_v", "or else rf_ut is needed; give one of the two, or a design's pulse.npz as file"
            )
        if self.dt_s is None or self.dt_s.values.size > 1 or not 1e-7 <= self.dt_s.values[0] <= 1e-3:
            raise FieldError("dt_s", "should be one time in seconds, such as 1e-5")
        if self.axes and (self.axes.values.shape != (3, 3) or not _is_orthonormal(self.axes.values)):
            raise FieldError("axes", "should be three perpendicular unit vectors, as a matrix of 3 by 3")
        count = len(self.pulses)
        if self.slice_position_mm and count > 1 and len(self.slice_position_mm.values) != count:
            raise FieldError("slice_position_mm", f"should have one number for each of the {count} pulses")
        return self

    def check_sign(self, scanner: Scanner) -> None:
        """Refuse a scanner whose maps' phase runs the other way than in the design."""
        if len({self.map_phase_sign, scanner.map_phase_sign} - {None}) > 1:
            fault = f"is {scanner.map_phase_sign}, but the pulse was designed for {self.map_phase_sign}"
            raise FieldError("scanner.map_phase_sign", f"{fault}; design it again for this scanner")

    @cached_property
    def pulses(self) -> list[Waveform]:
        """One, or one for each slice."""
        drive, key = self.rf_v or self.rf_ut, "rf_v" if self.rf_v else "rf_ut"
        assert drive
        assert self.dt_s
        rf = drive.values.reshape(-1, *drive.values.shape[-2:])
        if np.any(np.array(rf.shape) > [_MAX_SLICES, MAX_SAMPLES, MAX_CHANNELS]):
            raise FieldError(key, f"has shape {drive.values.shape}; give ([slices,] samples, channels)")
        if not 1e-30 < np.abs(rf).max(axis=(1, 2)).min() <= np.abs(rf).max() < 1e30:
            raise FieldError(key, "holds a pulse that is zero or absurdly large; check its key and scale")
        shape = (*rf.shape[:2], 3)
        gradient = self.gradient_mt_per_m.values if self.gradient_mt_per_m else np.zeros(shape)
        if gradient.shape not in (shape, shape[1:]):
            raise FieldError("gradient_mt_per_m", f"has shape {gradient.shape}; give {shape[1:]}, as the RF")
        pairs = zip(rf, np.broadcast_to(gradient, shape), strict=True)
        return [Waveform(each / 1e6, along / 1e3, float(self.dt_s.values[0])) for each, along in pairs]

    @property
    def is_selective(self) -> bool:
        """Whether it has a slice: by its position, or by one strength of the third gradient under its RF."""
        return self.slice_position_mm is not None or selects_slice(self.pulses[0])


def _is_orthonormal(matrix: FloatArray) -> bool:
    return bool(np.abs(matrix.T @ matrix - np.eye(3)).max() < 2e-3)
