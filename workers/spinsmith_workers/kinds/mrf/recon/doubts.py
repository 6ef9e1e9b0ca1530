"""The warnings of a reconstruction, and its remarks. Those that count voxels count the object's alone."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from spinsmith_kernels.base.arrays import BoolArray
from spinsmith_kernels.mrf.recon.off_resonance import MOST_TURNS
from spinsmith_kernels.mrf.recon.sensitivity import BRAIN
from spinsmith_workers.kinds.mrf.assessment.measurability import TIMES, by_sampling, by_signal
from spinsmith_workers.kinds.mrf.recon.kspace import estimates_coil_maps, open_readings
from spinsmith_workers.kinds.mrf.recon.models import signals_of
from spinsmith_workers.kinds.mrf.recon.scoring import Volumes
from spinsmith_workers.kinds.mrf.recon.sections import measured_b1, usable_b1
from spinsmith_workers.kinds.mrf.recon.settings import matches_continuously, tolerance_of, unused_settings
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import Finished, Subspace

_POOR_RESIDUAL = 0.3
"""Where the noise is not known, or gridding alone leaves its aliasing in the maps."""
_FAR_ABOVE_NOISE = 2.0
"""The unexplained signal then has three times the noise's energy."""
_OWN_RESIDUAL = {"series": 0.005, "k-space": 0.02, "atoms": 0.03}
"""What a right model leaves of data without noise: through the table's interpolation, through estimated coil
maps and decay during the readout, and through the steps between atoms."""
_BORDER_RESIDUAL = 0.15
"""Over the fourth root of a slice's voxels: what is left where tissues mix and ring. A brain leaves 0.09 to 0.13."""
_NEARLY_SETTLED = 1.5
"""Times the default tolerance. At three times, a small scan of few arms is still 5% from where it would end."""
_MANY_VOXELS = 0.05
"""Fewer are the voxels at borders, whose ringing can match anything."""
_FLUID_MS = {"t1_ms": 2500.0, "t2_ms": 500.0}
"""Only fluid has longer times, even at 7 T."""
_MUCH_FLUID = 1 / 3
"""Of the object. A slice through a brain's ventricles has up to a fifth."""
_POOR_SUBSPACE = 0.01
"""Lost signal of 10% in amplitude."""
_B1_MARGIN = 0.025
"""A B1 this far beyond the dictionary moves T2 by about 5%."""
_NEAR_VALUE, _NEAR_VOXELS, _FEW_VOXELS = 0.03, 1.5, 0.01
"""Fields are smooth enough for a value from this share of the image away, or from a neighbour, to fill a hole."""


