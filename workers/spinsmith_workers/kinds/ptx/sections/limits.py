"""The limits of a spec: how they are checked, handed to a search, and measured on what is written."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.head_phantom import Head
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_workers.framework.arrays import Array, Holds, RealVector
from spinsmith_workers.framework.report import Table
from spinsmith_workers.framework.spec import FieldError, Section

Positive = Annotated[float, Field(gt=1e-60, lt=1e60)]


class SarLimit(Section):
    """A limit on the greatest `w^H Q w` over some matrices Q."""

    matrices: Annotated[Array, Holds(np.complex128, axes=(2, 3))] | None = None
    """One matrix, or a stack with its index first or last. A simulated head brings its own."""
    max: Positive
    """The greatest SAR, in the matrices' unit."""


class DriveLimitsSpec(Section):
    """Hard limits. For a pulse, power and SAR are means over `tr_ms`."""

    channel_amplitude: RealVector | None = None
    """The greatest amplitude: one number, or one for each channel."""
    total_power: Positive | None = None
    """The greatest sum of the channels' squared amplitudes."""
    global_sar: SarLimit | None = None
    """The limit on the whole body or head."""
    local_sar: SarLimit | None = None
    """The limit on every virtual observation point."""


@dataclass(frozen=True)
class Use:
    """How much of a limit a design takes."""

    value: float
    most: float

    @property
    def fraction(self) -> float:
        return self.value / self.most


@dataclass(frozen=True, eq=False)
class Budget:
    """A spec's limits as arrays. `forms` holds the matrices and the maximum of each quadratic limit."""

    amplitude: FloatArray
    forms: dict[str, tuple[ComplexArray, float]]
    warnings: list[str]

    def drive_limits(self, peak: float = 1.0, mean_square: float = 1.0) -> DriveLimits:
        """The limits on weights, if a weight of one plays at that peak and adds that mean square."""
        scaled = [matrices * (mean_square / most) for matrices, most in self.forms.values()]
        none = DriveLimits.none(len(self.amplitude))
        return DriveLimits(self.amplitude / peak, np.concatenate([none.matrices, *scaled]))

    def measure(self, samples: ComplexArray, share: float = 1.0) -> dict[str, Use]:
        """The use of each limit by `samples` (samples, channels), each lasting that `share` of the time."""
        used = {}
        if np.isfinite(self.amplitude).all():
            peaks = np.abs(samples).max(axis=0)
            worst = np.argmax(peaks / self.amplitude)
            used["channel_amplitude"] = Use(float(peaks[worst]), float(self.amplitude[worst]))
        products = share * samples.conj().T @ samples
        for name, (matrices, most) in self.forms.items():
            used[name] = Use(float(np.tensordot(matrices, products).real.max()), most)
        return used


def read_budget(limits: DriveLimitsSpec, channels: int, heads: list[Head]) -> Budget:
    """Check limits against the number of channels."""
    amplitude = np.full(channels, np.inf)
    if limits.channel_amplitude is not None:
        values = limits.channel_amplitude.values
        if len(values) not in (1, channels) or not 1e-30 < values.min() <= values.max() < 1e30:
            mend = f"should be one positive number, or one for each of the {channels} channels"
            raise FieldError("limits.channel_amplitude", mend)
        amplitude[:] = values
    forms, warnings = {}, []
    if limits.total_power is not None:
        forms["total_power"] = np.eye(channels, dtype=complex)[None], limits.total_power
    for name, limit in ("global_sar", limits.global_sar), ("local_sar", limits.local_sar):
        key = f"limits.{name}.matrices"
        if limit is None:
            continue
        if limit.matrices is not None:
            matrices = _stacked(key, limit.matrices.values, channels)
            warnings += _doubts(key, matrices)
        elif heads:
            matrices = np.concatenate([getattr(head, name).reshape(-1, channels, channels) for head in heads])
        else:
            raise FieldError(key, "is missing; add the coil's SAR matrices")
        forms[name] = matrices, limit.max
    return Budget(amplitude, forms, warnings)


def broken_limits(used: dict[str, Use]) -> str | None:
    """What a failed job says, or None if every limit is kept."""
    broken = {name: use for name, use in used.items() if not use.fraction <= 1 + 1e-9}
    return (
        "; ".join(f"{name} is {u.value:.6g}, above its limit of {u.most:.6g}" for name, u in broken.items())
        or None
    )


def limit_tables(used: dict[str, Use]) -> list[Table]:
    """The report's table of limits, if there are any."""
    rows = [(name, use.value, use.most, 100 * use.fraction) for name, use in used.items()]
    return [Table("Limits", ["Limit", "Design", "Allowed", "Used (%)"], rows)] if rows else []


def _stacked(key: str, values: ComplexArray, channels: int) -> ComplexArray:
    """The matrices with their index first. A cube is read the way in which its matrices are Hermitian."""
    readings = [values[None]] if values.ndim == 2 else [values, np.moveaxis(values, 2, 0)]
    readings = [stack for stack in readings if stack.shape[1:] == (channels, channels)]
    if not readings:
        raise FieldError(key, f"has shape {values.shape}; give matrices of {channels} by {channels} channels")
    if not 1e-60 < np.abs(values).max() < 1e60:
        raise FieldError(
            key, f"peaks at {np.abs(values).max():.3g}, which cannot be SAR; check its key and scale"
        )
    return np.ascontiguousarray(min(readings, key=_asymmetry))


def _asymmetry(matrices: ComplexArray) -> float:
    return float(np.abs(matrices - matrices.conj().swapaxes(1, 2)).max() / np.abs(matrices).max())


def _doubts(key: str, matrices: ComplexArray) -> list[str]:
    doubts = []
    if _asymmetry(matrices) > 1e-4:
        doubts.append(f"{key} are not Hermitian, so the real part of w^H Q w was used. Check their layout.")
    gains = np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(1, 2))
    if indefinite := np.sum(gains[:, 0] < -1e-6 * np.abs(gains).max(axis=1)):
        doubts.append(
            f"{key}: {indefinite} of {len(gains)} are indefinite, so they give some drives a negative SAR. "
            "They were used as they are."
        )
    return doubts
