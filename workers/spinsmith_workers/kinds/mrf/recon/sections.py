"""The sections of a reconstruction's spec: its dictionary, its colours, known maps, and a simulated scan."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.mrf.recon.field_maps import MAX_OFF_RESONANCE_HZ, check_b0_map, check_b1_map
from spinsmith_kernels.mrf.recon.subspace_steps import MAX_ATOMS
from spinsmith_kernels.mrf.tissues import MAX_B1, MAX_BOUND_FRACTION, TissueSpace
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.sections.dictionary import DictionarySpec, ValueRanges, expand
from spinsmith_workers.kinds.mrf.sections.phantom import PhaseSpec
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds
from spinsmith_workers.sections.field_map import Map

MAX_CONDITIONS = 2_000
MAX_COILS = 128
_MAX_VALUE = 1e12
_SECONDS = {"t1_ms": 10.0, "t2_ms": 3.0}
"""No map's colours end at so few milliseconds."""


class AtomsSpec(DictionarySpec):
    """Numbers and inclusive "start:step:stop" ranges. Atoms are all their combinations with T2 <= T1."""

    t1_ms: ValueRanges = Field(default=["20:20:3000", "3200:200:5000"])
    """The values of T1, as numbers and inclusive "start:step:stop" ranges. The default reaches 5000 ms, which holds the
    fluid of a living brain."""
    b1: ValueRanges | None = None
    """Factors on the flip angles. Without a `b1_map`, each voxel's B1 is then fitted among them, which few schedules do
    well. If left out, they span the `b1_map` or the B1 that the sequence can measure."""
    off_resonance_hz: ValueRanges = Field(default=[0.0])
    """The off-resonances among which balanced SSFP fits each voxel. Keep their range narrow and their steps fine. FISP
    has no use for them."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        b1, offsets, size = expand(self.b1 or [1.0]), expand(self.off_resonance_hz), self.space().size
        if not 0 < b1[0] <= b1[-1] <= MAX_B1:
            span = f"{b1[0]:g} to {b1[-1]:g}"
            raise FieldError("b1", f"values are {span}; give factors near 1, above 0 and at most {MAX_B1:g}")
        if np.abs(offsets).max() > MAX_OFF_RESONANCE_HZ:
            raise FieldError("off_resonance_hz", f"should lie within +-{MAX_OFF_RESONANCE_HZ:g} Hz")
        if (conditions := len(b1) * len(offsets)) > MAX_CONDITIONS:
            longer = "b1" if len(b1) > len(offsets) else "off_resonance_hz"
            message = (
                f"gives {conditions} pairs of B1 and off-resonance, over {MAX_CONDITIONS}; take larger steps"
            )
            raise FieldError(longer, message)
        if size > MAX_ATOMS:
            raise ValueError(f"has {size:,} atoms, over the limit of {MAX_ATOMS:,}; take larger steps")
        return self

    def space(self, balanced: bool = True) -> TissueSpace:
        """In SI units. Balanced SSFP's off-resonance has the other sign in a spec than in the kernels."""
        grid, others = self.grid(), {"off_resonance": -expand(self.off_resonance_hz)} if balanced else {}
        others |= {} if self.b1 is None else {"b1": expand(self.b1)}
        return TissueSpace({"t1": grid.t1, "t2": grid.t2}).with_axes(**others)


class ColourRanges(Section):
    """The low and the high end of each map's colours, on a linear scale. One that is left out suits its map."""

    t1_ms: tuple[float, float] | None = None
    """The low and the high end of a linear scale for T1, such as [0, 2000]."""
    t2_ms: tuple[float, float] | None = None
    """The ends of the scale for T2, such as [0, 150]."""
    proton_density: tuple[float, float] | None = None
    """The ends of the scale for the proton density, in the unit of the data."""
    bound_fraction: tuple[float, float] | None = None
    """The ends of the scale for the bound fraction, such as [0, 0.2]."""
    fat_fraction: tuple[float, float] | None = None
    """The ends of the scale for the fat fraction, such as [0, 0.3]."""

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        for name, (low, high) in ((name, ends) for name, ends in self if ends):
            if not 0 <= low < high <= _MAX_VALUE:
                raise FieldError(
                    name, f"is {low:g} to {high:g}; give a low end of 0 or more, and a higher one"
                )
            if high <= _SECONDS.get(name, 0):
                raise FieldError(name, f"ends at {high:g}, which looks like seconds; give milliseconds")
            if name.endswith("_fraction") and high > 1:
                raise FieldError(name, f"ends at {high:g}; give shares of at most 1, not per cent")
        return self

    @property
    def fixed(self) -> dict[str, tuple[float, float]]:
        """By the maps' names in the figures."""
        return {name.removesuffix("_ms"): ends for name, ends in self if ends}


class KnownMaps(Section):
    """An object's true maps, each (rows, columns) or (slices, rows, columns). Air is zero or NaN."""

    t1_ms: Map | None = None
    """The true T1, as (rows, columns) or (slices, rows, columns), with zero or NaN in air. Give it together with
    `t2_ms` and `proton_density`. A simulation without these three scans the packaged slice of a brain."""
    t2_ms: Map | None = None
    """The true T2, in the shape of `t1_ms`."""
    proton_density: Map | None = None
    """The true proton density at any scale, in the shape of `t1_ms`."""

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
    """The phase that the object has at the edge of the field of view. It rises with the square of the distance from the
    centre, along `direction_deg`."""


class SimulationSpec(KnownMaps):
    """A scan to simulate and then reconstruct: of your maps, or else of the packaged brain slice."""

    b1: Map | None = None
    """The true factor on the flip angles, which the reconstruction is not told. If left out, it is the spec's `b1_map`,
    or else 1."""
    off_resonance_hz: Map | None = None
    """The true off-resonance, which the reconstruction is not told. In FISP it only blurs the readout. If left out, it
    is the spec's `b0_hz`, or else 0."""
    bound_fraction: Map | None = None
    """The true share of the bound pool, whose constants are those of `bound_pool`. If left out, the object has no such
    pool."""
    fat_fraction: Map | None = None
    """The share of `proton_density` that is fat, with fat's usual T1 and T2. The other maps are then those of the
    water. If left out, the object has no fat."""
    phase: ObjectPhase = Field(default_factory=ObjectPhase)
    """A smooth phase of the object, as real objects have. If left out, it has none."""
    coils: int | None = Field(default=None, ge=1, le=MAX_COILS)
    """The number of receive loops round the object. If left out, the scan has the spec's `coil_maps`, or else one
    uniform coil."""
    estimate_coil_maps: bool = False
    """Hides the true sensitivities from the reconstruction, which must then estimate them as it would for a real
    scan."""
    snr_db: float | None = Field(default=None, ge=-20, le=200)
    """The energy of k-space over that of its noise. If left out, it is 60 dB, unless you give `kspace_noise_sd`."""
    kspace_noise_sd: float | None = Field(default=None, ge=0, le=1e12)
    """The standard deviation of the noise in one complex sample, in place of `snr_db`. Use it to compare schedules,
    since one with a weak signal then gets no less noise."""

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
            check_b1_map("b1", self.b1.values)
        for name, most in ("bound_fraction", MAX_BOUND_FRACTION), ("fat_fraction", 1):
            shares = np.nan_to_num(given.values if (given := getattr(self, name)) else 0)
            if shares.min() < 0 or shares.max() > most:
                raise FieldError(name, f"should lie within 0 to {most:g}; give shares, not per cent")
        if self.off_resonance_hz is not None:
            check_b0_map("off_resonance_hz", self.off_resonance_hz.values)
        return self
