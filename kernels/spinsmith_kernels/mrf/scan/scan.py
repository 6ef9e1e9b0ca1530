"""A scan: all that a scanner plays. Simulation, reconstruction and export start from this one description."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.constants import USUAL_FIELD_T
from spinsmith_kernels.base.errors import FieldError, naming_arguments
from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.mrf.scan.blocks import Blocks, Excitation
from spinsmith_kernels.mrf.scan.designed_blocks import designed_blocks
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, Schedule, inverts_itself
from spinsmith_kernels.mrf.scan.spiral import Spiral
from spinsmith_kernels.mrf.scan.spiral_plan import SpiralPlan
from spinsmith_kernels.mrf.scan.spiral_readout import plan_readout
from spinsmith_kernels.mrf.scan.timeline import Timeline
from spinsmith_kernels.pulse.waveform import Pulse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INSTANT_S = 1e-9
"""No scanner has so fine a raster. Only an ideal pulse does."""


@dataclass(frozen=True, eq=False)
class Scan:
    """What is played. `read_pulseq`, `spiral_scan` and `design_sequence` make one."""

    schedule: Schedule
    """The flip angles and times of one shot. Of a file it is a summary, with a pulse for each frame."""
    timeline: Timeline | None = None
    """Every pulse and gradient that the spins meet. Without it the slice is ideal, and the next three apply."""
    initial_mz: float = INVERTED_MZ
    inversion_time: float = 0.0
    balanced: bool = False
    readouts: Readouts | None = None
    """Where it samples k-space: `k` is (arms, samples) in cycles per metre, and `arm` has each frame's. Of the
    `count` readouts that a scanner records, those numbered in `imaging` are the frames."""
    receiver: FloatArray | None = None
    """The receiver's phase in each frame, from the first frame's. By default it follows the RF."""
    unknowns: tuple[str, ...] = ()
    """What it was designed to measure beside T1 and T2."""
    warnings: tuple[str, ...] = ()
    """What the signal model holds only roughly."""
    origin: SpiralPlan | bytes | None = None
    """What `write_pulseq` writes: the scan's events, or the file that it was read from."""
    field_strength: float = USUAL_FIELD_T
    """In tesla. It sets how far fat is off resonance, unless the data clearly show another field."""
    slices: tuple["Scan", ...] = ()
    """If a file has several: the scan of each, by rising position. The whole then stands for its middle slice."""
    signature: str | None = None
    """Of its file, by which raw data name the file that was played."""
    # Internal: why no signal model holds for it, if it is only an image. Its schedule then stands for nothing.
    unmodelled: str = ""

    @property
    def frames(self) -> int:
        """The number of readouts that hold an image."""
        return self.timeline.frames if self.timeline else self.schedule.pulses

    @property
    def is_volume(self) -> bool:
        """Whether it encodes three axes."""
        return bool(self.readouts and self.readouts.volume)

    @property
    def positions(self) -> list[float]:
        """Of each slice, in metres along its normal."""
        return [each.readouts.position if each.readouts else 0.0 for each in self.slices or [self]]

    @property
    def duration(self) -> float:
        """In seconds."""
        return (self.timeline or self.schedule).duration

    @property
    def has_real_pulses(self) -> bool:
        """Whether the energy of its pulses is known, which a bound pool and the SAR depend on."""
        return self.timeline is not None and all(shape.dt > _INSTANT_S for shape in self.timeline.shapes)

    @property
    def echo_times(self) -> FloatArray:
        """Of each frame, in seconds from the centre of its pulse."""
        return self.readouts.echo_times if self.readouts else np.resize(self.schedule.te, self.frames)

    def plot(self) -> "Figure":
        """A Matplotlib figure of its flip angles, TRs and any RF phases."""
        from spinsmith_kernels.base.figures import shown
        from spinsmith_kernels.mrf.scan.figures import schedule_figure

        return shown(lambda: schedule_figure({"Scan": self.schedule}))


def all_frames(scan: Scan) -> int:
    """The number of frames in all slices together."""
    return scan.frames * max(len(scan.slices), 1)


def sorted_by_slice(scan: Scan, rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """The (slices, frames, ...) and any noise among the readouts of several slices, which are in the order of time.

    The `rows` are all that the scanner records, or only those that hold an image.
    """
    assert scan.readouts is not None
    places = np.array([each.readouts.imaging for each in scan.slices if each.readouts])
    if len(rows) == scan.readouts.count:
        return rows[places], rows[scan.readouts.noise] if len(scan.readouts.noise) else None
    return rows[np.searchsorted(np.sort(places, axis=None), places)], None


def planned_scan(plan: SpiralPlan, unknowns: tuple[str, ...] = ()) -> Scan:
    """The scan of a plan that has been checked."""
    tr, te = np.multiply([plan.tr, plan.te], plan.blocks.raster)
    schedule = Schedule(plan.schedule.flip, plan.schedule.phase, tr, te)
    scan = Scan(schedule, plan.protocol.timeline(schedule), readouts=plan.readouts, unknowns=unknowns)
    return replace(
        scan, origin=plan, warnings=plan.blocks.warnings, field_strength=plan.blocks.hardware.field_strength
    )


def spiral_scan(
    schedule: Schedule,
    *,
    scanner: Hardware | None = None,
    spiral: Spiral | None = None,
    slice_thickness: float | None = None,
    excitation: Pulse | None = None,
) -> Scan:
    """A schedule of your own as a whole FISP scan: an adiabatic inversion, and then a pulse and an arm in each TR.

    The pulse is a sinc for a `slice_thickness` of 5 mm, unless you give another thickness, or an `excitation` such as
    one from `design_pulse`. That is scaled to each flip angle, and has its own thickness.

    TRs and TEs move to the nearest step of the gradient raster. A schedule that opens with its own inversion gets no
    other. If the scanner cannot play the scan, a `ValueError` says why.
    """
    if not (np.abs(schedule.flip).max() <= math.tau and schedule.tr.min() > 0 and np.median(schedule.tr) < 2):
        raise ValueError(
            "schedule has flip angles over 2 pi, or TRs that are not under 2; give radians and seconds"
        )
    scanner, opening = scanner or Hardware(), (Preparation("inversion"),) * (not inverts_itself(schedule))
    with naming_arguments():
        readout = plan_readout(scanner, spiral or Spiral(), schedule.pulses)
        protocol = ScanProtocol(blocks_for(scanner, slice_thickness, excitation), opening)
        plan = SpiralPlan(protocol, schedule, readout, np.arange(len(readout.k)))
        plan.check(may_round=True)
    return planned_scan(plan)


def blocks_for(scanner: Hardware, slice_thickness: float | None, excitation: Pulse | None) -> Blocks:
    """With the pulse that a caller of the library gave, or else the usual one."""
    if slice_thickness is not None and not 1e-4 <= slice_thickness <= 0.5:
        raise ValueError(f"slice_thickness is {slice_thickness:g}; give 0.0001 to 0.5, in metres")
    if excitation is None:
        return Blocks(scanner, Excitation(slice_thickness or Excitation.thickness))
    with naming_arguments():
        try:
            return designed_blocks(scanner, excitation, slice_thickness)
        except FieldError as error:
            raise FieldError(error.field.replace("pulse", "excitation"), str(error)) from None
