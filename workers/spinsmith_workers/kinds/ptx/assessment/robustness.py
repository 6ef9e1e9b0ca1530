"""Where a non-selective pulse does worst, and what it does when the scanner or the subject is not as mapped."""

from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.ptx.free.problem import echo_signals
from spinsmith_kernels.ptx.free.responses import GradientPlay
from spinsmith_kernels.pulse.bloch.engine import Spins
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.kinds.ptx.assessment.figures import map_pictures
from spinsmith_workers.kinds.ptx.sections.pulse_target import Conditions, PulseTarget
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels
from spinsmith_workers.kinds.ptx.sections.waveforms import flips_deg

METRICS = {
    "worst_nrmse": ("NRMSE on the worst subject", ""),
    "worst_nrmse_off_resonance": (
        "NRMSE on the worst subject, at the worse end of the off-resonance range",
        "",
    ),
    "worst_nrmse_b1": ("NRMSE on the worst subject, at the worse end of the B1 range", ""),
    "worst_nrmse_with_amplifier": ("NRMSE on the worst subject, through the gradient amplifier", ""),
    "inverted": ("Inversion (-Mz) that 99% of the voxels reach, in the worst subject and condition", ""),
    "echo_signal": ("Spin echo over that of an ideal pulse, on the worst subject", ""),
}
_VOXELS_OF_A_SUBJECT = 16_000
"""Under each condition. These give a percentile to about 1%."""
_NOTABLE = 0.05
"""A rise of the error by so much is the whole error of a good design."""


def add_robustness(report: Report, spec: PulseTarget, pulse: Waveform, water: FloatArray) -> None:
    """`water` is the flip angle over the wanted one, in all voxels."""
    whole, ranges = Voxels.of(spec.regions), spec.robustness or Conditions()
    spins = [_water(spec, whole.only(at).sample(_VOXELS_OF_A_SUBJECT)) for at in range(len(spec.regions))]
    amplified = GradientPlay(spec.scanner.slice_amplifier, spec.is_played_backwards).played(pulse)
    cases = [("", "As mapped", pulse, 1.0, 0.0)]
    cases += [
        ("_off_resonance", f"{hz:+g} Hz", pulse, 1.0, hz) for hz in sorted({*ranges.off_resonance_hz} - {0})
    ]
    cases += [("_b1", f"B1 times {scale:g}", pulse, scale, 0.0) for scale in sorted({*ranges.b1_scale} - {1})]
    cases += [("_with_amplifier", "Behind the gradient amplifier", amplified, 1.0, 0.0)]
    rows: list[list[Any]] = []
    metrics, inverted = report.metrics, 1.0
    for key, name, played, scale, hertz in cases:
        flips = [
            flips_deg(played, replace(at, b1=scale * at.b1), 0, spec.precession_sign * hertz) for at in spins
        ]
        errors = [float(np.sqrt(np.mean((each / spec.flip_deg - 1) ** 2))) for each in flips]
        metrics[f"worst_nrmse{key}"] = max(metrics.get(f"worst_nrmse{key}", 0.0), *errors)
        lowest = min(np.percentile(each, 1) for each in flips)
        rows.append([name, np.mean(errors), max(errors), lowest])
        inverted = min(inverted, -np.cos(np.radians(lowest)))
    if spec.pulse_type == "inversion":
        metrics["inverted"] = inverted
    if spec.pulse_type == "refocusing":
        metrics["echo_signal"] = (
            min(echo_signals(pulse, at).mean() for at in spins) / np.sin(spec.flip / 2) ** 2
        )
    header = [
        "Condition",
        "Mean NRMSE",
        "NRMSE of the worst subject",
        "Lowest first percentile of the flip angle (°)",
    ]
    report.tables.append(Table("Robustness", header, rows))
    if metrics["worst_nrmse_with_amplifier"] > metrics["worst_nrmse"] + _NOTABLE:
        report.warnings.append(
            f"Behind the gradient amplifier ({spec.scanner.amplifier_text}), the error rises from "
            f"{metrics['worst_nrmse']:.1%} to {metrics['worst_nrmse_with_amplifier']:.1%}. State scanner.amplifier "
            "or scanner.girf for your system, and design for it or with a lower max_slew_t_per_m_per_s."
        )
    _add_worst_voxels(report, spec, whole, spec.flip_deg * water)


def _water(spec: PulseTarget, voxels: Voxels) -> Spins:
    spins = spec.spins(voxels)
    return spins[spins.target > 0]


def _add_worst_voxels(report: Report, spec: PulseTarget, whole: Voxels, flips: FloatArray) -> None:
    records = []
    for region, indices, own in zip(spec.regions, whole.indices, whole.split(flips), strict=True):
        record: dict[str, Any] = {"name": region.name}
        for name, at in ("lowest", own.argmin()), ("highest", own.argmax()):
            place = [int(index) for index in np.unravel_index(indices[at], region.mask.shape)]
            record |= {f"{name}_flip_deg": float(own[at]), f"{name}_voxel": place}
        records.append(record)
    report.metrics["worst_voxels"] = records
    header = ["Subject", "Lowest flip angle (°)", "In voxel", "Highest flip angle (°)", "In voxel"]
    rows = [[str(value) if isinstance(value, list) else value for value in each.values()] for each in records]
    first = 0 if len(records) > 1 else 1  # A lone subject has no name.
    report.tables.append(Table("Worst voxels", header[first:], [row[first:] for row in rows]))
    if all(region.mask.ndim == 3 and min(region.mask.shape) > 1 for region in spec.regions):
        report.pictures[1:1] = _projections(spec, whole.images(flips))


def _projections(spec: PulseTarget, volumes: list[FloatArray]) -> list[Picture]:
    """A plane can miss the worst voxels, which lie in the cerebellum and above the sinuses."""
    worst = []
    for volume in volumes:
        at = np.nan_to_num(np.abs(volume - spec.flip_deg), nan=-1).argmax(axis=0)[None]
        worst.append(np.broadcast_to(np.take_along_axis(volume, at, 0), volume.shape))
    caption = (
        "Along each line of voxels across the maps' first axis, the flip angle that is furthest from the aim."
    )
    span = (0.5 * spec.flip_deg, 1.5 * spec.flip_deg)
    pictures = map_pictures(
        spec.regions, {"Worst": worst}, "Flip angle (degrees)", span, caption, 0, whole=True
    )
    return [replace(each, name="worst", title="Worst voxels") for each in pictures]
