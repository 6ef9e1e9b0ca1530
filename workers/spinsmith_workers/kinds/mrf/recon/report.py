"""The metrics, files and warnings of a reconstruction."""

import zlib
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.lazy import Lazy, changed
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.plain_image import plain_images
from spinsmith_kernels.mrf.recon.recording import Sampled
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace
from spinsmith_kernels.mrf.recon.volume.diagnosis import diagnosis_of
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.scan.convention import receiver_turns, sign_matters
from spinsmith_kernels.mrf.tissues import TIMES
from spinsmith_workers.formats.nifti_writer import nifti_bytes
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.framework.spec import choices_of
from spinsmith_workers.kinds.mrf.recon import figures, fingerprints
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs
from spinsmith_workers.kinds.mrf.recon.scoring import Comparison, region_statistics
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec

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
_SHIFT_HEADER = "If", "T1 reads higher by, %", "T2 reads higher by, %", "Bound fraction reads higher by"
_TISSUE_HEADER = "T1, ms", "T2, ms", "Voxels", "T1 bias", "T1 RMS error", "T2 bias", "T2 RMS error"


_KEYS = {
    "t1": ("t1_ms", 1000),
    "t2": ("t2_ms", 1000),
    "t1_sd": ("t1_sd_ms", 1000),
    "t2_sd": ("t2_sd_ms", 1000),
    "off_resonance": ("off_resonance_hz", -1),
    "phase": ("phase_rad", 1),
}
"""The key of a map in the files, and the factor to its unit, unless they are the kernels' own."""
_MASKS = "foreground", "at_edge"
_OTHER_SIDE = {"least": "greatest", "greatest": "least"}
_NO_PULSE = (
    "No pulse shape was given, so the dictionary has an ideal slice. On a real scan T2 may then read up to twice too "
    "high, and T1 too low. Give the scan's file as pulseq, or its pulse as protocol.excitation; for data of an ideal "
    "slice, set protocol.excitation.shape to ideal."
)


