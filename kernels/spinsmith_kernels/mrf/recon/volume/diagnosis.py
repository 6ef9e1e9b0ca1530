"""What is to be said of a volume's maps, beside all that is said of slices."""

import numpy as np

from spinsmith_kernels.mrf.recon.diagnosis import Diagnosis
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.volume.focus import blur_of
from spinsmith_kernels.mrf.recon.volume.recording import LEAST_PROFILE, Volume

_COARSE = 0.55
"""A scan that reaches beyond this, in cycles per voxel, is finer than the matrix. A readout may run a little past the
edge."""
_FOLDING_SIGNAL = 0.5
"""The profile in the outermost planes at which a slab reaches well beyond the field of view."""
_FOLDED_SHARE = 0.02
"""The object reaches an outermost plane if it has this share of its widest plane there."""


def diagnosis_of(findings: Findings) -> Diagnosis:
    """That of slices or of a volume."""
    diagnosis, data = Diagnosis(findings), findings.reconstruction.data
    if not isinstance(data, Volume):
        return diagnosis
    if data.trajectory.reach.max() > _COARSE:
        own = " x ".join(map(str, data.readouts.volume_matrix))
        diagnosis.remarks.append(
            f"The scan resolves {own} voxels. Its samples beyond this matrix were left out."
        )
    if data.readouts.slab_pulse is not None:
        excited = np.flatnonzero(data.profile >= LEAST_PROFILE)
        outside = f" Only planes {excited[0]} to {excited[-1]} have flips that are large enough for maps."
        diagnosis.remarks.append(
            "Each plane was fitted with the flips that the slab's profile gives it."
            + outside * (len(excited) < data.slices)
        )
    areas = findings.volumes["foreground"].sum(axis=(1, 2))
    if data.profile[[0, -1]].max() > _FOLDING_SIGNAL and areas[[0, -1]].min() > _FOLDED_SHARE * areas.max():
        diagnosis.warnings.append(
            "The object reaches both ends of the field of view along z, and the pulses excite beyond them. What lies "
            "there folds into the maps. Select a thinner slab, or encode more partitions."
        )
    corner = data.as_one(((0, 2),) * 3)
    if (
        data.b0_hz is not None
        and np.nanmax(np.abs(data.b0_hz))
        and not blur_of(corner, data.b0_hz[np.isfinite(data.b0_hz)])
    ):
        diagnosis.warnings.append(
            "b0_hz was not used. In a volume it corrects only readouts that run steadily away from the centre of "
            "k-space, or towards it, as spirals do."
        )
    return diagnosis
