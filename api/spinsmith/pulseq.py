"""Scans, pulses and shims to and from Pulseq, with no service. Everything is in SI units."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from spinsmith_kernels.base.constants import USUAL_FIELD_T
from spinsmith_kernels.base.errors import as_arguments, naming_arguments
from spinsmith_kernels.hardware.amplifier import Amplifier
from spinsmith_kernels.hardware.gradients import peaks
from spinsmith_kernels.hardware.scanner import MOST_B1, Hardware, check_peaks
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.pulse.playing import measured_timing, rastered, slice_gradient, slice_pulse
from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.formats.pulseq.pulse_reader import PulseReader, block_of
from spinsmith_workers.formats.pulseq.pulse_writer import CONJUGATED, pulse_sequence
from spinsmith_workers.formats.pulseq.rf_shims import MAX_SHIM_CHANNELS, with_rf_shims
from spinsmith_workers.formats.pulseq.scan_reader import ScanReader
from spinsmith_workers.formats.pulseq.writer import Version, checked_file, hardware_of


def read_pulseq(
    path: str | os.PathLike[str],
    *,
    heartbeats: ArrayLike | None = None,
    soft_delays: Mapping[str, float] | None = None,
    field_of_view: float | tuple[float, ...] | None = None,
    slice_thickness: float | None = None,
    field_strength: float | None = None,
) -> Scan:
    """The fingerprinting scan in a Pulseq file of version 1.2 to 1.5: spoiled, and of parallel slices or a volume.

    The rest is what a file may leave open: the recorded times between its triggers, what the operator entered for
    its soft delays, sizes that its FOV definition lacks, and the field in tesla for offsets in ppm. A `ValueError`
    names any block that cannot be modelled, and a warning anything that is modelled only roughly.
    """
    beats = None if heartbeats is None else np.ravel(heartbeats).astype(float)
    for name, value, most in (
        ("heartbeats", beats, 60),
        ("field_of_view", field_of_view, 2),
        ("slice_thickness", slice_thickness, 2),
    ):
        if value is not None and not 0 < np.min(value) <= np.max(value) <= most:
            raise ValueError(f"{name} should be over 0 and at most {most}; give seconds and metres")
    reader = ScanReader(beats, soft_delays or {}, field_of_view, slice_thickness, field_strength)
    with naming_arguments():
        scan = reader.read(Path(path).name, Path(path).read_bytes())
    found = dict.fromkeys(each for played in (scan, *scan.slices) for each in played.warnings)
    doubts = tuple(
        as_arguments(each).replace("pulseq.", "").replace("strength_t", "strength") for each in found
    )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return replace(
        scan, warnings=doubts, slices=tuple(replace(each, warnings=doubts) for each in scan.slices)
    )


def write_pulseq(
    played: Scan | Pulse,
    path: str | os.PathLike[str],
    *,
    version: Version = "1.5.0",
    scanner: Hardware | None = None,
    use: Purpose | None = None,
    shim: ArrayLike | None = None,
) -> None:
    """Write a scan or a pulse as a Pulseq file of `version` 1.5.0, 1.4.2 or 1.4.1.

    A scan knows its scanner, and one that was read from a file is written as it was. The last three arguments are for
    a pulse. If its `use` is "excitation", it gets its rephaser. With a `shim`, each transmit channel plays the pulse
    times its weight, by the extension RF_SHIMS of version 1.5.1; neither power nor SAR is checked.
    """
    if version not in get_args(Version):
        raise ValueError(f"version is {version!r:.20}; give one of {', '.join(get_args(Version))}")
    with naming_arguments():
        if isinstance(played, Pulse):
            content = _pulse_file(played, version, scanner or Hardware(), use, shim)
        elif not isinstance(played, Scan) or played.origin is None:
            raise TypeError("give a Pulse, or a scan from read_pulseq, spiral_scan or a design's `scan`")
        elif scanner or use or shim is not None:
            raise ValueError(
                "scanner, use and shim are for a pulse; a scan keeps the scanner that it was made for"
            )
        elif isinstance(plan := played.origin, bytes):
            content = plan
        else:
            from spinsmith_workers.formats.pulseq.scan_writer import scan_sequence  # It loads PyPulseq.

            sequence = scan_sequence(plan, version, labels=True, measures_b1="b1" in played.unknowns)
            content = checked_file(plan.blocks.hardware, version, sequence)[0]
    Path(path).write_bytes(content)


def pulse_to_events(pulse: Pulse, system: Any = None, *, use: Purpose | None = None) -> tuple[Any, Any, Any]:
    """PyPulseq's RF event, its gradient along z and its rephaser, on the rasters of a `pypulseq.Opts`.

    Play the first two in one block. The gradient is None if the pulse has none, and the rephaser unless its `use` is
    "excitation". Without a `system`, the scanner is the default `Hardware`.
    """
    with naming_arguments():
        sequence = _sequence(pulse, Hardware() if system is None else hardware_of(system), use)
    first, *later = (sequence.get_block(number) for number in sequence.block_events)
    return first.rf, first.gz, later[0].gz if later else None


def pulse_from_events(rf: Any, gradient: Any = None, system: Any = None) -> Pulse:
    """The pulse of PyPulseq's RF event, with its offsets, under the gradient event of the same block.

    It lasts as long as the RF does. A `pypulseq.Opts` gives gamma, the field and the RF raster.
    """
    gamma, field_strength, raster = (
        (system.gamma, system.B0, system.rf_raster_time)
        if system
        else (Hardware.gamma, USUAL_FIELD_T, Hardware.rf_raster)
    )
    with naming_arguments():
        return PulseReader(block_of(rf, gradient, raster), gamma).read(field_strength, with_frame=False).pulse


def _sequence(pulse: Pulse, scanner: Hardware, use: Purpose | None, gain: float = 1.0) -> Any:
    if use not in (None, *get_args(Purpose)):
        raise ValueError(f"use is {use!r:.20}; give one of {', '.join(get_args(Purpose))}")
    played, raster = rastered(pulse, scanner, pulse.dt_s), scanner.gradient_raster
    gradient, slew = peaks(slice_gradient(played, raster), raster)
    check_peaks(scanner, "the pulse", "design it for this scanner", gradient, slew, np.abs(played.rf).max())
    timing = measured_timing(slice_pulse(played, raster), scanner, Amplifier(), use)
    stronger = replace(played, rf=gain * played.rf)
    return pulse_sequence(replace(scanner, max_b1=MOST_B1), stronger, timing, use or "undefined")


def _pulse_file(
    pulse: Pulse, version: Version, scanner: Hardware, use: Purpose | None, shim: ArrayLike | None
) -> bytes:
    weights = np.ones(1, complex) if shim is None else np.asarray(shim, complex)
    if (
        weights.ndim != 1
        or len(weights) > MAX_SHIM_CHANNELS
        or not 0 < (norm := np.linalg.norm(weights)) < np.inf
    ):
        raise ValueError(f"shim should have one finite weight for each of up to {MAX_SHIM_CHANNELS} channels")
    if shim is not None and version != "1.5.0":
        raise ValueError("a shim needs the extension RF_SHIMS, which version 1.4 lacks")
    # The file's shim has a length of 1, so the pulse carries the rest. Its timing is that of the nominal field.
    sequence = _sequence(pulse, scanner, use, float(norm))
    sequence.set_definition(CONJUGATED, 1)
    if shim is None:
        return checked_file(scanner, version, sequence)[0]
    sequence.set_definition("RequiredExtensions", "RF_SHIMS")
    return with_rf_shims(checked_file(scanner, version, sequence)[0], {1: weights / norm})
