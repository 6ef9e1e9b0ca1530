"""The fields of a reconstruction that hold its data and its maps."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from spinsmith_kernels.base.constants import SAME_FIELD, USUAL_FIELD_T
from spinsmith_kernels.mrf.recon.field_maps import check_b0_map, check_b1_map
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.scan import all_frames
from spinsmith_workers.formats.raw_scan import RawScan
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, FileSource
from spinsmith_workers.kinds.mrf.recon.acquisition import Acquisition
from spinsmith_workers.kinds.mrf.recon.kspace_array import KSPACE_AXES, RawArray, raw_array, unread_array
from spinsmith_workers.kinds.mrf.recon.sections import AtomsSpec, KnownMaps, SimulationSpec
from spinsmith_workers.kinds.mrf.recon.window import WindowSpec
from spinsmith_workers.kinds.mrf.sections.bound_pool import BoundPoolSpec
from spinsmith_workers.kinds.mrf.sections.dictionary import expand
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec
from spinsmith_workers.sections.field_map import MAP_AXES, B0Map, Map, as_hertz
from spinsmith_workers.sections.gradient_response import GirfSpec
from spinsmith_workers.sections.label_images import MAX_REGIONS, RegionImage
from spinsmith_workers.sections.placement import MAX_SIDE, MIN_SIDE

Side = Annotated[int, Field(ge=MIN_SIDE, le=MAX_SIDE)]
Length = Annotated[float, Field(ge=1e-3, le=1000)]
Name = Annotated[str, Field(min_length=1, max_length=60)]


def _square(given: Any) -> Any:
    return [given, given] if isinstance(given, int) else given


class DataFields(Acquisition):
    """A scan's data, and what else is known of the object."""

    window: WindowSpec | None = None
    """Describes data whose frames are means over several pulses, or which lack the first frames. If left out, each
    pulse has one frame."""
    readouts_per_frame: int = Field(default=1, ge=1, le=256)
    """The number of consecutive rows of `kspace` that belong to each pulse, each with its own row of the trajectory.
    For a whole train that was played several times, set `protocol.shots` instead."""
    kspace: Annotated[Array, Holds(np.complex64, axes=(2, 3, 4), names=KSPACE_AXES)] | None = None
    """The raw data: a Siemens or ISMRMRD file, or an array of (frames, samples), (frames, coils, samples) or (slices,
    frames, coils, samples). With `pulseq`, an array has either every readout of the file or its frames alone. Give only
    one of `kspace`, `images` and `simulation`."""
    noise: (
        Annotated[Array, Holds(np.complex64, axes=(2, 3), names=("readouts", "coils", "samples"))] | None
    ) = None
    """Readouts without signal, as (readouts, coils, samples) or (coils, samples), from which the coils' noise is
    measured. If left out, those in the scan's files are used, or else the noise is estimated from the data."""
    images: (
        Annotated[Array, Holds(np.complex64, axes=(3, 4), finite=False, names=(*MAP_AXES, "frames"))] | None
    ) = None
    """An image of each frame with the coils combined, in place of `kspace`. Give DICOM, or an array of (rows, columns,
    frames) or (slices, rows, columns, frames). A voxel with any NaN is air."""
    magnitude: bool | None = None
    """Whether `images` holds magnitudes, which are then matched to the magnitudes of the fingerprints. If left out, it
    is true unless some value is complex or negative."""
    simulation: SimulationSpec | None = None
    """Simulates the scan and then reconstructs it, to try a sequence before it is played. A spec that has no data and
    no Pulseq file simulates the packaged slice of a brain."""
    truth: KnownMaps | None = None
    """The true maps of the object in `kspace` or `images`, if you know them. The report then shows the errors."""
    trajectory: TrajectorySpec | None = None
    """Where the samples lie in k-space. It is needed for `kspace`, unless the Pulseq or ISMRMRD file has it. Beside
    `pulseq`, a measured `k` takes the place of the file's nominal one."""
    dwell_us: float | None = Field(default=None, ge=0.1, le=1000)
    """The time between the samples of `trajectory.k`. It is needed only with a map of B0 or with `girf`."""
    girf: GirfSpec | None = None
    """The measured impulse response of the gradients, through which the trajectory is played. If left out, that of the
    `scanner` is used, if it has one."""
    fit_gradients: bool = True
    """Whether to fit the lag of the gradients to the data, and correct any that clearly shows. Without `girf`, no lag
    is fitted to `trajectory.k` or to the trajectory of an ISMRMRD file, since those may have been measured."""
    matrix: (
        Annotated[tuple[Side, ...], Field(min_length=2, max_length=3), BeforeValidator(_square)] | None
    ) = None
    """The rows and columns of the maps, or the voxels along x, y and z of a volume. If left out, it comes from the
    scan's files, or from a map in the spec. A simulation with neither has 256 by 256."""
    voxel_size_mm: tuple[Length, Length, Length] | None = None
    """The size of a voxel along the rows, the columns and the slices, for the NIfTI files and the erosion of regions.
    Give it if the scan's files do not state it."""
    coil_maps: (
        Annotated[Array, Holds(np.complex64, axes=(2, 3, 4), finite=False, names=(*MAP_AXES, "coils"))] | None
    ) = None
    """The receive sensitivities, as (rows, columns, coils) or (slices, rows, columns, coils). If left out, they are
    estimated from the data, and the proton density then carries the coils' shading."""
    b1_map: Map | None = None
    """A measured map of B1, as factors on the flip angles unless you set `b1_unit`. Where it is NaN or zero, the
    nearest value is used. Without a map, B1 is fitted if the sequence can measure it, and is otherwise taken as 1."""
    b1_unit: Literal["factor", "percent", "degree", "decidegree"] = "factor"
    """The unit of `b1_map`. Siemens' maps hold flip angles in tenths of a degree, which is `decidegree`."""
    b1_nominal_deg: float | None = Field(default=None, ge=1, le=360)
    """The flip angle that the scan of the B1 map asked for. It is needed if `b1_unit` is `degree` or `decidegree`."""
    b0_hz: Map | None = None
    """A measured map of the off-resonance, with which the blur of the readout is undone. Where it is NaN, the nearest
    value is used. Without a map, B0 is estimated if the scan separates fat by two echo times."""
    b0_map: B0Map | None = None
    """A map of B0 in rad/s or ppm, or as the phases of several echoes. Give it in place of `b0_hz`."""
    regions: dict[Name, RegionImage] = Field(default_factory=dict, max_length=MAX_REGIONS)
    """Masks or images of labels by name, in which the report measures the maps. The labels of an image take their names
    from a `dseg.tsv` beside it, or from `labels` beside its `file`."""
    region_erosion_mm: float = Field(default=0.0, ge=0, le=100)
    """Leaves out the voxels whose centres lie nearer than this to their region's surface, since they mix tissues."""
    use_affines: bool = True
    """Whether NIfTI and DICOM images are resampled onto the scan by their coordinates. Set it to false if those are
    wrong. Each image is then a plain array on the scan's matrix, with any slices first."""
    bound_pool: BoundPoolSpec = BoundPoolSpec()
    """The bound protons of living tissue. By default their fraction is fitted if the data show them, and one pool is
    fitted otherwise."""
    dictionary: AtomsSpec = Field(default_factory=AtomsSpec)
    """The tissues that a voxel can be matched to. The default method uses only the ends of each range. Widen it if the
    report warns of voxels at the dictionary's edge."""

    @model_validator(mode="before")
    @classmethod
    def _simulate_by_default(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        inputs = [name for name in ("kspace", "images", "simulation") if given.get(name) is not None]
        if len(inputs) > 1:
            raise FieldError(inputs[1], f"cannot go with {inputs[0]}; keep one of the two")
        if inputs in (["kspace"], ["images"]):
            if "schedule" not in given and given.get("pulseq") is None:
                raise FieldError(
                    "schedule", "is missing; give the scan's flip_deg and tr_ms, or its pulseq file"
                )
            return given
        trajectory = given.get("trajectory")
        own_arms = isinstance(trajectory, dict) and trajectory.get("k")
        if not inputs and (given.get("coil_maps") or given.get("pulseq") or own_arms):
            raise FieldError("kspace", 'is missing; add it, or add "simulation": {} to simulate a scan')
        needed = ("simulation",) if given.get("pulseq") else ("simulation", "trajectory")
        return given | {name: {} for name in needed if given.get(name) is None}

    @field_validator("kspace", mode="wrap")
    @classmethod
    def _with_header(cls, given: Any, read: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        """The number of frames tells how the readouts of a file of raw data are sorted."""
        frames: tuple[int, ...] = ()
        readouts = None
        if given is not None and {*Acquisition.model_fields, "window", "readouts_per_frame"} <= set(
            info.data
        ):
            so_far = cls.model_construct(**info.data)
            frames, readouts = (so_far.framing().frames,), so_far.readouts
            frames += (so_far.pulseq.readouts.count, all_frames(so_far.pulseq.scan)) if so_far.pulseq else ()
        files = cast(FileSource, info.context)
        return raw_array(given, files, frames, readouts) or unread_array(given, files) or read(given)

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if self.images is not None:
            for name in "trajectory", "coil_maps", "b0_hz", "b0_map", "girf", "noise", "dwell_us":
                if getattr(self, name) is not None:
                    raise FieldError(name, "belongs to k-space, and cannot go with images; leave it out")
        elif self.magnitude:
            raise FieldError("magnitude", "describes images, and k-space is complex; leave it out")
        if self.truth is not None and self.simulation is not None:
            raise FieldError("truth", "cannot go with a simulation, which has its own maps; leave it out")
        if self.truth is not None and self.truth.t1_ms is None:
            raise FieldError("truth.t1_ms", "is missing; give t1_ms, t2_ms and proton_density")
        if self.sequence == "fisp" and expand(self.dictionary.off_resonance_hz).any():
            mend = 'leave it out, or add "sequence": "bssfp"'
            raise FieldError("dictionary.off_resonance_hz", f"has no effect on FISP; {mend}")
        for name in "bound_fraction", "fat_fraction":
            if self.simulation and getattr(self.simulation, name) and not self.played().has_real_pulses:
                mend = "add protocol.excitation, or give pulseq"
                raise FieldError(f"simulation.{name}", f"needs the shape and energy of each pulse; {mend}")
        if self.pulseq and self.pulseq.scan.is_volume:
            self._check_volume()
        if self.pulseq and self.kspace is None:
            if fault := self.pulseq.scan.unmodelled:
                raise FieldError("pulseq.file", fault)
            if self.images and self.pulseq.scan.slices:
                raise FieldError("images", "cannot go with a Pulseq file of several slices; give its kspace")
        self._check_field_maps()
        return self

    def _check_volume(self) -> None:
        if self.kspace is None:
            fault = "cannot go with the Pulseq file of a volume; give the scan's kspace"
            raise FieldError("images" if self.images else "simulation", fault)
        for name in "trajectory", "dwell_us", "window", "readouts_per_frame":
            if getattr(self, name) != type(self).model_fields[name].default:
                raise FieldError(
                    name, "cannot go with the Pulseq file of a volume, which states it; leave it out"
                )

    def _check_field_maps(self) -> None:
        if self.b0_hz and self.b0_map:
            raise FieldError("b0_map", "cannot go with b0_hz; keep one of the two")
        if (self.b0_hz or self.b0_map) and self.sequence != "fisp":
            name = "b0_hz" if self.b0_hz else "b0_map"
            raise FieldError(name, "is for FISP; balanced SSFP fits dictionary.off_resonance_hz")
        if b0 := self.b0_in_hertz:
            check_b0_map("b0_hz" if self.b0_hz else "b0_map", b0.values)
        if (self.b1_nominal_deg is None) == self.b1_unit.endswith("degree"):
            fault = "is missing; give the flip angle that the map's scan asked for, such as 80"
            raise FieldError(
                "b1_nominal_deg", "goes with a b1_unit of degrees" if self.b1_nominal_deg else fault
            )
        if (b1 := self.b1_factors) is None:
            if self.b1_unit != "factor":
                raise FieldError("b1_unit", "belongs to a b1_map; add one, or leave it out")
            return
        units = (
            'set b1_unit to "percent", or to "degree" or "decidegree" with b1_nominal_deg, or add a "scale"'
        )
        units += ": 0.01 for per cent, or 0.0125 for flip angles of 80 degrees"
        check_b1_map(
            "b1_map", b1.values, units if self.b1_unit == "factor" else "check b1_unit and b1_nominal_deg"
        )
        if self.dictionary.b1 is not None and len(expand(self.dictionary.b1)) == 1:
            raise FieldError("dictionary.b1", "should span the b1_map; leave it out, and it will")

    @property
    def b1_factors(self) -> Array | None:
        """`b1_map` as factors on the flip angles."""
        if self.b1_map is None or self.b1_unit == "factor":
            return self.b1_map
        nominal = (self.b1_nominal_deg or 100) * (10 if self.b1_unit == "decidegree" else 1)
        return replace(self.b1_map, values=self.b1_map.values / nominal)

    @property
    def b0_in_hertz(self) -> Array | None:
        """The map of B0, whichever field has it."""
        if self.b0_map:
            return self.b0_map.in_hertz(self.field_strength)
        return self.b0_hz and as_hertz("b0_hz", self.b0_hz, self.field_strength)

    @property
    def raw(self) -> RawScan | None:
        """What the file of raw data says, if `kspace` is one."""
        return self.kspace.raw if isinstance(self.kspace, RawArray) else None

    @property
    def field_strength(self) -> float:
        """In tesla: as the spec states it, or else as the raw data do if that is not about the usual one."""
        if self.pulseq and self.pulseq.field_strength_t:
            return self.pulseq.field_strength_t
        stated, recorded = self.scanner.field_strength_t, self.raw and self.raw.field_strength
        return (
            recorded
            if recorded and stated == USUAL_FIELD_T and abs(recorded / stated - 1) > SAME_FIELD
            else stated
        )

    @property
    def known_field_strength(self) -> float | None:
        """The same, unless it is only assumed."""
        stated = "field_strength_t" in self.scanner.model_fields_set or self.simulation
        recorded = (self.pulseq and self.pulseq.field_strength_t) or (self.raw and self.raw.field_strength)
        return self.field_strength if stated or recorded else None

    def framing(self, *, magnitude: bool = False) -> Framing:
        """How the frames come from the pulses."""
        window = self.window or WindowSpec()
        return Framing(
            self.frames, window.pulses, window.step, window.skip, self.readouts_per_frame, magnitude
        )