def reconstruction_report(spec: ReconstructionSpec, findings: Findings) -> Report:
    """The report of a finished job."""
    volumes = Lazy(
        {_KEYS.get(name, (name,))[0]: partial(_in_its_unit, findings, name) for name in findings.volumes}
    )
    counts: list[list[str | float | None]] = []
    for (side, name), mask in findings.edges.items():
        key, factor = _KEYS.get(name, (name, 1))
        counts.append([f"{side if factor > 0 else _OTHER_SIDE[side]} {key}", int(mask.sum())])
    turned = {
        name: partial(volumes.__getitem__, key)
        for name, (key, factor) in _KEYS.items()
        if factor < 0 and key in volumes
    }
    diagnosis, inputs, recording = diagnosis_of(findings), spec.inputs, findings.reconstruction.data
    view = figures.View.of(volumes["foreground"], recording)
    shown = changed(findings.volumes | Lazy(turned), view.cut)
    edges = {edge: view.cut(mask) for edge, mask in findings.edges.items()}
    ranges = spec.colour_ranges.fixed
    drawn = [figures.maps_picture(shown, view, ranges), figures.trust_picture(shown, edges, view)]
    if {*TIMES} <= {*findings.fitted}:
        drawn.insert(1, figures.deviations_picture(shown, view))
    if diagnosis.unmeasured and isinstance(recording, Kspace):
        volumes |= {"image": plain_images(recording, findings.subspace.reading, findings.subspace.convention)}
        drawn.insert(0, figures.image_picture(volumes["image"]))
    if fingerprint := fingerprints.fingerprints_picture(findings, inputs):
        drawn.append(fingerprint)
    metrics, remarks = _metrics(findings), choices_of(spec) + diagnosis.remarks + inputs.regions.remarks
    if strength := spec.known_field_strength:
        metrics["field_strength_t"] = strength
    tables = [Table("Voxels at the dictionary's edge", ["Edge", "Voxels"], counts)]
    if spec.simulation or spec.truth:
        comparison = Comparison.of(spec, findings.space, volumes)
        metrics |= {f"nmse_{name.removesuffix('_ms')}": value for name, value in comparison.nmse().items()}
        metrics["scored_voxels"] = int(comparison.scored.sum())
        drawn.append(figures.errors_picture(comparison, view))
        if tissues := comparison.tissues():
            metrics["tissues"] = tissues
            tables.insert(
                0, Table("Errors by tissue, ms", _TISSUE_HEADER, [list(t.values()) for t in tissues])
            )
    if regions := region_statistics(inputs.regions.masks, volumes):
        labels = inputs.regions.labels
        metrics["regions"] = [r | {"label": labels[r["name"]]} if r["name"] in labels else r for r in regions]
        if filled := {r["name"]: inputs.regions.masks[r["name"]] for r in regions if r["voxels"]}:
            drawn.insert(1, figures.regions_picture(findings.volumes, filled, ranges))
        if empty := [r["name"] for r in regions if not r["voxels"]]:
            remarks.append(
                f"These regions have no voxel in the object, and so no values: {', '.join(empty)}."
            )
        rows = [
            [r["name"], r["voxels"], *r["t1_ms"].values(), *r["t2_ms"].values(), r["misfit"]["median"]]
            for r in regions
        ]
        tables.insert(0, Table("Your regions, ms", _REGION_HEADER, rows))
    if iterated := findings.iterated:
        drawn.append(
            figures.convergence_picture(
                [each.history for each in iterated], [*map(findings.tolerance, iterated)]
            )
        )
    raw, data = inputs.raw, spec.kspace or spec.images
    if diagnosis.shifts:
        metrics["assumptions"] = moved = [
            {
                "if": title,
                "t1_percent": 100 * s.t1,
                "t2_percent": 100 * s.t2,
                "bound_fraction": s.bound_fraction,
            }
            for title, s in diagnosis.shifts.items()
        ]
        tables.insert(
            -1,
            Table(
                "How far a wrong assumption would move the median voxel",
                _SHIFT_HEADER,
                [list(row.values()) for row in moved],
            ),
        )
    if raw and raw.set_aside:
        remarks.append(f"These readouts were left out: {', '.join(raw.set_aside)}.")
    if raw and raw.is_reordered and not inputs.scan.slices:
        remarks.append("The slices are in the order of their positions, and not of their counter.")
    warnings = diagnosis.warnings + inputs.warnings + [_NO_PULSE] * (spec.lacks_pulse and not spec.simulation)
    if inputs.geometry and spec.kspace and isinstance(recording, Kspace | Volume):
        warnings += inputs.geometry.concomitant_warnings(recording, volumes["foreground"])
    stacked = spec.inputs.slices > 1 or (data and data.values.ndim == 4 and not data.grid)

    def as_stored(volume: NDArray[Any]) -> NDArray[Any]:
        return (
            np.ascontiguousarray(np.moveaxis(volume, 0, 2))
            if inputs.scan.is_volume
            else volume
            if stacked
            else volume[0]
        )

    def image_of(name: str) -> bytes:
        return _nifti(inputs, volumes[name])

    images = Lazy({f"{name}.nii.gz": partial(image_of, name) for name in volumes if name not in _MASKS})
    return Report(
        metrics,
        {"maps.npz": changed(volumes, as_stored)},
        drawn,
        tables,
        warnings,
        images,
        remarks=remarks,
    )


def _in_its_unit(findings: Findings, name: str) -> NDArray[Any]:
    volume = findings.volumes[name]
    return volume if name in _MASKS else (_KEYS.get(name, (name, 1))[1] * volume + 0.0).astype(np.float32)


