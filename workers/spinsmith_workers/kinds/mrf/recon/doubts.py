"""The warnings of a reconstruction. Those that count voxels count the object's alone."""

from typing import Any

import numpy as np

from spinsmith_kernels.mrf.recon.off_resonance import MOST_TURNS
from spinsmith_workers.kinds.mrf.recon.kspace import estimates_coil_maps
from spinsmith_workers.kinds.mrf.recon.scoring import Volumes
from spinsmith_workers.kinds.mrf.recon.sections import usable_b1
from spinsmith_workers.kinds.mrf.recon.settings import matches_continuously, unused_settings
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec

_POOR_RESIDUAL = 0.3
"""Where the noise is not known, or gridding alone leaves its aliasing in the maps."""
_FAR_ABOVE_NOISE = 2.0
"""The unexplained signal then has three times the noise's energy."""
_OWN_RESIDUAL = {"series": 0.005, "k-space": 0.02, "atoms": 0.03}
"""What a right model leaves of data without noise: through the table's interpolation, through estimated coil
maps and decay during the readout, and through the steps between atoms."""
_MANY_VOXELS = 0.05
"""A brain has about so much fluid, which is at the edge of most dictionaries."""
_POOR_SUBSPACE = 0.01
"""Lost signal of 10% in amplitude."""
_B1_MARGIN = 0.025
"""A B1 this far beyond the dictionary moves T2 by about 5%."""


def warnings_of(spec: ReconstructionSpec, metrics: dict[str, Any], volumes: Volumes) -> list[str]:
    """All that should make a user doubt the maps."""
    warnings = [f"{name} has no effect on the method {spec.method}." for name in unused_settings(spec)]
    if not volumes["foreground"].any():
        warnings.append("The maps are empty; check the data, and lower regularisation if it is set.")
    warnings += _residual(spec, metrics)
    if not metrics["converged"]:
        warnings.append(
            f"The iteration had not settled after {metrics['iterations']} steps; raise max_iterations."
        )
    if metrics["edge_fraction"] > _MANY_VOXELS:
        warnings.append(
            f"{metrics['edge_fraction']:.0%} of the object's voxels sit at the dictionary's edge, "
            "so their values are only bounds; widen the dictionary."
        )
    if metrics["subspace_loss"] > _POOR_SUBSPACE:
        warnings.append(
            f"Rank {metrics['rank']} leaves out {metrics['subspace_loss']:.1%} of the dictionary's energy; "
            "raise rank, or narrow the dictionary."
        )
    if estimates_coil_maps(spec):
        warnings.append(
            "The coil maps were estimated, so the proton density carries the coils' combined shading."
        )
    warnings += _fields(spec, volumes) + spec.scan.warnings
    return warnings + spec.acquisition_warnings(measured=spec.simulation is None)


def _residual(spec: ReconstructionSpec, metrics: dict[str, Any]) -> list[str]:
    residual, ratio = metrics["residual"], metrics.get("residual_over_noise")
    checks = "the schedule, its preparations and repeats, the pulse's shape"
    checks += (
        " and any window"
        if spec.images
        else ", the trajectory, the matrix, and the maps of B0, B1 and the coils"
    )
    if ratio is None or (spec.method == "matched-filter" and not spec.images):
        doubt = (
            f"The maps leave a residual of {residual:.0%}. Unless that is noise or aliasing, check {checks}."
        )
        return [doubt] if residual > _POOR_RESIDUAL else []
    own = _OWN_RESIDUAL["atoms" if not matches_continuously(spec) else "series" if spec.images else "k-space"]
    if ratio < _FAR_ABOVE_NOISE or residual < own:
        return []
    times = f"{ratio:.1f} times" if ratio < 100 else "over 100 times"
    return [
        f"The maps leave a residual of {residual:.1%}, which is {times} the noise, so the model does not "
        f"explain the data. Check {checks}; the misfit map shows where it fails."
    ]


def _fields(spec: ReconstructionSpec, volumes: Volumes) -> list[str]:
    scan, inside, warnings = spec.scan, volumes["foreground"], []
    for field, filling in ("b1_map", "1"), ("b0_hz", "the nearest value"):
        if field not in scan.given:
            continue
        values = np.array([scan.map(field, index) for index in range(scan.slices)])[inside]
        holes = ~(values > 0) if field == "b1_map" else ~np.isfinite(values)
        if holes.sum() > _MANY_VOXELS * holes.size:
            warnings.append(
                f"{field} has no value in {holes.mean():.0%} of the object, where {filling} is used."
            )
        if field == "b0_hz" and scan.path and scan.path.times is not None:
            whole = np.array([scan.map(field, index) for index in range(scan.slices)])
            span = np.ptp(np.append(whole[np.isfinite(whole)], 0))
            if (turns := span * np.ptp(scan.path.times)) > MOST_TURNS:
                warnings.append(
                    f"b0_hz spans {span:.0f} Hz, or {turns:.0f} turns in a readout, which the correction cannot "
                    "follow. Check its unit, and set it to NaN in air."
                )
        if field == "b1_map":
            b1, axis = usable_b1(values), scan.axes.b1
            if count := np.sum((b1 < axis[0] - _B1_MARGIN) | (b1 > axis[-1] + _B1_MARGIN)):
                warnings.append(
                    f"b1_map lies beyond dictionary.b1 in {count} voxels of the object; widen that range."
                )
    return warnings
