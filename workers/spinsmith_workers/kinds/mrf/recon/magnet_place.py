"""Where a scan's slices lie in the magnet, as its gradient coils have their axes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.mrf.scan.concomitant import concomitant_turns
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath
from spinsmith_kernels.mrf.scan.scan import Scan

_BLURRING_TURNS = 0.15
"""In a readout. Less does not show beside the field of a shimmed head."""
_ARMS = 4
"""So many stand for all."""


@dataclass(frozen=True, eq=False)
class MagnetPlace:
    """In metres: the step of one pixel along each image axis, (2, 3), and the centre of each slice."""

    pixel_steps: FloatArray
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
        return cls(axes[:2] * np.array(voxel_mm)[:2, None] / 1e3, centres)

    def concomitant_warnings(self, path: ReadoutPath, inside: BoolArray, field_strength: float) -> list[str]:
        """One, if that field blurs the object, which is `inside` (slices, rows, columns)."""
        if path.times is None or not inside.any():
            return []
        slices, *pixels = np.nonzero(inside)
        places = (np.transpose(pixels) - np.array(inside.shape[1:]) // 2) @ self.pixel_steps
        places += self.centres[slices % len(self.centres)]
        dwell, to_metres = float(np.median(np.diff(path.times))), np.linalg.pinv(self.pixel_steps).T
        turns = max(
            concomitant_turns(
                np.column_stack([k.real, k.imag]) @ to_metres, dwell, places, field_strength
            ).max()
            for k in path.k[:_ARMS]
        )
        return [
            f"At {field_strength:.3g} T, the gradients' concomitant field turns part of the object by {turns:.2g} "
            f"cycles in a readout, as {turns / np.ptp(path.times):.0f} Hz off resonance would. That blur is not "
            "corrected. It grows with the squares of the readout's gradient and of the distance along the bore."
        ] * bool(turns > _BLURRING_TURNS)