@dataclass
class Doubts:
    """The `warnings` and `remarks` of finished maps, which have these `edges` of the dictionary."""

    spec: ReconstructionSpec
    subspace: Subspace
    finished: list[Finished]
    metrics: dict[str, Any]
    volumes: Volumes
    edges: dict[str, BoolArray]
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        spec, unmeasured = self.spec, self._unmeasured()
        self.warnings += [
            f"{name} has no effect on the method {spec.method}." for name in unused_settings(spec)
        ]
        if not self.volumes["foreground"].any():
            self.warnings.append("The maps are empty; check the data, and lower regularisation if it is set.")
        # No setting mends a scan that measures nothing, so advice on them would mislead.
        if len(unmeasured) < 2:
            self._residual()
            self._settling()
            self._edges(unmeasured)
            self._subspace()
        self._fields()
        self._readouts()
        self.warnings += spec.scan.warnings + spec.acquisition_warnings(measured=spec.simulation is None)

    def _unmeasured(self) -> list[str]:
        """The maps that the scan cannot tell, for brain or for the tissues of the dictionary nearest to it."""
        scan, axes = self.spec.scan, self.spec.scan.axes
        ranges = np.array([[values[0], values[-1]] for values in (axes.grid.t1, axes.grid.t2, axes.b1)])
        # A table ends with its range, and the differences need room inside it.
        room = np.minimum(np.sqrt(ranges[:, 1] / ranges[:, 0]), 1.1)
        tissues = np.clip(BRAIN, ranges[:, 0] * room, ranges[:, 1] / room)
        wanted = tuple(time for time, own in zip(TIMES, room, strict=False) if own > 1.05)
        found = scan.path and by_sampling(scan.path.k, scan.framing.frames, scan.shape)
        found = found or by_signal(signals_of(self.spec, self.subspace), tissues, wanted)
        self.warnings += found.warnings
        return [f"{time.lower()}_ms" for time in found.times]

    def _residual(self) -> None:
        spec, residual, ratio = self.spec, self.metrics["residual"], self.metrics.get("residual_over_noise")
        checks = "the schedule, its preparations and repeats, the pulse's shape"
        checks += (
            " and any window"
            if spec.images
            else ", the trajectory, the matrix, and the maps of B0, B1 and the coils"
        )
        if ratio is None or (spec.method == "matched-filter" and not spec.images):
            if residual > _POOR_RESIDUAL:
                self.warnings.append(
                    f"The maps leave a residual of {residual:.0%}. Unless that is noise or aliasing, check {checks}."
                )
            return
        own = _OWN_RESIDUAL[
            "atoms" if not matches_continuously(spec) else "series" if spec.images else "k-space"
        ]
        if ratio < _FAR_ABOVE_NOISE or residual < own:
            return
        times = f"{ratio:.1f} times" if ratio < 100 else "over 100 times"
        found = f"The maps leave a residual of {residual:.1%}, which is {times} the noise"
        voxels = max(self.volumes["foreground"].sum(axis=(1, 2)).mean(), 1)
        if not spec.images and residual * math.sqrt(1 - ratio**-2) < _BORDER_RESIDUAL * voxels**-0.25:
            self.remarks.append(
                f"{found}. That is usual at so coarse a matrix, where many voxels mix tissues."
            )
        else:
            self.warnings.append(
                f"{found}, so the model does not explain the data. Check {checks}; the misfit map shows where it fails."
            )

    def _settling(self) -> None:
        if self.metrics["converged"]:
            return
        steps, by_default = self.metrics["iterations"], self.spec.model_copy(update={"tolerance": None})
        if any(
            work.history.changes[-1]
            > max(tolerance_of(self.spec, work), _NEARLY_SETTLED * tolerance_of(by_default, work))
            for work in self.finished
            if work.history.changes
        ):
            self.warnings.append(f"The iteration had not settled after {steps} steps; raise max_iterations.")
        else:
            self.remarks.append(
                f"The iteration ended after {steps} steps, when the maps had all but settled."
            )

    def _edges(self, unmeasured: list[str]) -> None:
        inside = max(self.volumes["foreground"].sum(), 1)
        fluid, other = np.zeros((2, *self.volumes["foreground"].shape), bool)
        for end, mask in self.edges.items():
            side, name = end.split()
            if side == "greatest" and name in _FLUID_MS and name not in unmeasured:
                fluid |= mask & (self.volumes[name] >= _FLUID_MS[name])
            if name not in unmeasured:
                other |= mask
        if np.sum(other & ~fluid) > _MANY_VOXELS * inside or fluid.sum() > _MUCH_FLUID * inside:
            self.warnings.append(
                f"{other.sum() / inside:.0%} of the object's voxels sit at the dictionary's edge, "
                "so their values are only bounds; widen the dictionary."
            )
        elif fluid.sum() > _FEW_VOXELS * inside:
            self.remarks.append(
                f"{fluid.sum() / inside:.0%} of the object is fluid whose T1 or T2 is at the end of the dictionary. "
                "Those values are lower bounds, and do not affect the other voxels."
            )

    def _subspace(self) -> None:
        if (loss := self.metrics["subspace_loss"]) > _POOR_SUBSPACE:
            self.warnings.append(
                f"Rank {self.metrics['rank']} leaves out {loss:.1%} of the dictionary's energy; "
                "raise rank, or narrow the dictionary."
            )

    def _fields(self) -> None:
        scan, inside = self.spec.scan, self.volumes["foreground"]
        if estimates_coil_maps(self.spec):
            self.remarks.append(
                "The coil maps were estimated, so the proton density carries the coils' combined shading."
            )
        if "b0_hz" in scan.given:
            b0 = np.array([scan.map("b0_hz", index) for index in range(scan.slices)])
            self._holes("b0_hz", np.isfinite(b0), "0")
            span = np.ptp(np.append(b0[np.isfinite(b0)], 0))
            if (
                scan.path
                and scan.path.times is not None
                and (turns := span * np.ptp(scan.path.times)) > MOST_TURNS
            ):
                self.warnings.append(
                    f"b0_hz spans {span:.0f} Hz, or {turns:.0f} turns in a readout, which the correction cannot "
                    "follow. Check its unit, and set it to NaN in air."
                )
        if "b1_map" in scan.given:
            b1 = np.array([scan.map("b1_map", index) for index in range(scan.slices)])
            self._holes("b1_map", measured_b1(b1), "1")
            used, axis = np.array([usable_b1(each) for each in b1])[inside], scan.axes.b1
            if count := np.sum((used < axis[0] - _B1_MARGIN) | (used > axis[-1] + _B1_MARGIN)):
                self.warnings.append(
                    f"b1_map lies beyond dictionary.b1 in {count} voxels of the object; widen that range."
                )

    def _holes(self, name: str, known: BoolArray, nominal: str) -> None:
        inside = self.volumes["foreground"]
        if not (holes := inside & ~known).any():
            return
        found = f"{name} has no value in {max(holes.sum() / inside.sum(), 0.01):.0%} of the object"
        if empty := [str(at) for at, each in enumerate(known) if inside[at].any() and not each.any()]:
            self.warnings.append(
                f"{found}, and none at all in slice {', '.join(empty)}, where {nominal} is used. "
                "Give a map that covers the scan."
            )
            return
        near = max(_NEAR_VALUE * max(known.shape[1:]), _NEAR_VOXELS)
        far = inside & (np.array([distance_transform_edt(~each) for each in known]) > near)
        if far.sum() > _FEW_VOXELS * inside.sum():
            self.warnings.append(
                f"{found}. The nearest value is used there, which may be far off. Give a map that covers the object."
            )
        else:
            self.remarks.append(f"{found}, where a neighbour's is used.")

    def _readouts(self) -> None:
        raw, reading, readings = self.spec.scan.raw, self.subspace.reading, open_readings(self.spec)[0]
        if raw and raw.set_aside:
            self.remarks.append(f"These readouts were left out: {', '.join(raw.set_aside)}.")
        if raw and raw.is_reordered:
            self.remarks.append("The slices are in the order of their positions, and not of their counter.")
        if any(each.mirrored for each in readings):
            done = "turned round" if reading.mirrored else "left in the order of time"
            self.remarks.append(
                f"The readouts that are flagged as reversed were {done}, as the data suggest."
            )
        if any(each.phase_sign for each in readings):
            done = (
                "were taken off the data"
                if reading.phase_sign
                else "were not in the data, or only move the image"
            )
            self.remarks.append(f"The phases that the file lists for each sample {done}.")
