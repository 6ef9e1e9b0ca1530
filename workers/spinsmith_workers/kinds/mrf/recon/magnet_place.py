"""Where a scan's slices lie in the magnet, as its gradient coils have their axes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.scan.concomitant import concomitant_turns
from spinsmith_kernels.mrf.scan.scan import Scan

_BLURRING_TURNS = 0.15
"""The cycles in a readout that get a warning. Less does not show beside the field of a shimmed head."""
_ARMS = 4
"""The field is computed for so many arms, which stand for all."""


@dataclass(frozen=True, eq=False)
class MagnetPlace:
    """In metres: the step of one voxel along each image axis, (3, 3), and the centre of each slice or of a volume."""

    steps: FloatArray
    centres: FloatArray

    @classmethod
    def of(
        cls,
        scan: Scan,
        places: tuple[FloatArray, FloatArray] | None,
        voxel_mm: tuple[float, float, float],
        is_on_side: bool,
    ) -> Self:
        """Without the `slice_places` of raw data, a Pulseq file's axes are taken as the coils' own."""
        if places is not None:
            order = [1, 0, 2] if is_on_side else [0, 1, 2]
            axes, centres = places[0][0][:, order], places[1][:, order] / 1e3
        else:
            axes = scan.readouts.axes if scan.readouts else np.eye(3)
            centres = np.array(scan.positions)[:, None] * axes[2]
        return cls(axes * np.array(voxel_mm)[:, None] / 1e3, centres)

    def concomitant_warnings(self, data: Kspace | Volume, inside: BoolArray) -> list[str]:
        """One, if that field blurs the object, which is `inside` (slices, rows, columns)."""
        if (times := data.times) is None or not inside.any():
            return []
        # The field grows with the distance from the isocentre, so the first and last voxel of each row will do.
        ends = inside & ~(
            np.roll(inside, 1, 2)
            & np.roll(inside, -1, 2)
            & (np.arange(inside.shape[2]) % (inside.shape[2] - 1) > 0)
        )
        slices, *pixels = np.nonzero(ends)
        places = (np.transpose(pixels) - np.array(inside.shape[1:]) // 2) @ self.steps[:2]
        places += self.centres[slices % len(self.centres)]
        if isinstance(data, Volume):
            places += np.outer(slices - len(inside) // 2, self.steps[2])
            arms = data.trajectory.k(data.some[:_ARMS]) @ np.linalg.inv(self.steps).T
        else:
            k = data.path.k[:_ARMS]
            arms = np.stack([k.real, k.imag], axis=2) @ np.linalg.pinv(self.steps[:2]).T
        dwell, field_strength = float(np.median(np.diff(times))), data.scan.field_strength
        turns = max(concomitant_turns(arm, dwell, places, field_strength).max() for arm in arms)
        return [
            f"At {field_strength:.3g} T, the gradients' concomitant field turns part of the object by {turns:.2g} "
            f"cycles in a readout, as {turns / np.ptp(times):.0f} Hz off resonance would. That blur is not "
            "corrected. It grows with the squares of the readout's gradient and of the distance along the bore."
        ] * bool(turns > _BLURRING_TURNS)
