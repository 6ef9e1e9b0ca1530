"""The limits of a spec, and how they are read into a `Budget`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.head_phantom import Head
from spinsmith_workers.framework.arrays import Array, RealVector
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.ptx.sections.budget import Budget, Convention, Forms
from spinsmith_workers.kinds.ptx.sections.scanner_files import SarMatrices, TypedMatrices

Positive = Annotated[float, Field(gt=1e-60, lt=1e60)]
_LOCAL_SAR = 6
"""In the files of some software versions. Others number the types differently."""
_HERMITIAN, _INDEFINITE = 1e-4, 1e-6
"""Relative errors beyond those of a file that was saved with five digits, or in single precision."""


class SarLimit(Section):
    """A limit on the greatest `w^H Q w` over some matrices Q."""

    matrices: SarMatrices | None = None
    """The SAR matrices Q: one, or a stack with its index first or last. They must be for the same unit of drive as
    the maps. Only a simulated head brings its own."""
    max: Positive
    """The highest SAR that is allowed for any of the matrices, in their unit."""
    type: int | Literal["all"] | None = None
    """If the matrices are those of `SarDataUser.mat`: the type that `max` is for, while the other types keep the
    file's limits. `all` holds every matrix to `max`. You are asked for it unless the file leaves no doubt."""


class TypeLimit(Section):
    """A limit for one type of matrix in SarDataUser.mat."""

    type: int
    """The type of matrix, as numbered in the file's `ZZtype`."""
    max: Positive
    """The highest `w^H Q w` that is allowed for this type, for a drive in volts."""


class DriveLimitsSpec(Section):
    """Hard limits. For a pulse, power and SAR are means over `tr_ms`."""

    channel_amplitude: RealVector | None = None
    """The highest amplitude of a channel: one number, or one for each channel. For a pulse, it limits the peak."""
    total_power: Positive | None = None
    """The highest sum of the channels' squared amplitudes. For a pulse, it limits the mean over `tr_ms`."""
    global_sar: SarLimit | None = None
    """The limit on the SAR of the whole head or body."""
    local_sar: SarLimit | None = None
    """The limit on the local SAR, which holds at every virtual observation point."""
    sar_file: SarMatrices | None = None
    """A Siemens `SarDataUser.mat`. Each type of matrix in it is held to the limit that the file gives for that
    type."""
    type_limits: list[TypeLimit] = Field(default_factory=list, max_length=100)
    """Limits that replace those in `SarDataUser.mat`, or that are for types which have none there."""
    sar_convention: Convention | None = None
    """What the matrices mean: SAR is `w^H Q w` if `direct`, and `w^H Q^T w` if `transposed`. The two can differ
    severalfold, so choose `both` unless you are sure. The default is `both` with `sar_file`, and otherwise
    `direct`."""


def read_budget(limits: DriveLimitsSpec, channels: int, heads: list[Head], in_volts: bool) -> Budget:
    """Check limits against the number of channels."""
    forms: Forms = {}
    if limits.total_power is not None:
        forms["total_power"] = np.eye(channels, dtype=complex)[None], limits.total_power
    warnings: list[str] = []
    typed: dict[str, TypedMatrices] = {}
    claimed = set()
    for name, limit in ("global_sar", limits.global_sar), ("local_sar", limits.local_sar):
        key = f"limits.{name}"
        if limit is None:
            continue
        if isinstance(limit.matrices, TypedMatrices) and limit.type != "all":
            groups = _by_type(f"{key}.matrices", limit.matrices, channels)
            chosen = _chosen_type(key, limit.type, groups)
            matrices, typed[f"{key}.matrices"] = groups[chosen], limit.matrices
            claimed.add(chosen)
        elif isinstance(limit.type, int):
            raise FieldError(f"{key}.type", "needs the matrices ZZ of a file that has ZZtype; remove it")
        elif limit.matrices is not None:
            matrices = _stacked(f"{key}.matrices", limit.matrices, channels)
        elif heads:
            matrices = np.concatenate([getattr(head, name).reshape(-1, channels, channels) for head in heads])
        else:
            raise FieldError(f"{key}.matrices", "is missing; add the coil's SAR matrices")
        warnings += _doubts(f"{key}.matrices", matrices) if limit.matrices else []
        forms[name] = matrices, limit.max
    if limits.sar_file is not None:
        if not isinstance(limits.sar_file, TypedMatrices):
            mend = "give SarDataUser.mat, or put plain matrices under local_sar"
            raise FieldError("limits.sar_file", f"has no ZZ with ZZtype; {mend}")
        if not in_volts:
            fault = "is not uT/V or nT/V, but the limits of sar_file are for drives in volts"
            raise FieldError("b1_unit", f"{fault}; state which of the two the maps are in")
        typed, claimed = {"limits.sar_file": limits.sar_file}, set()
    if limits.type_limits and not typed:
        raise FieldError("limits.type_limits", "needs the scanner's SarDataUser.mat; add it as sar_file")
    for key, source in list(typed.items())[:1]:
        others = {
            kind: stack for kind, stack in _by_type(key, source, channels).items() if kind not in claimed
        }
        forms |= _typed_forms(key, others, source.about.limits, limits.type_limits, warnings)
        if others and limits.sar_file is None:
            warnings.append(
                f"{key} mixes types of matrix. Its max holds for type {', '.join(map(str, sorted(claimed)))} "
                "alone. The others have the file's own limits, which take the drive for volts."
            )
    convention = limits.sar_convention or ("both" if limits.sar_file else "direct")
    in_doubt = bool(limits.sar_file) or any(s and s.matrices for s in (limits.global_sar, limits.local_sar))
    return Budget(_amplitude(limits, channels), forms, convention, in_doubt, warnings)


