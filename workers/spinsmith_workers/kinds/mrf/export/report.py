"""The file of a scan, and its report. Every figure is measured on the file as it reads back."""

import math
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.hardware.gradients import Trapezoid, strength_in_bands
from spinsmith_kernels.mrf.scan.blocks import Pause
from spinsmith_kernels.mrf.scan.designed_blocks import DesignedBlocks
from spinsmith_kernels.mrf.scan.projection import even_turns
from spinsmith_kernels.mrf.scan.spiral_plan import SpiralPlan, Trigger
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.formats.pulseq.played_train import PlayedTrain, measure_train
from spinsmith_workers.formats.pulseq.rotations import with_rotations
from spinsmith_workers.formats.pulseq.scan_writer import scan_sequence
from spinsmith_workers.formats.pulseq.text import LABELS_SINCE
from spinsmith_workers.formats.pulseq.writer import checked_file
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.framework.report import Picture, Report
from spinsmith_workers.kinds.mrf.export.spec import SequenceExportSpec
from spinsmith_workers.sections import pulseq_figures

_MAX_K_ERROR = 0.1
"""In steps of the k-space grid, 1 / field of view."""
_LONGEST_SHOWN_S = 0.15
"""A longer opening would leave the two TRs of the picture too small to read."""


def export_report(spec: SequenceExportSpec) -> Report:
    """Write the file, read it back, and say what it plays."""
    plan, scanner = spec.plan(), spec.scanner
    content, sequence = checked_file(
        scanner.hardware,
        scanner.pulseq_version,
        scan_sequence(plan, scanner.pulseq_version, spec.labels, bool(spec.unknowns)),
    )
    if plan.blocks.is_hard:
        turns = even_turns(plan.schedule.pulses * plan.protocol.shots)
        content = with_rotations(content, turns, plan.noise_readouts)
    try:
        blocks = parse_pulseq("sequence.seq", content).blocks
    except ValueError as error:
        raise JobError(str(error)) from None
    centre = plan.blocks.rf_centre * plan.blocks.raster if isinstance(plan.blocks, DesignedBlocks) else None
    found = measure_train(blocks, len(plan.order), plan.readout.echo, centre)
    metrics, failure = _metrics(plan, found, blocks), None
    if limits := scanner.nerve_stimulation:
        percent, block = limits.peak(blocks, plan.blocks.raster, scanner.gamma)
        metrics["nerve_stimulation_percent"] = percent
        if percent > limits.max_percent:
            mend = "the trajectory" if block.gradients[0] or block.gradients[1] else "the scanner"
            failure = (
                f"block {block.number} reaches {percent:.0f}% of the nerve-stimulation limit, over the "
                f"{limits.max_percent:g}% allowed; lower max_slew_t_per_m_per_s of {mend}"
            )
    schedule = {
        "flip_deg": np.rad2deg(found.flip).round(4),
        "phase_deg": np.rad2deg(found.phase).round(3),
        "tr_ms": (1e3 * found.tr).round(6),
        "te_ms": (1e3 * found.te).round(6),
    }
    schedule = {name: column[-len(column) // len(plan.positions) :] for name, column in schedule.items()}
    k = found.k * plan.readout.field_of_view / spec.side
    shown = range(spec.noise_readouts, found.second_tr_end)
    left = np.cumsum([blocks[at].duration for at in reversed(shown)])[::-1]
    first = shown[min(int(np.sum(left > _LONGEST_SHOWN_S)), int(np.sum(left > found.tr[:2].sum() + 1e-9)))]
    return Report(
        metrics,
        {"played_schedule.csv": schedule, "trajectory.npz": {"k": k}},
        [
            Picture(
                "timing",
                "The start of the scan",
                "Up to the end of the second TR.",
                pulseq_figures.timing(sequence, found.second_tr_end, first),
            ),
            Picture(
                "played",
                "What the file plays",
                "Read back from the file. A TR includes any preparations and waits before the next pulse. "
                "To reconstruct the scan, give sequence.seq as pulseq.file.",
                pulseq_figures.schedule_and_trajectory(schedule, k),
            ),
        ],
        [scanner.table()],
        spec.departures() + plan.departures() + _warnings(metrics),
        {"sequence.seq": content},
        failure,
        _remarks(spec, metrics),
    )


def _metrics(plan: SpiralPlan, found: PlayedTrain, blocks: list[FileBlock]) -> dict[str, Any]:
    readout, parts, frames = plan.readout, plan.blocks, len(found.tr)
    between = [block for interlude in plan.interludes.values() for block in interlude]
    gradient, slew = map(max, plan.peaks, parts.select_peaks)
    for shape in (
        parts.rephaser,
        parts.spoiler,
        *(b for b in between if isinstance(b, Trapezoid)),
    ):
        gradient = max(gradient, abs(shape.amplitude))
        slew = max(slew, abs(shape.amplitude) / (max(shape.ramp, 1) * parts.raster))
    flip, te = (np.resize(column, frames) for column in (plan.schedule.flip, plan.schedule.te))
    pulses = {(block.rf.envelope, abs(block.rf.amplitude)) for block in blocks if block.rf}
    b1 = max(amplitude * np.abs(envelope.values).max() for envelope, amplitude in pulses)
    energies = {shape: np.sum(np.abs(shape.samples) ** 2) * shape.raster for shape, _ in pulses}
    energy = sum(block.rf.amplitude**2 * energies[block.rf.envelope] for block in blocks if block.rf)
    duration = sum(block.duration for block in blocks)
    peak_hz, in_bands = strength_in_bands(readout.gradients[0], parts.raster, parts.hardware.forbidden_bands)
    more: dict[str, Any] = {"forbidden_band_percent": 100 * max(in_bands)} if in_bands else {}
    if any(plan.positions):
        more["slice_order_mm"] = [round(1e3 * position, 3) + 0.0 for position in found.positions]
    # What lies between two slices is no TR.
    tr_errors = np.abs(found.tr.reshape(len(plan.positions), -1) - _wanted_trs(plan))
    tr_errors[:-1, -1] = 0
    return {
        "duration_s": duration,
        "pulses": frames,
        "flip_error_deg": np.rad2deg(np.abs(found.flip - flip).max()),
        "tr_error_us": round(1e6 * tr_errors.max(), 3),
        "te_error_us": round(1e6 * np.abs(found.te - te).max(), 3),
        "k_error_per_fov": np.abs(found.k[:, : readout.k.shape[1]] - readout.k[plan.order]).max()
        * readout.field_of_view,
        "shortest_tr_ms": plan.milliseconds(plan.shortest_tr.max()),
        "inversion_time_ms": found.inversion_time and 1e3 * found.inversion_time,
        "readout_ms": 1e3 * readout.adc_samples * readout.dwell,
        "samples": readout.adc_samples,
        "adc_segments": readout.adc_segments,
        "peak_b1_ut": 1e6 * b1 / parts.hardware.gamma,
        "b1_rms_ut": 1e6 * math.sqrt(energy / duration) / parts.hardware.gamma,
        "peak_gradient_mt_per_m": 1e3 * gradient,
        "peak_slew_t_per_m_per_s": slew,
        "readout_peak_hz": peak_hz,
        **more,
    }


def _wanted_trs(plan: SpiralPlan) -> FloatArray:
    """From each recorded pulse to the next, before any rounding."""
    before, protocol = np.zeros(plan.schedule.pulses), plan.protocol
    for index, interlude in plan.interludes.items():
        blocks = (Pause(b.steps * plan.blocks.raster) if isinstance(b, Trigger) else b for b in interlude)
        before[index] = sum(map(plan.blocks.seconds, blocks))
    before[0] += protocol.shot_wait
    return np.asarray(
        np.tile(plan.schedule.tr, protocol.shots) + np.append(np.tile(before, protocol.shots)[1:], 0)
    )


def _warnings(metrics: dict[str, Any]) -> list[str]:
    if metrics["k_error_per_fov"] <= _MAX_K_ERROR:
        return []
    return [
        f"On the gradient raster, the trajectory is up to {metrics['k_error_per_fov']:.2g} / FOV from "
        "the one that was asked for. Reconstruct with pulseq."
    ]


def _remarks(spec: SequenceExportSpec, metrics: dict[str, Any]) -> list[str]:
    remarks = []
    if spec.side != spec.matrix:
        remarks.append(
            "Each readout is turned in space by the extension ROTATIONS, so the scanner needs an interpreter of Pulseq "
            "1.5.1. The pictures and trajectory.npz have the spiral before it is turned."
        )
    # A preparation's pauses are rounded unasked: microseconds do not matter there.
    if spec.round_to_raster and (moved := max(metrics["tr_error_us"], metrics["te_error_us"])) > 0.001:
        remarks.append(f"The rasters moved TRs or TEs by up to {moved:g} us.")
    elif metrics["te_error_us"] > 0.001:
        remarks.append(f"The rasters moved TEs by up to {metrics['te_error_us']:g} us.")
    if spec.labels and spec.scanner.pulseq_version < LABELS_SINCE["TRID"]:
        remarks.append(
            f"Pulseq {spec.scanner.pulseq_version} has no labels TRID and NOISE, so they are left out. For GE's "
            f"interpreter, which needs TRID, set scanner.pulseq_version to {LABELS_SINCE['TRID']}."
        )
    return remarks
