"""The report of a `ptx-design` job: that of any pulse, with its subpulses, the search and the subjects left out."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import comb

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.ptx.spokes import Design
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.kinds.ptx.assessment.inputs import empty_slice_remarks
from spinsmith_workers.kinds.ptx.assessment.left_out import add_left_out
from spinsmith_workers.kinds.ptx.assessment.pulse import (
    Presentation,
    assess_pulse,
    flips_of,
    hard_pulse,
    water_and_error,
)
from spinsmith_workers.kinds.ptx.design.methods import Found
from spinsmith_workers.kinds.ptx.design.spec import FAT_HZ_AT_3_T, PtxSpec
from spinsmith_workers.kinds.ptx.sections.voxels import Voxels, nearest_parts

_INSTANTS = 12
"""Of a free pulse, on the polar plot."""
_OTHER_FIELD = 0.25
"""Fat's main peaks lie within this share of its mean frequency. Any further off is for another field strength."""


def ptx_report(
    spec: PtxSpec, designs: list[Found], start_costs: FloatArray, left_out: list[list[Found]]
) -> Report:
    """`designs` has one for each slice that holds voxels, and `left_out` as many without each subject."""
    trains = [design for design in designs if isinstance(design, Design)]
    report = (
        _train_report(spec, trains, start_costs) if trains else _free_report(spec, designs[0], start_costs)
    )
    _, targets, shares = spec.lines
    cost = report.metrics["nrmse"] ** 2 * (shares @ targets) + spec.weight_of_power * report.metrics["power"]
    report.metrics.update(power_weight=spec.weight_of_power, cost=cost, starts=start_costs.size)

    def score(fold: int, part: int, voxels: Voxels) -> tuple[FloatArray, float]:
        return water_and_error(spec, flips_of(spec, _written(spec, left_out[fold][part]), voxels))

    add_left_out(report, spec, spec.folds, score, spec.leave_one_out)
    report.warnings.extend(_fat_warnings(spec))
    report.remarks.extend(empty_slice_remarks(spec, "pulse"))
    return report


def _free_report(spec: PtxSpec, design: Found, start_costs: FloatArray) -> Report:
    pulse = _written(spec, design)
    weights = pulse.rf * (GAMMA_RAD_PER_S_T * pulse.duration / spec.flip)
    dots = weights[:: -(-len(weights) // _INSTANTS)]
    plain = partial(hard_pulse, spec), "a short hard pulse"
    report = assess_pulse(
        spec, [pulse], Presentation(*plain, dots, start_costs, None, f"{len(dots)} instants")
    )
    report.metrics["power"] = float(np.sum(np.abs(weights) ** 2) / len(weights))
    return report


def _train_report(spec: PtxSpec, designs: list[Design], start_costs: FloatArray) -> Report:
    own = np.array([_from_isocentre(spec, design) for design in designs])
    serving = nearest_parts(spec.parts, spec.slice_count)
    weights, k = own[serving], np.array([design.k for design in designs])[serving]
    shown = Presentation(
        partial(_plain_pulse, spec),
        "a binomial pulse" if spec.fat_hz else "one subpulse",
        np.concatenate(own),
        start_costs,
        spec.slice_thickness_mm,
    )
    report = assess_pulse(spec, list(map(partial(_pulse, spec), weights, k)), shown)
    report.metrics["power"] = float(np.sum(np.abs(own) ** 2) / len(own))
    keep: Any = slice(None) if spec.slice_by_slice else 0
    report.data["pulse.npz"].update(weights=weights[keep], k_per_m=k[keep])
    rows = [
        (at, n + 1, *design.k[n] + 0.0, np.sum(np.abs(design.weights[n]) ** 2))[not spec.slice_by_slice :]
        for at, design in zip(spec.parts, designs, strict=True)
        for n in range(len(design.k))
    ]
    header = ["Slice", "Subpulse", "kx (1/m)", "ky (1/m)", "kz (1/m)", "Power"][not spec.slice_by_slice :]
    report.tables.append(Table("Subpulses", header, rows))
    return report


def _written(spec: PtxSpec, design: Found) -> Waveform:
    if isinstance(design, Design):
        return _pulse(spec, _from_isocentre(spec, design), design.k)
    return design.waveform


def _from_isocentre(spec: PtxSpec, design: Design) -> ComplexArray:
    """The weights for gradients that are zero at the isocentre, not at the origin of the search."""
    turns = spec.precession_sign * (design.k @ spec.origin)
    return np.asarray(design.weights * np.exp(-2j * np.pi * turns)[:, None])


def _pulse(spec: PtxSpec, weights: ComplexArray, k: FloatArray) -> Waveform:
    return spec.train.waveform(weights, k, spec.flip)


def _plain_pulse(spec: PtxSpec, mode: ComplexArray) -> Waveform:
    count, water = spec.train.count, spec.precession_sign * np.mean(spec.water_hz or 0.0)
    shares = comb(count - 1, np.arange(count)) / 2 ** (count - 1) if spec.fat_hz else np.eye(count)[-1]
    shares = shares * np.exp(-2j * np.pi * water * spec.train.times)
    return _pulse(spec, np.outer(shares, mode), np.zeros((count, 3)))


def _fat_warnings(spec: PtxSpec) -> list[str]:
    if not spec.fat_hz:
        return []
    warnings, tesla = [], spec.scanner.field_strength_t
    shift, expected = np.mean(spec.fat_hz) - np.mean(spec.water_hz or 0.0), FAT_HZ_AT_3_T * tesla / 3
    if "field_strength_t" not in spec.scanner.model_fields_set:
        if "fat_hz" not in spec.model_fields_set:
            warnings.append(
                f"Fat was taken to be at {expected:.0f} Hz, as at {tesla:g} T. For another field, set "
                "scanner.field_strength_t."
            )
    elif abs(shift / expected - 1) > _OTHER_FIELD:
        warnings.append(
            f"fat_hz is {shift:.0f} Hz from water, but at the scanner's {tesla:g} T fat is at {expected:.0f} Hz."
        )
    if not spec.flyback:
        warnings.append(
            "Without flyback, fat is excited towards the edges of the slice. The metrics are for its centre; "
            "see the profiles."
        )
    return warnings
