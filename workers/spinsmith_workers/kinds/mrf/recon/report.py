"""The metrics, files and warnings of a reconstruction."""

import math
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Image
from numpy.typing import NDArray

from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.mrf.recon import figures
from spinsmith_workers.kinds.mrf.recon.doubts import Doubts
from spinsmith_workers.kinds.mrf.recon.models import axes_of
from spinsmith_workers.kinds.mrf.recon.scoring import (
    Comparison,
    Volumes,
    edges,
    found_volumes,
    region_statistics,
)
from spinsmith_workers.kinds.mrf.recon.settings import settings_of, tolerance_of
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec
from spinsmith_workers.kinds.mrf.recon.state import State

_GZIP_WINDOW = 16 + zlib.MAX_WBITS
"""The 16 asks zlib for a gzip header, which it writes with no date."""
_REGION_HEADER = (
    "Region",
    "Voxels",
    "T1 mean",
    "T1 SD",
    "T1 median",
    "T2 mean",
    "T2 SD",
    "T2 median",
    "Median misfit",
)
_TISSUE_HEADER = "T1, ms", "T2, ms", "Voxels", "T1 bias", "T1 RMS error", "T2 bias", "T2 RMS error"


def reconstruction_report(spec: ReconstructionSpec, state: State) -> Report:
    """The report of a finished job."""
    finished = sorted(state.finished, key=lambda work: work.index)
    assert state.subspace is not None
    axes = axes_of(spec, state.subspace)
    volumes = found_volumes(spec, axes, finished)
    ends = edges(spec, axes, volumes)
    volumes["at_edge"] = np.any(list(ends.values()), axis=0)
    metrics = _metrics(spec, state, volumes)
    drawn = [figures.maps_picture(volumes), figures.trust_picture(volumes, ends)]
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
    if regions := region_statistics(spec, volumes):
        metrics["regions"] = regions
        rows = [
            [r["name"], r["voxels"], *r["t1_ms"].values(), *r["t2_ms"].values(), r["misfit"]["median"]]
            for r in regions
        ]
        tables.insert(0, Table("Your regions, ms", _REGION_HEADER, rows))
    if metrics["iterations"]:
        tolerances = [tolerance_of(spec, work) for work in finished if work.history.changes]
        drawn.append(figures.convergence_picture([work.history for work in finished], tolerances))
    doubts = Doubts(spec, state.subspace, finished, metrics, volumes, ends)
    data = spec.kspace or spec.images
    stacked = spec.scan.slices > 1 or (data and data.values.ndim == 4 and not data.grid)
    return Report(
        metrics,
        {"maps.npz": {name: volume if stacked else volume[0] for name, volume in volumes.items()}},
        drawn,
        tables,
        doubts.warnings,
        {f"{name}.nii.gz": _nifti(spec, volume) for name, volume in volumes.items() if volume.dtype != bool},
        remarks=doubts.remarks,
    )


def _metrics(spec: ReconstructionSpec, state: State, volumes: Volumes) -> dict[str, Any]:
    subspace, finished = state.subspace, state.finished
    assert subspace is not None
    loss = max((work.loss for work in finished if work.energy), default=subspace.loss)
    noises, misfits = (
        [work.noise for work in finished if work.noise],
        volumes["misfit"][volumes["foreground"]],
    )
    settings = settings_of(spec, loss, max((noise.share for noise in noises), default=0.0))
    unexplained = sum(work.unexplained for work in finished)
    metrics = {
        "iterations": max(len(work.history.changes) for work in finished),
        "converged": all(
            w.history.changes[-1] <= tolerance_of(spec, w) for w in finished if w.history.changes
        ),
        "residual": math.sqrt(unexplained / (sum(work.energy for work in finished) or 1.0)),
        "median_misfit": np.median(misfits) if misfits.size else None,
        "rank": max(work.rank for work in finished),
        "subspace_loss": loss,
        "atoms": spec.scan.axes.size,
        "edge_fraction": volumes["at_edge"].sum() / max(volumes["foreground"].sum(), 1),
        "settings": asdict(settings),
    }
    if noises:
        metrics["noise_sd"] = math.sqrt(np.mean([noise.sd**2 for noise in noises]))
        metrics["residual_over_noise"] = math.sqrt(unexplained / sum(noise.energy for noise in noises))
    if spec.images is None:
        metrics["virtual_coils"] = max(work.coils or spec.scan.coils for work in finished)
    if subspace.fits_b1:
        metrics["b1_fitted"] = True
    metrics |= spec.acquisition_metrics(subspace.convention)
    if spec.simulation:
        metrics["kspace_noise_sd"] = np.mean([work.noise_sd or 0.0 for work in finished])
    return metrics


def _nifti(spec: ReconstructionSpec, volume: NDArray[Any]) -> bytes:
    """A volume as (rows, columns, slices): in the scanner's coordinates if they are known, or about the origin."""
    scan = spec.scan
    image = Nifti1Image(np.moveaxis(volume, 0, -1), scan.grid.affine)
    if scan.is_placed:
        image.set_sform(scan.grid.affine, code="scanner")
        image.set_qform(scan.grid.affine, code="scanner")
    elif scan.grid.space == "atlas":
        image.set_sform(scan.grid.affine, code="template")
    image.header.set_xyzt_units("mm" if scan.has_size else "unknown")
    # Noisy floats repeat nothing but zeros, so a search for runs alone packs as well in half the time.
    packer = zlib.compressobj(wbits=_GZIP_WINDOW, strategy=zlib.Z_RLE)
    return packer.compress(image.to_bytes()) + packer.flush()
