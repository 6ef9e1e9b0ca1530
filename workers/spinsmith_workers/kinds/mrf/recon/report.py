"""The metrics, files and warnings of a reconstruction."""

import gzip
import math
from dataclasses import asdict
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Image
from numpy.typing import NDArray

from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.mrf.recon import figures
from spinsmith_workers.kinds.mrf.recon.phantom import usable_b1
from spinsmith_workers.kinds.mrf.recon.scoring import Comparison, Volumes, axis_values, edges, found_volumes
from spinsmith_workers.kinds.mrf.recon.settings import settings_of, unused_settings
from spinsmith_workers.kinds.mrf.recon.sources import estimates_coil_maps
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import State

_POOR_RESIDUAL = 0.3
_MANY_VOXELS = 0.05
_POOR_SUBSPACE = 0.01
_TISSUE_HEADER = "T1, ms", "T2, ms", "Voxels", "T1 bias", "T1 RMS error", "T2 bias", "T2 RMS error"


def reconstruction_report(spec: ReconstructionSpec, state: State) -> Report:
    """The report of a finished job."""
    finished = sorted(state.finished, key=lambda work: work.index)
    volumes = found_volumes(spec, finished)
    ends = edges(spec, volumes)
    volumes["at_edge"] = np.any(list(ends.values()), axis=0)
    metrics = _metrics(spec, state, volumes)
    drawn = [figures.maps_picture(volumes, ends)]
    counts: list[list[str | float | None]] = [[end, int(mask.sum())] for end, mask in ends.items()]
    tables = [Table("Voxels at the dictionary's edge", ["Edge", "Voxels"], counts)]
    if spec.simulation or spec.truth:
        comparison = Comparison.of(spec, volumes)
        metrics |= {f"nmse_{name.removesuffix('_ms')}": value for name, value in comparison.nmse().items()}
        metrics["scored_voxels"] = int(comparison.scored.sum())
        drawn.append(figures.errors_picture(comparison))
        if tissues := comparison.tissues():
            metrics["tissues"] = tissues
            tables.insert(
                0, Table("Errors by tissue, ms", _TISSUE_HEADER, [list(t.values()) for t in tissues])
            )
    if metrics["iterations"]:
        drawn.append(figures.convergence_picture([w.history for w in finished], settings_of(spec).tolerance))
    stacked = spec.slices > 1 or any(array and array.values.ndim == 4 for array in (spec.kspace, spec.images))
    return Report(
        metrics,
        {"maps.npz": {name: volume if stacked else volume[0] for name, volume in volumes.items()}},
        drawn,
        tables,
        _warnings(spec, metrics, volumes),
        {f"{name}.nii.gz": _nifti(spec, volume) for name, volume in volumes.items() if volume.dtype != bool},
    )


def _metrics(spec: ReconstructionSpec, state: State, volumes: Volumes) -> dict[str, Any]:
    subspace, finished = state.subspace, state.finished
    assert subspace is not None
    loss = max((work.loss for work in finished if work.energy), default=subspace.loss)
    settings = settings_of(spec, loss)
    metrics = {
        "iterations": max(len(work.history.changes) for work in finished),
        "converged": all(w.history.changes[-1] <= settings.tolerance for w in finished if w.history.changes),
        "residual": math.sqrt(
            sum(w.unexplained for w in finished) / (sum(w.energy for w in finished) or 1.0)
        ),
        "rank": max(work.rank for work in finished),
        "subspace_loss": loss,
        "atoms": spec.dictionary.axes().size,
        "edge_fraction": volumes["at_edge"].sum() / max(volumes["foreground"].sum(), 1),
        "settings": asdict(settings),
    }
    if spec.played(subspace.receiver_follows_rf).schedule.phase.any():
        metrics["receiver_phase"] = "follows-rf" if subspace.receiver_follows_rf else "fixed"
    if spec.simulation:
        metrics["kspace_noise_sd"] = np.mean([work.noise_sd or 0.0 for work in finished])
    return metrics


def _warnings(spec: ReconstructionSpec, metrics: dict[str, Any], volumes: Volumes) -> list[str]:
    warnings = [f"{name} has no effect on the method {spec.method}." for name in unused_settings(spec)]
    if not volumes["foreground"].any():
        warnings.append("The maps are empty; check the data, and lower regularisation if it is set.")
    if metrics["residual"] > _POOR_RESIDUAL:
        warnings.append(
            f"The maps leave a residual of {metrics['residual']:.0%}. Unless that is noise or aliasing, "
            "check the schedule, initial_mz, the matrix, the order of the arms and any coil maps."
        )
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
    if spec.b1_map is not None:
        axis, b1 = axis_values(spec)["b1"], usable_b1(spec.b1_map.values)
        beyond = (b1 < 1.5 * axis[0] - 0.5 * axis[1]) | (b1 > 1.5 * axis[-1] - 0.5 * axis[-2])
        if count := np.sum(beyond & volumes["foreground"]):
            warnings.append(
                f"b1_map lies beyond dictionary.b1 in {count} voxels of the object; widen that range."
            )
    return warnings


def _nifti(spec: ReconstructionSpec, volume: NDArray[Any]) -> bytes:
    """A volume as (rows, columns, slices) about the origin. The scan's place in the scanner is not known."""
    spiral = spec.trajectory.spiral if spec.trajectory else None
    size = spec.voxel_size_mm or (spiral.field_of_view_mm / max(spec.shape) if spiral else 1.0,) * 3
    voxels = np.moveaxis(volume, 0, -1)
    affine = np.diag([*size, 1.0])
    affine[:3, 3] = -(np.array(voxels.shape) // 2) * size
    image = Nifti1Image(voxels, affine)
    image.header.set_xyzt_units("mm" if spec.voxel_size_mm or spiral else "unknown")
    return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)
