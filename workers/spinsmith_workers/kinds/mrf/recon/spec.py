"""The spec of a reconstruction, and the checks that its arrays fit each other."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from spinsmith_kernels.mrf.recon.encoding import Sampling
from spinsmith_kernels.mrf.signal.model import Sequence
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.mrf.recon.sections import (
    MAX_COILS,
    AtomsSpec,
    KnownMaps,
    SimulationSpec,
    check_b1_map,
)
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec

MAX_RANK = 128
MAX_COEFFICIENTS = 10_000_000
"""Of one slice: rank times pixels. A checkpoint holds up to five such arrays."""
_MAX_VOXELS = 2**23
_MIN_SIDE, _MAX_SIDE = 4, 1024
_BRAIN_SHAPE = 256, 256
_FISP_TE_MS = 2.0

Method = Literal["matched-filter", "blip", "mbir", "flor", "flor-ii"]
Side = Annotated[int, Field(ge=_MIN_SIDE, le=_MAX_SIDE)]
Length = Annotated[float, Field(ge=1e-3, le=1000)]


def _square(given: Any) -> Any:
    return [given, given] if isinstance(given, int) else given


class ReconstructionSpec(Spec):
    """Maps from `kspace`, from `images`, or from a `simulation`, which is the default."""

    kind: Literal["mrf-reconstruction"]
    method: Method = "flor-ii"
    kspace: Annotated[Array, Holds(np.complex64, axes=(2, 3, 4))] | None = None
    """(frames, samples), (frames, coils, samples) or (slices, frames, coils, samples)."""
    images: Annotated[Array, Holds(np.complex64, axes=(3, 4))] | None = None
    """A complex series, coils combined: (rows, columns, frames) or (slices, rows, columns, frames)."""
    simulation: SimulationSpec | None = None
    truth: KnownMaps | None = None
    """Maps to score the result of `kspace` or `images` against."""
    trajectory: TrajectorySpec | None = None
    matrix: Annotated[tuple[Side, Side], BeforeValidator(_square)] | None = None
    """Rows and columns; those of any map or image in the spec if left out."""
    voxel_size_mm: tuple[Length, Length, Length] | None = None
    """For the NIfTI files: along rows, columns and slices."""
    coil_maps: Annotated[Array, Holds(np.complex64, axes=(2, 3, 4))] | None = None
    """(rows, columns, coils) or (slices, rows, columns, coils). Estimated from the data if left out."""
    b1_map: Annotated[Array, Holds(np.float64, axes=(2, 3), finite=False)] | None = None
    """Each voxel is matched at the dictionary's nearest B1; NaN or zero stands for 1. Fitted if left out."""

    sequence: Literal["fisp", "bssfp"] = "fisp"
    schedule: ScheduleSpec = Field(default_factory=ScheduleSpec)
    te_ms: float | None = Field(default=None, ge=0, le=1000)
    """Where the schedule has none: 2 for FISP, and half of each TR for balanced SSFP, if left out."""
    initial_mz: float = Field(default=-0.95, ge=-1, le=1)
    """The longitudinal magnetisation that the inversion leaves."""
    inversion_time_ms: float = Field(default=0.0, ge=0, le=60_000)
    """From the inversion to the first pulse."""
    receiver_phase: Literal["follows-rf", "fixed"] | None = None
    """Whether the receiver's phase followed the RF phase. If left out, whichever explains the data better."""
    dictionary: AtomsSpec = Field(default_factory=AtomsSpec)

    rank: int | None = Field(default=None, ge=2, le=MAX_RANK)
    """Of the subspace. If left out, the least that holds nearly all of the dictionary."""
    regularisation: float | None = Field(default=None, ge=0, lt=1)
    """For FLOR and MBIR: lambda, as a share of the gridded series' largest singular value."""
    step: float | None = Field(default=None, ge=0.01, le=1.25)
    """For FLOR and BLIP: as a share of one over the operator's norm."""
    max_iterations: int | None = Field(default=None, ge=1, le=10_000)
    tolerance: float | None = Field(default=None, ge=0, lt=1)
    """Stop when an iteration changes the series by less than this share."""

    @model_validator(mode="before")
    @classmethod
    def _simulate_by_default(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        inputs = [name for name in ("kspace", "images", "simulation") if given.get(name) is not None]
        if len(inputs) > 1:
            raise FieldError(inputs[1], f"cannot go with {inputs[0]}; keep one of the two")
        if inputs in (["kspace"], ["images"]):
            if "schedule" not in given:
                raise FieldError("schedule", "is missing; give the scan's flip_deg and tr_ms")
            return given
        trajectory = given.get("trajectory")
        if not inputs and (given.get("coil_maps") or (isinstance(trajectory, dict) and trajectory.get("k"))):
            raise FieldError("kspace", 'is missing; add it, or add "simulation": {} to simulate a scan')
        return given | {name: {} for name in ("simulation", "trajectory") if given.get(name) is None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_sequence()
        if self.images is not None:
            self._check_images(self.images.values)
        elif self.kspace is not None:
            self._check_kspace(self.kspace.values)
        self._check_maps()
        self._check_sizes()
        return self

    def _check_sequence(self) -> None:
        if self.te_ms is not None or self.sequence == "fisp":
            self.schedule.check_echo_time("te_ms", _FISP_TE_MS if self.te_ms is None else self.te_ms)
        for name, least_ms in ("te_ms", 0.02), ("inversion_time_ms", 1.0):
            if 0 < (value := getattr(self, name) or 0) < least_ms:
                raise FieldError(name, f"is {value:g}, which looks like seconds; multiply it by 1000")
        axes = self.dictionary.axes()
        mend = 'has no effect on FISP; leave it out, or add "sequence": "bssfp"'
        if self.sequence == "fisp" and axes.off_resonance.any():
            raise FieldError("dictionary.off_resonance_hz", mend)
        if self.sequence == "fisp" and self.simulation and self.simulation.off_resonance_hz:
            raise FieldError("simulation.off_resonance_hz", mend)
        if self.b1_map is not None:
            check_b1_map("b1_map", self.b1_map)
            if len(axes.b1) == 1:
                raise FieldError(
                    "dictionary.b1", 'should span the b1_map; add a range, such as "0.7:0.05:1.3"'
                )

    def _check_images(self, images: NDArray[Any]) -> None:
        for name in "trajectory", "coil_maps":
            if getattr(self, name) is not None:
                raise FieldError(name, "belongs to k-space, and cannot go with images; leave it out")
        self._check_frames("images", images, images.shape[-1], "(rows, columns, frames)")

    def _check_frames(self, field: str, data: NDArray[Any], frames: int, layout: str) -> None:
        if frames != (pulses := self.schedule.length):
            misplaced = pulses in data.shape or frames > pulses
            mend = f"its axes should be {layout}" if misplaced else f"set schedule.pulses to {frames}"
            found = f"has shape {data.shape}, so {frames} frames, but the schedule has {pulses} pulses"
            raise FieldError(field, f"{found}; {mend}{', with a frame for each pulse' if misplaced else ''}")
        if not data.any():
            raise FieldError(field, "is zero throughout; check the file and its key")

    def _check_kspace(self, kspace: NDArray[Any]) -> None:
        _, frames, coils, samples = self.samples.shape
        self._check_frames("kspace", kspace, frames, "(frames, coils, samples), after any slices")
        if self.trajectory is None:
            raise FieldError("trajectory", "is missing; give the scan's k, in cycles per pixel")
        field = "trajectory.k" if self.trajectory.k else "trajectory.spiral"
        k = self.trajectory.k.values if self.trajectory.k else self.trajectory.build(max(self.shape))[0]
        if k.shape[1] != samples:
            found = f"has shape {k.shape}, but kspace {kspace.shape} has {samples} samples on its last axis"
            raise FieldError(field, f"{found}; give (arms, samples) and (frames, coils, samples)")
        if self.trajectory.k and len(k) != frames:
            arm = Sampling.of(k, len(k)).arm
            period = arm.max() + 1
            cut_short = len(k) % period and np.array_equal(arm, np.arange(len(k)) % period)
            if len(k) > frames or cut_short:
                found = f"has shape {k.shape}, but kspace has {frames} frames"
                raise FieldError(field, f"{found}; give a row for each frame, or one whole cycle of the arms")
        if coils > MAX_COILS:
            raise FieldError(
                "kspace", f"has shape {kspace.shape}, so {coils} coils; give at most {MAX_COILS}"
            )

    def _check_maps(self) -> None:
        if self.truth is not None and self.simulation is not None:
            raise FieldError("truth", "cannot go with a simulation, which has its own maps; leave it out")
        if self.truth is not None and self.truth.t1_ms is None:
            raise FieldError("truth.t1_ms", "is missing; give t1_ms, t2_ms and proton_density")
        if self.coil_maps is not None:
            maps = self.coil_maps.values
            if (maps.shape[-1] if maps.ndim > 2 else 1) != self.coils or self.coils > MAX_COILS:
                found = f"has shape {maps.shape}, but the scan has {self.coils} coils"
                raise FieldError(
                    "coil_maps", f"{found}; give (rows, columns, coils), with at most {MAX_COILS}"
                )
            if not maps.any():
                raise FieldError("coil_maps", "is zero throughout; leave it out to have the maps estimated")
        for field, shape in self._map_shapes().items():
            if shape[-2:] != self.shape:
                found = f"has {shape[-2:]} pixels, but the matrix is {self.shape}"
                raise FieldError(field, f"{found}; make them equal, with any slices on the first axis")
            if math.prod(shape[:-2]) not in (1, self.slices):
                found = f"has {shape[0]} slices, but the scan has {self.slices}"
                raise FieldError(field, f"{found}; give one for each, or one for all")

    def _check_sizes(self) -> None:
        rows, columns = self.shape
        if not _MIN_SIDE <= min(rows, columns) <= max(rows, columns) <= _MAX_SIDE:
            raise FieldError(
                "matrix", f"is {rows} x {columns}; give {_MIN_SIDE} to {_MAX_SIDE} pixels a side"
            )
        if self.slices * rows * columns > _MAX_VOXELS:
            most = _MAX_VOXELS // (rows * columns)
            raise ValueError(f"the scan has {self.slices} slices; split it into jobs of at most {most}")
        if self.rank and self.rank > (most := self.most_rank):
            raise FieldError("rank", f"is more than the frames, atoms or matrix allow; give at most {most}")

    def _map_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape, without any channel axis, of each image or map in the spec."""
        shapes = {}
        if self.images is not None:
            shapes["images"] = self.images.values.shape[:-1]
        for prefix, section in ("simulation.", self.simulation), ("truth.", self.truth):
            shapes |= {prefix + n: a.values.shape for n, a in section or () if isinstance(a, Array)}
        if self.coil_maps is not None:
            shapes["coil_maps"] = np.atleast_3d(self.coil_maps.values).shape[:-1]
        if self.b1_map is not None:
            shapes["b1_map"] = self.b1_map.values.shape
        return shapes

    @property
    def samples(self) -> NDArray[np.complex64]:
        """The given k-space as (slices, frames, coils, samples)."""
        assert self.kspace is not None
        values = self.kspace.values
        return np.expand_dims(values, {2: (0, 2), 3: (0,), 4: ()}[values.ndim])

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a slice."""
        if self.matrix is not None:
            return self.matrix
        for shape in self._map_shapes().values():
            return shape[-2], shape[-1]
        if self.simulation is None:
            raise FieldError("matrix", "is missing; give the image's rows and columns, such as [256, 256]")
        return _BRAIN_SHAPE

    @property
    def slices(self) -> int:
        """The number of slices."""
        if self.kspace is not None:
            return len(self.samples)
        counts = [math.prod(shape[:-2]) for shape in self._map_shapes().values()]
        return counts[0] if self.images is not None else max(counts, default=1)

    @property
    def coils(self) -> int:
        """The number of receive coils."""
        if self.kspace is not None:
            return int(self.samples.shape[2])
        if self.simulation is not None and self.simulation.coils:
            return self.simulation.coils
        return int(np.atleast_3d(self.coil_maps.values).shape[-1]) if self.coil_maps else 1

    @property
    def most_rank(self) -> int:
        """The highest rank that the scan allows."""
        return min(
            self.schedule.length, self.dictionary.axes().size, MAX_COEFFICIENTS // math.prod(self.shape)
        )

    def played(self, receiver_follows_rf: bool) -> Sequence:
        """The sequence in SI units. Balanced SSFP alternates its RF phase unless the schedule has signs."""
        schedule = self.schedule.build(_FISP_TE_MS if self.te_ms is None else self.te_ms)
        if balanced := self.sequence == "bssfp":
            if self.te_ms is None and self.schedule.te_ms is None:
                schedule = replace(schedule, te=schedule.tr / 2)
            if self.schedule.phase_deg is None and schedule.flip.min() >= 0:
                schedule = replace(schedule, phase=np.resize(np.array([0.0, np.pi]), schedule.pulses))
        return Sequence(
            schedule, balanced, self.initial_mz, self.inversion_time_ms / 1000, receiver_follows_rf
        )


def of_slice(values: NDArray[Any], index: int, axes: int = 2) -> NDArray[Any]:
    """One slice, of so many `axes`, from an array that has one for each slice or one for all."""
    return values if values.ndim == axes else values[index % len(values)]
