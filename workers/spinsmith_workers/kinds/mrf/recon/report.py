"""The metrics, files and warnings of a reconstruction."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.lazy import Lazy, changed
from spinsmith_kernels.mrf.recon.diagnosis import Diagnosis
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.plain_image import plain_images
from spinsmith_kernels.mrf.recon.state import Volumes
from spinsmith_kernels.mrf.recon.volume.diagnosis import diagnosis_of
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.tissues import TIMES
from spinsmith_workers.formats.nifti import Space
from spinsmith_workers.formats.nifti_writer import write_nifti
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.framework.spec import choices_of
from spinsmith_workers.kinds.mrf.recon import figures, fingerprints
from spinsmith_workers.kinds.mrf.recon.comparison import Comparison
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs
from spinsmith_workers.kinds.mrf.recon.metrics import fit_metrics
from spinsmith_workers.kinds.mrf.recon.region_statistics import region_statistics
from spinsmith_workers.kinds.mrf.recon.spec import ReconstructionSpec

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
    diagnosis, inputs, recording = diagnosis_of(findings), spec.inputs, findings.reconstruction.data
    view = figures.View.of(volumes["foreground"], recording)
    pictures = _pictures(spec, findings, volumes, view)
    if diagnosis.unmeasured and isinstance(recording, Kspace):
        volumes |= {"image": plain_images(recording, findings.subspace.reading, findings.subspace.convention)}
        pictures.insert(0, figures.image_picture(volumes["image"]))

    warnings = diagnosis.warnings + inputs.warnings + [_NO_PULSE] * (spec.lacks_pulse and not spec.simulation)
    if inputs.geometry and spec.kspace and isinstance(recording, Kspace | Volume):
        warnings += inputs.geometry.concomitant_warnings(recording, volumes["foreground"])

    def image_of(name: str) -> bytes:
        return _nifti(inputs, volumes[name])

    report = Report(
        fit_metrics(findings),
        {"maps.npz": changed(volumes, partial(_as_stored, spec))},
        pictures,
        [_edge_table(findings)],
        warnings,
        Lazy({f"{name}.nii.gz": partial(image_of, name) for name in volumes if name not in _MASKS}),
        remarks=choices_of(spec) + diagnosis.remarks + inputs.regions.remarks,
    )
    if strength := spec.known_field_strength:
        report.metrics["field_strength_t"] = strength
    if inputs.is_misplaced:
        report.metrics["slices_misplaced"] = True
    if spec.simulation or spec.truth:
        _add_errors(report, Comparison.of(spec, findings.space, volumes), view)
    _add_regions(report, spec, findings, volumes)
    if iterated := findings.iterated:
        histories = [each.history for each in iterated]
        report.pictures.append(figures.convergence_picture(histories, [*map(findings.tolerance, iterated)]))
    _add_assumptions(report, diagnosis)
    if inputs.raw and inputs.raw.set_aside:
        report.remarks.append(f"These readouts were left out: {', '.join(inputs.raw.set_aside)}.")
    if inputs.raw and inputs.raw.is_reordered and not inputs.scan.slices:
        report.remarks.append("The slices are in the order of their positions, and not of their counter.")
    return report


def _pictures(
    spec: ReconstructionSpec, findings: Findings, volumes: Volumes, view: figures.View
) -> list[Picture]:
    """Those of the maps. They are drawn from the kernels' values, but with the signs of the written `volumes`."""
    negated = {
        name: partial(volumes.__getitem__, key)
        for name, (key, factor) in _KEYS.items()
        if factor < 0 and key in volumes
    }
    shown = changed(findings.volumes | Lazy(negated), view.cut)
    pictures = [figures.maps_picture(shown, view, spec.colour_ranges.fixed)]
    if {*TIMES} <= {*findings.fitted}:
        pictures.append(figures.deviations_picture(shown, view))
    edges = {edge: view.cut(mask) for edge, mask in findings.edges.items()}
    pictures.append(figures.trust_picture(shown, edges, view))
    if fingerprint := fingerprints.fingerprints_picture(findings, spec.inputs):
        pictures.append(fingerprint)
    return pictures


def _edge_table(findings: Findings) -> Table:
    counts: list[list[str | float | None]] = []
    for (side, name), mask in findings.edges.items():
        key, factor = _KEYS.get(name, (name, 1))
        counts.append([f"{side if factor > 0 else _OTHER_SIDE[side]} {key}", int(mask.sum())])
    return Table("Voxels at the dictionary's edge", ["Edge", "Voxels"], counts)


def _add_errors(report: Report, comparison: Comparison, view: figures.View) -> None:
    report.metrics.update(
        {f"nmse_{name.removesuffix('_ms')}": each for name, each in comparison.nmse().items()}
    )
    report.metrics["scored_voxels"] = int(comparison.scored.sum())
    report.pictures.append(figures.errors_picture(comparison, view))
    if tissues := comparison.tissues():
        report.metrics["tissues"] = tissues
        report.tables.insert(
            0, Table("Errors by tissue, ms", _TISSUE_HEADER, [[*t.values()] for t in tissues])
        )


def _add_regions(report: Report, spec: ReconstructionSpec, findings: Findings, volumes: Volumes) -> None:
    masks, labels = spec.inputs.regions.masks, spec.inputs.regions.labels
    if not (regions := region_statistics(masks, volumes)):
        return
    report.metrics["regions"] = [
        r | {"label": labels[r["name"]]} if r["name"] in labels else r for r in regions
    ]
    if filled := {r["name"]: masks[r["name"]] for r in regions if r["voxels"]}:
        report.pictures.insert(1, figures.regions_picture(findings.volumes, filled, spec.colour_ranges.fixed))
    if empty := [r["name"] for r in regions if not r["voxels"]]:
        report.remarks.append(
            f"These regions have no voxel in the object, and so no values: {', '.join(empty)}."
        )
    rows = [
        [r["name"], r["voxels"], *r["t1_ms"].values(), *r["t2_ms"].values(), r["misfit"]["median"]]
        for r in regions
    ]
    report.tables.insert(0, Table("Your regions, ms", _REGION_HEADER, rows))


def _add_assumptions(report: Report, diagnosis: Diagnosis) -> None:
    rows: list[dict[str, Any]] = [
        {"if": title, "t1_percent": 100 * s.t1, "t2_percent": 100 * s.t2, "bound_fraction": s.bound_fraction}
        for title, s in diagnosis.shifts.items()
    ]
    if rows:
        report.metrics["assumptions"] = rows
        title = "How far a wrong assumption would move the median voxel"
        shown = slice(None if "median_bound_fraction" in report.metrics else -1)
        report.tables.insert(-1, Table(title, _SHIFT_HEADER[shown], [[*row.values()][shown] for row in rows]))


def _as_stored(spec: ReconstructionSpec, volume: NDArray[Any]) -> NDArray[Any]:
    """A volume as (x, y, z). One slice loses its axis of slices, unless the data had that axis."""
    if spec.inputs.scan.is_volume:
        return np.ascontiguousarray(np.moveaxis(volume, 0, 2))
    data = spec.kspace or spec.images
    return (
        volume if spec.inputs.slices > 1 or (data and data.values.ndim == 4 and not data.grid) else volume[0]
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


def _nifti(inputs: Inputs, volume: NDArray[Any]) -> bytes:
    """A volume as (rows, columns, slices): in the scanner's coordinates if they are known, or about the origin."""
    space: Space = "scanner" if inputs.is_placed else "atlas" if inputs.grid.space == "atlas" else "aligned"
    return write_nifti(np.moveaxis(volume, 0, -1), inputs.grid.affine, space, has_size=inputs.has_size)
