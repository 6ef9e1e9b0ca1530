"""What a Pulseq file may not do, if one dictionary is to hold for every voxel of one spoiled slice or volume."""

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray, IntArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.scan.spiral_plan import LEAST_SLICE_WAIT_S
from spinsmith_workers.formats.pulseq.events import REFOCUSING_RAD, FileBlock
from spinsmith_workers.formats.pulseq.excited_slice import shape_key, sweep, unmodelled
from spinsmith_workers.formats.pulseq.played_scan import PlayedScan
from spinsmith_workers.formats.pulseq.played_spins import PlayedSpins
from spinsmith_workers.formats.pulseq.played_volume import PlayedVolume

MAX_PULSE_SHAPES = 2000
"""Pulses that differ in more than amplitude and phase. Each is simulated through the slice."""
_ENCODING_CYCLES = 0.5
"""Across the slice. Neighbouring partitions of a 3D scan lie a whole cycle apart."""
_IN_PHASE_CYCLES = 0.05
"""Across the slice: it keeps 99.5% of its signal."""
_LEAST_IN_PHASE = 0.5
"""At least this share of a readout must be in phase. A spoiler that overlaps a readout takes only its end."""
_DEPHASED_CYCLES = 1.0
"""Across the slice: the first null of the signal."""
_SPOILING_CYCLES = 0.45
"""Across the voxel. A readout that is not rewound gives half a cycle, and a balanced TR none."""
_RELAXED_S = 1.0
"""After so long a TR, tissue has no transverse magnetisation left to spoil."""
_SELECTIVE_CYCLES = 1.0
"""Across the field of view, during a pulse."""
_UNEVEN_CYCLES = 0.1
"""At the edge of the field of view, between one TR and the usual: as much as an RF phase of 36 degrees."""
_ONE_OR_THE_OTHER = "give one 2D slice, or one volume of at least four partitions"


def check_pulses(blocks: list[FileBlock]) -> None:
    """Refuse RF that is too varied to simulate, or whose field has no one B1 map."""
    pulses = [block for block in blocks if block.rf]
    if (count := len(set(map(shape_key, pulses)))) > MAX_PULSE_SHAPES:
        mend = "vary only the amplitude and the phase of a few pulses"
        raise FieldError("file", f"has {count} RF shapes, over {MAX_PULSE_SHAPES}; {mend}")
    for block in pulses:
        if block.extensions.rf_shim != pulses[0].extensions.rf_shim:
            raise unmodelled(block, f"has another RF shim than block {pulses[0].number}", "keep to one")


def check_scan(scan: PlayedScan, thickness: float, field_of_view: float) -> None:
    """Refuse all but one spoiled gradient-echo slice."""
    _check_partition(scan, thickness)
    _check_spoiling(scan, thickness, field_of_view)


def check_volume(scan: PlayedVolume, view: FloatArray) -> None:
    """Refuse all but one spoiled gradient-echo volume."""
    _gradient_echoes(scan)
    _check_spoiling(scan, 0.5 / scan.arms.reach[2], view.max())
    if not scan.spoiler.any():
        raise FieldError("file", "has no two TRs in a row with a spoiler; give a spoiled fingerprinting scan")
    if scan.modulation and not scan.modulation.is_shift:
        fault = "lists phases for the samples of a volume that are no shift of its field of view"
        raise FieldError("file", f"{fault}; take them off the data, and out of the file")


def _check_spoiling(scan: PlayedSpins, thickness: float, field_of_view: float) -> None:
    first, moments = scan.trs
    weak = (np.abs(moments) * [scan.pixel, scan.pixel, thickness]).max(axis=1, initial=0) < _SPOILING_CYCLES
    if (weak := weak & (scan.schedule.tr[first] < _RELAXED_S)).any():
        raise unmodelled(
            scan.blocks[scan.sorted.pulses[first[weak][0]]],
            "begins a TR that is not spoiled",
            'add a spoiler, or for balanced SSFP give its schedule with "sequence": "bssfp"',
        )
    for block in {shape_key(scan.blocks[at]): scan.blocks[at] for at in scan.pulses[::-1]}.values():
        if np.ptp(sweep(block) @ scan.slice.axes[:2].T, axis=0).max() * field_of_view > _SELECTIVE_CYCLES:
            raise unmodelled(
                block, "has a pulse that selects part of the image's plane", "leave that pulse out"
            )


