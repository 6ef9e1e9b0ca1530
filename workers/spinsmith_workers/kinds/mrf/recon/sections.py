"""The sections of a reconstruction's spec: its dictionary, known maps, and a simulated scan."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.recon.compressed_dictionary import Axes
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.dictionary import DictionarySpec, Ranges, expand
from spinsmith_workers.kinds.mrf.sections.phantom import PhaseSpec
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds

MAX_ATOMS = 2_000_000
MAX_CONDITIONS = 2_000
MAX_COILS = 128
MAX_B1 = 3.0
MAX_OFF_RESONANCE_HZ = 10_000.0
_MAX_VALUE = 1e12
_B1_STEP = 0.02
"""The paper's methods match at the nearest B1, and half of this step moves T2 by about 2%."""
_B1_PERCENTILES, _B1_BEYOND = (1, 99), 0.15
"""A measured map has wild values in air, and a true peak lies no further than this beyond most values."""

MAP_AXES = "slices", "rows", "columns"
Map = Annotated[Array, Holds(np.float64, axes=(2, 3), finite=False, names=MAP_AXES)]


class AtomsSpec(DictionarySpec):
    """Numbers and inclusive "start:step:stop" ranges. Atoms are all their combinations with T2 <= T1."""

    b1: Ranges | None = None
    """Factors on the flip angles. If left out: those of the `b1_map`, a fitted map if the scan tells B1, or 1."""
    off_resonance_hz: Ranges = Field(default=[0.0])
    """For balanced SSFP only."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        axes = self.axes()
        if not 0 < axes.b1[0] <= axes.b1[-1] <= MAX_B1:
            span = f"{axes.b1[0]:g} to {axes.b1[-1]:g}"
            raise FieldError("b1", f"values are {span}; give factors near 1, above 0 and at most {MAX_B1:g}")
        if np.abs(axes.off_resonance).max() > MAX_OFF_RESONANCE_HZ:
            raise FieldError("off_resonance_hz", f"should lie within +-{MAX_OFF_RESONANCE_HZ:g} Hz")
        if (conditions := len(axes.b1) * len(axes.off_resonance)) > MAX_CONDITIONS:
            longer = "b1" if len(axes.b1) > len(axes.off_resonance) else "off_resonance_hz"
            message = (
                f"gives {conditions} pairs of B1 and off-resonance, over {MAX_CONDITIONS}; take larger steps"
            )
            raise FieldError(longer, message)
        if axes.size > MAX_ATOMS:
            raise ValueError(f"has {axes.size:,} atoms, over the limit of {MAX_ATOMS:,}; take larger steps")
        return self

    def axes(self) -> Axes:
        """The values in SI units."""
        return Axes(self.grid(), expand(self.b1 or [1.0]), expand(self.off_resonance_hz))


class KnownMaps(Section):
    """An object's true maps, each (rows, columns) or (slices, rows, columns). Air is zero or NaN."""

    t1_ms: Map | None = None
    """The true T1."""
    t2_ms: Map | None = None
    """The true T2."""
    proton_density: Map | None = None
    """The true density, at any scale."""

    @model_validator(mode="after")
    def _check_maps(self) -> Self:
        given = {name: getattr(self, name) for name in KnownMaps.model_fields}
        if not any(given.values()):
            return self
        for name, array in given.items():
            if array is None:
                raise FieldError(name, "is missing; give t1_ms, t2_ms and proton_density together")
            if array.values.shape != given["t1_ms"].values.shape:
                shapes = f"{array.values.shape} but t1_ms {given['t1_ms'].values.shape}"
                raise FieldError(name, f"has shape {shapes}; make them equal")
            if np.any(array.values < 0) or np.any(array.values > _MAX_VALUE):
                raise FieldError(
                    name, f"holds values outside 0 to {_MAX_VALUE:g}; scale them, and set air to zero"
                )
        t1, t2, density = (array.values for array in given.values())
        tissue = (t1 > 0) & (t2 > 0) & (density > 0)
        if not tissue.any():
            raise FieldError("proton_density", "no voxel has a positive density, T1 and T2; check the maps")
        refuse_seconds("t1_ms", t1[tissue], 20.0, 'add "scale": 1000')
        refuse_seconds("t2_ms", t2[tissue], 5.0, 'add "scale": 1000')
        return self


class ObjectPhase(PhaseSpec):
    """The object's phase, as in sequence design, but none by default."""

    edge_rad: float = Field(default=0.0, ge=-100, le=100)
    """The phase at the edge of the field of view."""