def image_report(spec: ReconstructionSpec, data: Kspace) -> Report:
    """The report of a scan that no signal model holds for, and that could not measure T1 or T2 anyway."""
    images, inputs = plain_images(data, data.reading(), data.conventions[0]), spec.inputs
    warning = (
        "This sequence cannot measure T1 and T2, since it does not return to the centre of k-space as the signal "
        "changes. So only a plain image was made of the data."
    )
    return Report(
        {},
        {"maps.npz": {"image": images if inputs.slices > 1 else images[0]}},
        [figures.image_picture(images)],
        [],
        [warning, *inputs.scan.warnings, *inputs.warnings],
        {"image.nii.gz": _nifti(inputs, images)},
    )


def _metrics(findings: Findings) -> dict[str, Any]:
    volumes, data, convention = findings.volumes, findings.reconstruction.data, findings.subspace.convention
    misfits = volumes["misfit"][volumes["foreground"]]
    metrics = {
        "iterations": findings.iterations,
        "converged": findings.converged,
        "residual": findings.residual,
        "median_misfit": np.median(misfits) if misfits.size else None,
        "rank": findings.rank,
        "subspace_loss": findings.loss,
        "atoms": findings.reconstruction.space.size,
        "edge_fraction": volumes["at_edge"].sum() / max(volumes["foreground"].sum(), 1),
        "settings": asdict(findings.settings),
    }
    if findings.noise_sd is not None:
        metrics |= {"noise_sd": findings.noise_sd, "residual_over_noise": findings.residual_over_noise}
    if isinstance(data, Sampled):
        metrics["virtual_coils"] = max(work.coils or data.coils for work in findings.slices)
    metrics["bound_pool"], inside = findings.pool, volumes["foreground"]
    if "bound_fraction" in volumes and inside.any():
        metrics["median_bound_fraction"] = np.median(volumes["bound_fraction"][inside])
    metrics["fat_separated"] = "fat_fraction" in volumes
    for name in (name for name in TIMES if name in findings.fitted):
        if (known := (deviations := volumes[f"{name}_sd"][inside]) > 0).any():
            metrics[f"median_{name}_sd_percent"] = 100 * np.median(
                deviations[known] / volumes[name][inside][known]
            )
    if findings.subspace.fits_b1:
        metrics["b1_fitted"] = True
    if "b0_hz" in volumes:
        metrics["b0_estimated"] = True
    reading = findings.subspace.reading
    if isinstance(data, Sampled) and data.b0_hz is not None:
        metrics |= {"b0_sign": reading.b0_sign, "conjugated": reading.conjugated}
    if lag := reading.lag:
        metrics |= {"gradient_delays_us": [1e6 * delay for delay in lag.delays], "gradient_gains": lag.gains}
    if any(data.scan.positions):
        metrics["slice_positions_mm"] = [round(1e3 * position, 3) + 0.0 for position in data.scan.positions]
    if receiver_turns(data.scan) or data.scan.schedule.phase.any():
        metrics["receiver_phase"] = "follows-rf" if convention.receiver_follows_rf else "fixed"
    if sign_matters(data.scan):
        metrics["rf_phase_sign"] = convention.rf_phase_sign
    if isinstance(data, SimulatedKspace):
        metrics["kspace_noise_sd"] = np.mean([work.noise_sd or 0.0 for work in findings.slices])
    return metrics


def _nifti(inputs: Inputs, volume: NDArray[Any]) -> bytes:
    """A volume as (rows, columns, slices): in the scanner's coordinates if they are known, or about the origin."""
    content = nifti_bytes(
        np.moveaxis(volume, 0, -1),
        inputs.grid.affine,
        "scanner" if inputs.is_placed else "template" if inputs.grid.space == "atlas" else "aligned",
        in_mm=inputs.has_size,
    )
    # Noisy floats repeat nothing but zeros, so a search for runs alone packs as well in half the time.
    packer = zlib.compressobj(wbits=_GZIP_WINDOW, strategy=zlib.Z_RLE)
    return packer.compress(content) + packer.flush()
