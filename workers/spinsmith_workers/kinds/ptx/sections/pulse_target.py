"""What a parallel-transmit pulse is judged by, whether it is designed or given."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.ptx.aims import AimedSpins
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_workers.framework.spec import RELEASED, FieldError
from spinsmith_workers.kinds.ptx.sections.conventions import check_protons, file_sign
from spinsmith_workers.kinds.ptx.sections.drive import DriveSpec
from spinsmith_workers.kinds.ptx.sections.maps import AS_LIST, MAX_SUBJECTS, RealMap, Subject
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels
from spinsmith_workers.sections.ranges import OrderedRanges
from spinsmith_workers.sections.scanner import MAX_GRADIENT_MT_PER_M, MAX_SLEW_T_PER_M_PER_S

Lines = Annotated[list[Annotated[float, Field(ge=-2e4, le=2e4)]], Field(min_length=1, max_length=9), AS_LIST]
AIMS = "flip_deg", "tr_ms", "water_hz", "fat_hz", "fat_weight"
GRADIENT_LIMITS = "max_gradient_mt_per_m", "max_slew_t_per_m_per_s"
"""`pulse.npz` holds both groups of fields, so that a pulse is evaluated as it was designed."""
_PARALLEL = 0.9
"""The cosine between slices that count as one orientation: subjects' heads are tilted by less than 25 degrees."""


_Scale = Annotated[float, Field(ge=0.3, le=2)]
_Hertz = Annotated[float, Field(ge=-5000, le=5000)]


class Conditions(OrderedRanges):
    """Ranges, each as [low, high], by which a scan may differ from the maps."""

    b1_scale: tuple[_Scale, _Scale] = (1.0, 1.0)
    """The range of the true B1 over that of the maps, as `[low, high]`."""
    off_resonance_hz: tuple[_Hertz, _Hertz] = (0.0, 0.0)
    """The range of the offset that is added to the B0 map, as `[low, high]`."""


class PtxSubject(Subject):
    """One of the subjects that share a pulse."""

    b0_hz: RealMap | None = None
    """This subject's map of the offset from resonance. By default it is the one in `AdjDataUser.mat`, or else
    zero."""