def _gradient_echoes(scan: PlayedSpins) -> IntArray:
    """The frames whose own pulse tips the spins. It refuses a scan of spin echoes."""
    fresh = np.flatnonzero(scan.fresh)
    pulses = [scan.blocks[at] for at in scan.sorted.pulses[fresh]]
    refocusing = np.abs(scan.flips[fresh]) > REFOCUSING_RAD
    refocusing |= [bool(block.rf and block.rf.use in "ri") for block in pulses]
    if refocusing.mean() > 0.5:
        raise unmodelled(pulses[refocusing.argmax()], "refocuses a spin echo", "give a gradient-echo scan")
    # A schedule may open with an inversion that is read out like any pulse, and need not be rephased.
    return np.asarray(fresh[~refocusing])


def _check_partition(scan: PlayedScan, thickness: float) -> None:
    def frame(among: IntArray) -> FileBlock:
        return scan.blocks[int(scan.sorted.frames[among[0]])]

    tipped = _gradient_echoes(scan)
    cycles = (scan.sample_moments - scan.pulse_moments)[tipped, 2] * thickness
    if (other := tipped[np.abs(cycles - cycles[0]) > _ENCODING_CYCLES]).size:
        fault = f"reads another partition than block {frame(tipped).number}, as in a 3D scan"
        raise unmodelled(frame(other), fault, _ONE_OR_THE_OTHER)
    if abs(cycles[0]) > _DEPHASED_CYCLES:
        fault = f"reads a slice that is dephased by {abs(cycles[0]):.2g} cycles"
        raise unmodelled(frame(tipped), fault, "rephase the slice before each readout")


def samples_in_phase(scan: PlayedScan, thickness: float) -> slice:
    """The samples of a readout that no slice gradient has dephased: a spoiler may begin before it ends."""
    paths, path = scan.paths
    cycles = np.abs(paths[..., 2] - paths[:, [scan.echo], 2]) * thickness
    if cycles.max() <= _ENCODING_CYCLES:
        return slice(None)
    lost = np.flatnonzero(cycles.max(axis=0) > _IN_PHASE_CYCLES)
    start = lost[lost < scan.echo].max(initial=-1) + 1
    stop = lost[lost > scan.echo].min(initial=cycles.shape[1])
    if stop - start < _LEAST_IN_PHASE * cycles.shape[1] or np.ptp(cycles, axis=0).max() > _IN_PHASE_CYCLES:
        block = scan.blocks[scan.sorted.frames[np.argmax(cycles.max(axis=1)[path] > _ENCODING_CYCLES)]]
        raise unmodelled(block, "reads along the slice axis, as in a 3D scan", _ONE_OR_THE_OTHER)
    return slice(int(start), int(stop))


def scan_warnings(scan: PlayedSpins, view: FloatArray) -> list[str]:
    """What the model holds only roughly, in a field of `view` along the two or three axes that are encoded."""
    warnings = []
    first, moments = scan.trs
    if len(first):
        left = (moments - np.median(moments, axis=0))[:, : len(view)]
        uneven = np.linalg.norm(left * view, axis=1) / 2 > _UNEVEN_CYCLES
        if uneven.any():
            block = scan.blocks[scan.sorted.pulses[first[uneven][0]]]
            warnings.append(
                f"In {uneven.sum()} TRs, the first at block {block.number}, "
                "the gradients that encode the image are not rewound as in the others. Echoes then add up differently "
                "across the image, and T2 is true only near its centre. Rewind each readout."
            )
    if _refocuses_another_slice(scan):
        warnings.append(
            f"A slice is prepared under {LEAST_SLICE_WAIT_S:g} s after another was excited, whose echoes can then "
            "reach its readouts. T1 and T2 may be a few per cent off."
        )
    if not scan.receiver[1]:
        warnings.append(
            "The readouts have a frequency offset that is no shift of the field of view. It is taken to "
            "tune the receiver to the water; if it does not, the maps are blurred."
        )
    return warnings


def _refocuses_another_slice(scan: PlayedSpins) -> bool:
    """Whether a pulse that selects no slice comes soon after another slice's, and soon before this one's frames."""
    unselective = [at for at in scan.pulses if len(scan.others) and not any(scan.blocks[at].gradients)]
    others, frames = scan.starts[scan.others], scan.starts[scan.sorted.frames]
    return any(
        np.any((time - LEAST_SLICE_WAIT_S < others) & (others < time))
        and np.any((time < frames) & (frames < time + LEAST_SLICE_WAIT_S))
        for time in scan.starts[unselective]
    )