def _amplitude(limits: DriveLimitsSpec, channels: int) -> FloatArray:
    amplitude = np.full(channels, np.inf)
    if limits.channel_amplitude is not None:
        values = limits.channel_amplitude.values
        if len(values) not in (1, channels) or not 1e-30 < values.min() <= values.max() < 1e30:
            mend = f"should be one positive number, or one for each of the {channels} channels"
            raise FieldError("limits.channel_amplitude", mend)
        amplitude[:] = values
    return amplitude


def _by_type(key: str, source: TypedMatrices, channels: int) -> dict[int, ComplexArray]:
    """The matrices of each type, less those that are zero."""
    stack, types = _stacked(key, source, channels), source.about.types
    if len(types) != len(stack):
        raise FieldError(
            key, f"has {len(stack)} matrices but {len(types)} types in ZZtype; copy the file again"
        )
    used = stack.any(axis=(1, 2))
    return {int(kind): stack[used & (types == kind)] for kind in np.unique(types[used])}


def _chosen_type(key: str, stated: int | None, groups: dict[int, ComplexArray]) -> int:
    most = max(groups, key=lambda kind: (len(groups[kind]), kind == _LOCAL_SAR))
    if stated is None and (len(groups) == 1 or (key.endswith("local_sar") and most == _LOCAL_SAR)):
        return most
    if stated not in groups:
        found = ", ".join(f"{len(stack)} of type {kind}" for kind, stack in groups.items())
        fault = "is missing" if stated is None else f"is {stated}"
        raise FieldError(f"{key}.type", f"{fault}, but the file has {found}; name the one that max is for")
    return stated


def _typed_forms(
    key: str,
    groups: dict[int, ComplexArray],
    in_file: dict[int, float],
    stated: list[TypeLimit],
    warnings: list[str],
) -> Forms:
    for index, limit in enumerate(stated):
        if limit.type not in groups:
            fault = f"is {limit.type}, but the types that {key} leaves to limit are {list(groups)}"
            raise FieldError(f"limits.type_limits.{index}.type", f"{fault}; name one of them")
    maxima = in_file | {limit.type: limit.max for limit in stated}
    free = [kind for kind in groups if kind not in maxima]
    if key == "limits.sar_file" and len(free) == len(groups):
        raise FieldError(
            "limits.type_limits", f"is missing, and the file limits none of its types {free}; add it"
        )
    if free:
        warnings.append(
            f"{key} has no limit for its matrices of type {', '.join(map(str, free))}, so they were NOT kept "
            "to any. Add limits.type_limits if they have one."
        )
    held = [kind for kind in groups if kind in maxima]
    warnings += [doubt for kind in held for doubt in _doubts(f"{key}, type {kind}", groups[kind])]
    return {f"type_{kind}".replace("-", "minus_"): (groups[kind], maxima[kind]) for kind in held}


def _stacked(key: str, source: Array, channels: int) -> ComplexArray:
    """The matrices with their index first. A cube is read the way in which its matrices are Hermitian."""
    values = source.values
    readings = [values[None]] if values.ndim == 2 else [values, np.moveaxis(values, 2, 0)]
    readings = [stack for stack in readings if stack.shape[1:] == (channels, channels)]
    if not readings:
        raise FieldError(key, f"has shape {values.shape}; give matrices of {channels} by {channels} channels")
    if not 1e-60 < np.abs(values).max() < 1e60:
        raise FieldError(
            key, f"peaks at {np.abs(values).max():.3g}, which cannot be SAR; check its key and scale"
        )
    chosen = readings[-1] if isinstance(source, TypedMatrices) else min(readings, key=_asymmetry)
    return np.ascontiguousarray(chosen)


def _asymmetry(matrices: ComplexArray) -> float:
    return float(np.abs(matrices - matrices.conj().swapaxes(1, 2)).max() / np.abs(matrices).max())


def _doubts(key: str, matrices: ComplexArray) -> list[str]:
    doubts = []
    if _asymmetry(matrices) > _HERMITIAN:
        doubts.append(f"{key} are not Hermitian, so the real part of w^H Q w was used. Check their layout.")
    gains = np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(1, 2))
    if indefinite := np.sum(gains[:, 0] < -_INDEFINITE * np.abs(gains).max(axis=1)):
        doubts.append(
            f"{key}: {indefinite} of {len(gains)} are indefinite, so they give some drives a negative SAR. "
            "They were used as they are."
        )
    return doubts