class PulseTarget(DriveSpec):
    """Maps, limits, and the wanted flip angle at each frequency."""

    uses_b0 = True

    b0_hz: RealMap | None = None
    """The map of the offset from resonance; a BIDS sidecar's other unit is converted. By default it is the one in
    `AdjDataUser.mat`, or else zero."""
    subjects: list[PtxSubject] | None = Field(default=None, min_length=1, max_length=MAX_SUBJECTS)
    """The maps of several subjects, in place of `b1`, `mask` and `b0_hz`, for one universal pulse. Their grids may
    differ, and every voxel counts alike."""
    flip_deg: float = Field(default=10.0, ge=0.01, le=180)
    """The wanted flip angle. For an inversion or a refocusing pulse the default is 180."""
    pulse_type: Purpose | None = None
    """What a free pulse, or one that is evaluated, is for. By default it is an excitation."""
    robustness: Conditions | None = None
    """The ranges by which a scan may differ from the maps. A free pulse is designed for them, and the report of a
    non-selective pulse gives its errors at their ends."""
    tr_ms: float | None = Field(default=None, gt=0, le=1e6)
    """The time from one pulse to the next, of any slice, over which power and SAR are averaged. By default they are
    averaged over the pulse alone, which overstates them."""
    water_hz: Lines | None = None
    """The frequencies that a water-selective pulse is to excite. By default that is 0 alone; give several for a wider
    band."""
    fat_hz: Lines | None = None
    """The frequencies that a water-selective pulse is to leave alone. A design takes fat to lie 3.4 ppm below water
    at `scanner.field_strength_t`, unless you give them."""
    fat_weight: float | None = Field(default=None, gt=0, le=1e6)
    """How much each frequency of fat counts in the error, against 1 for each of water; by default, 1. Raise it to
    suppress fat better, at the cost of uniformity."""
    max_gradient_mt_per_m: float = Field(
        default=MAX_GRADIENT_MT_PER_M, ge=1, le=2000, json_schema_extra=RELEASED
    )
    """Today `scanner.max_gradient_mt_per_m`."""
    max_slew_t_per_m_per_s: float = Field(
        default=MAX_SLEW_T_PER_M_PER_S, ge=1, le=20_000, json_schema_extra=RELEASED
    )
    """Today `scanner.max_slew_t_per_m_per_s`."""

    @model_validator(mode="before")
    @classmethod
    def _default_flip(cls, document: Any) -> Any:
        turns_over = isinstance(document, dict) and document.get("pulse_type") in ("inversion", "refocusing")
        return {"flip_deg": 180} | document if turns_over else document

    @property
    def is_selective(self) -> bool:
        """Whether the pulse excites a slice across the third axis."""
        raise NotImplementedError

    @property
    def needs_place(self) -> bool:
        return self.is_selective or bool(self.axes_used)

    @property
    def directions(self) -> FloatArray | None:
        """Those of the pulse's gradients, if a header gives them."""
        return self.regions[0].geometry.directions

    @property
    def precession_sign(self) -> int:
        return self.scanner.map_phase_sign or 1

    @property
    def is_played_backwards(self) -> bool:
        """Whether an export reverses the pulse, since the spins of a Pulseq file precess the other way."""
        return self.precession_sign != file_sign(self.scanner)

    @property
    def flip(self) -> float:
        return math.radians(self.flip_deg)

    @property
    def lines(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The frequencies of the design, with their targets and their shares of the cost."""
        water, fat = self.water_hz or [0.0], self.fat_hz or []
        shares = np.array([1.0] * len(water) + [self.fat_weight or 1.0] * len(fat))
        return np.array(water + fat), np.r_[np.ones(len(water)), np.zeros(len(fat))], shares / shares.sum()

    def period_s(self, duration_s: float) -> float:
        """The time over which a pulse's power is averaged."""
        return self.tr_ms / 1e3 if self.tr_ms else duration_s

    def spins(self, voxels: Voxels, origin: FloatArray | None = None) -> AimedSpins:
        """The voxels at each frequency in turn, placed from the isocentre or from `origin`.

        Maps whose phase runs the other way see every field along z reversed.
        """
        frequencies, targets, shares = self.lines
        b0 = voxels.b0()
        return AimedSpins(
            np.tile(voxels.b1(), (len(targets), 1)),
            self.precession_sign * np.tile(self.positions(voxels, origin), (len(targets), 1)),
            self.precession_sign * np.add.outer(frequencies, b0).ravel(),
            np.repeat(targets, len(b0)),
            np.repeat(shares / len(b0), len(b0)),
        )

    def positions(self, voxels: Voxels, origin: FloatArray | None = None) -> FloatArray:
        """In metres along the pulse's gradients. A slice-selective pulse meets each slice at its centre."""
        positions, used = np.zeros((len(voxels), 3)), self.axes_used
        origin = np.zeros(3) if origin is None else origin
        for region, at, part in zip(self.regions, voxels.indices, voxels.split(positions), strict=True):
            if used:
                part[:, :used] = region.geometry.positions(at, self.directions, origin)[:, :used]
        return positions

    def _check_pulse(self, key: str) -> None:
        if any(region.mask.ndim == 1 for region in self.regions):
            raise FieldError(
                "b1", "is a list of voxels; give maps of a slice or a volume, with channels last"
            )
        self._check_drive(key)
        check_protons(self.scanner)
        if self.pulse_type == "inversion" and self.flip_deg <= 90:
            raise FieldError("flip_deg", "is too small to invert; remove it, or set pulse_type to excitation")
        for index, region in enumerate(self.regions):
            own = self.subjects and self.subjects[index].voxel_size_mm
            field = f"subjects.{index}.voxel_size_mm" if own else "voxel_size_mm"
            known = [np.isfinite(along).all() for along in region.geometry.offsets[: self.axes_used]]
            if not all(known[:2]) or not (all(known) or own or self.voxel_size_mm):
                raise FieldError(field, "is missing, and the gradient blips depend on it; add it")
            if not all(known):
                raise FieldError(field, "has two numbers for a volume; give one, or three")
            ours, theirs = self.directions, region.geometry.directions
            cosine = 1.0 if ours is None or theirs is None else abs(ours[:, 2] @ theirs[:, 2])
            if self.is_selective and cosine < _PARALLEL:
                raise FieldError(
                    f"subjects.{index}.b1" if self.subjects else "b1",
                    "has its slices in another orientation than the pulse; give maps with the same slices",
                )
        self.unit_warnings()

    def _check_period(self, duration_s: float) -> None:
        if self.tr_ms is not None and self.tr_ms < 1e3 * duration_s * (1 - 1e-9):
            raise FieldError("tr_ms", f"is less than the pulse's {1e3 * duration_s:.4g} ms; raise it")