class SimulationSpec(KnownMaps):
    """A scan to simulate and then reconstruct: of your maps, or else of the packaged brain slice."""

    b1: Map | None = None
    """The true factor on the flip angles; the spec's `b1_map`, or 1, if left out."""
    off_resonance_hz: Map | None = None
    """For FISP it blurs the readout, and is the spec's `b0_hz` if left out; otherwise zero."""
    phase: ObjectPhase = Field(default_factory=ObjectPhase)
    """The object's phase."""
    coils: int | None = Field(default=None, ge=1, le=MAX_COILS)
    """So many loops round the object, unless the spec has `coil_maps`. One uniform coil if left out."""
    estimate_coil_maps: bool = False
    """Hide the true sensitivities from the reconstruction."""
    snr_db: float | None = Field(default=None, ge=-20, le=200)
    """The energy of k-space over that of its noise; 60 unless `kspace_noise_sd` is given."""
    kspace_noise_sd: float | None = Field(default=None, ge=0, le=1e12)
    """The noise of one complex sample, which does not change with the schedule as `snr_db` does."""

    @model_validator(mode="before")
    @classmethod
    def _noise_by_default(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("snr_db") is None and given.get("kspace_noise_sd") is None:
            return given | {"snr_db": 60.0}
        return given

    @model_validator(mode="after")
    def _check_scan(self) -> Self:
        if self.snr_db is not None and self.kspace_noise_sd is not None:
            raise FieldError("snr_db", "cannot go with kspace_noise_sd; keep one of the two")
        if self.b1 is not None:
            check_b1_map("b1", self.b1)
        if self.off_resonance_hz is not None:
            check_b0_map("off_resonance_hz", self.off_resonance_hz)
        return self


def measured_b1(b1: FloatArray) -> BoolArray:
    """Where a B1 map has a value. Programs mask it with zero or with NaN."""
    return np.asarray(np.isfinite(b1) & (b1 > 0))


def usable_b1(b1: FloatArray) -> FloatArray:
    """A slice of a measured B1 map, with the nearest value in its holes."""
    return np.minimum(_filled(b1, measured_b1(b1), 1.0), MAX_B1)


def usable_b0(hz: FloatArray) -> FloatArray:
    """The same of a B0 map."""
    return _filled(hz, np.isfinite(hz), 0.0)


def _filled(values: FloatArray, known: BoolArray, nominal: float) -> FloatArray:
    if known.all() or not known.any():
        return np.where(known, values, nominal)
    from scipy.ndimage import distance_transform_edt

    return np.asarray(
        values[tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))]
    )


def b1_axis(b1_map: FloatArray, most: int) -> FloatArray:
    """At most so many values of B1 that span a map (slices, rows, columns)."""
    known = measured_b1(b1_map)
    b1 = np.minimum(b1_map[known], MAX_B1) if known.any() else np.ones(1)
    low, high = np.percentile(b1[b1 < MAX_B1] if b1.min() < MAX_B1 else b1, _B1_PERCENTILES)
    low, high = max(low - _B1_BEYOND, b1.min()), min(high + _B1_BEYOND, b1.max())
    if not known.any(axis=(1, 2)).all():
        low, high = min(low, 1.0), max(high, 1.0)
    return np.linspace(low, high, min(1 + int(np.ceil((high - low) / _B1_STEP)), max(most, 2)))


def check_b0_map(field: str, b0: Array) -> None:
    """Refuse a map that is not of off-resonance in hertz."""
    known = np.abs(b0.values[np.isfinite(b0.values)])
    if not known.size:
        raise FieldError(field, "holds no number; give the off-resonance in hertz")
    if known.max() > MAX_OFF_RESONANCE_HZ:
        raise FieldError(field, f"should lie within +-{MAX_OFF_RESONANCE_HZ:g} Hz; check its unit")


def check_b1_map(field: str, b1: Array) -> None:
    """Refuse a B1 map that is no factor on the flip angles. A few wild voxels are usual in a measured one."""
    known = b1.values[measured_b1(b1.values)]
    if not known.size:
        raise FieldError(field, "holds no positive value; give factors on the flip angle, near 1")
    if not 0.1 <= (typical := float(np.median(known))) <= MAX_B1:
        mend = 'add a "scale" of one over its nominal value: 0.01 for per cent, or 0.0125 for flip angles of 80 degrees'
        raise FieldError(field, f"is typically {typical:.3g}, but should be a factor near 1; {mend}")
