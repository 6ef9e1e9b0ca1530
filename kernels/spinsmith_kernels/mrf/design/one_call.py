"""A fingerprinting scan for a scanner, from one call."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from spinsmith_kernels.base.errors import as_arguments, naming_arguments
from spinsmith_kernels.base.randomness import stream
from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.mrf.design.brain import BRAIN_TISSUES, EDGE_PHASE, painted
from spinsmith_kernels.mrf.design.phantom import Phantom, Tissue
from spinsmith_kernels.mrf.design.presets import (
    head_tissues,
    opening_delay,
    scanner_spiral,
    usual_bound_fraction,
    with_preset,
)
from spinsmith_kernels.mrf.design.problem import SequenceProblem
from spinsmith_kernels.mrf.design.sequence_search import DesignState, SequenceSearch
from spinsmith_kernels.mrf.design.verdict import Verdict
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.scan import Scan, blocks_for, planned_scan
from spinsmith_kernels.mrf.scan.schedule import Schedule
from spinsmith_kernels.mrf.scan.spiral import Spiral
from spinsmith_kernels.mrf.scan.spiral_plan import SpiralPlan
from spinsmith_kernels.mrf.scan.spiral_readout import clear_of_bands, plan_readout
from spinsmith_kernels.mrf.tissues import MAX_BOUND_FRACTION, usual_grid
from spinsmith_kernels.pulse.waveform import Pulse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class DesignedSequence:
    """The result of `design_sequence`."""

    scan: Scan
    """For `write_pulseq`, `simulate_signals` and `reconstruct`. Its `schedule` has the flip angles and TRs."""
    standard: Schedule
    """The standard schedule of the same duration."""
    errors: tuple[float, float] | None
    """The RMS errors of T1 and T2 in the trial scan, as shares of their values."""
    standard_errors: tuple[float, float] | None
    """The same for the standard schedule."""
    b1_rms: float | None
    """In tesla, over the whole scan."""
    relative_rf_power: float
    """The mean RF power, and so the SAR, over that of the standard schedule's 480 pulses."""
    warnings: tuple[str, ...]
    """What to weigh before playing it. `design_sequence` also raises each as a Python warning."""

    def plot(self) -> "Figure":
        """A Matplotlib figure of its flip angles and TRs, over the standard schedule's."""
        from spinsmith_kernels.base.figures import shown
        from spinsmith_kernels.mrf.scan.figures import schedule_figure

        return shown(lambda: schedule_figure({"Standard": self.standard, "Design": self.scan.schedule}))


def design_sequence(
    max_duration: float | None = None,
    *,
    t1: ArrayLike | None = None,
    t2: ArrayLike | None = None,
    bound_fraction: ArrayLike | None = None,
    unknowns: Sequence[str] = ("b1",),
    scanner: Hardware | None = None,
    spiral: Spiral | None = None,
    slice_thickness: float | None = None,
    excitation: Pulse | None = None,
    max_b1_rms: float | None = None,
    max_relative_rf_power: float | None = None,
    evaluations: int | None = None,
    trial: bool = True,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> DesignedSequence:
    """The FISP scan that maps T1 and T2 best, as the job `sequence-design` finds it by default.

    The scan fills `max_duration` seconds, or else has 480 pulses. `t1` and `t2` list the tissues to design for, in
    seconds; by default they are those of a brain. The scan measures B1 too; if a map will be taken, give `unknowns=[]`.
    The `spiral` sets the matrix and the field of view. `evaluations` is the search's budget; its default of 2000 takes
    about a minute. The `trial` simulates and reconstructs the scan. `progress` is called with the share that is done.

    The tissues have a typical `bound_fraction` unless it is given; 0 suits a phantom. `max_b1_rms` is in tesla, and
    2e-6 unless either limit on the power is given. `slice_thickness` and `excitation` are those of `spiral_scan`.
    """
    scanner, tell = scanner or Hardware(), progress or (lambda share: None)
    if set(unknowns) - {"b1"}:
        raise ValueError(f'unknowns is {unknowns!r:.40}; give ["b1"] or []')
    for name, value in ("max_duration", max_duration), ("max_relative_rf_power", max_relative_rf_power):
        if value is not None and not 0 < value <= 1000:
            raise ValueError(f"{name} is {value:g}; give over 0 and at most 1000, with any time in seconds")
    if max_b1_rms is not None and not 0 < max_b1_rms <= 1e-4:
        raise ValueError(f"max_b1_rms is {max_b1_rms:g}; give tesla, such as 2e-6")
    if evaluations is not None and evaluations < 10:
        raise ValueError("evaluations should be at least 10")
    spiral = spiral or clear_of_bands(scanner, scanner_spiral(scanner))
    protocol = ScanProtocol(blocks_for(scanner, slice_thickness, excitation))
    problem = SequenceProblem(
        preset="scanner",
        phantom=_with_fractions(_phantom(t1, t2, (spiral.matrix, spiral.matrix)), bound_fraction),
        arms=spiral,
        grid=usual_grid(),
        unknowns=tuple(set(unknowns)),
        scanner=scanner,
        protocol=replace(protocol, preparations=(Preparation("inversion", delay=opening_delay(protocol)),)),
        max_duration=max_duration,
        max_b1_rms=max_b1_rms,
        max_relative_rf_power=max_relative_rf_power,
        evaluations=evaluations or 0,
        trial=trial,
        seed=seed,
    )
    stated = {"trial", "unknowns"} | {
        name for name in ("evaluations", "max_b1_rms") if getattr(problem, name)
    }
    with naming_arguments():
        search = SequenceSearch(with_preset(problem, stated))
        verdict = Verdict(search, _searched(search, tell))
        if verdict.failure or not math.isfinite(verdict.cost):
            raise ValueError(verdict.failure or "the signals cannot tell T1 from T2; allow a longer scan")
        design, readout = verdict.design, plan_readout(scanner, spiral, verdict.design.pulses)
        plan = SpiralPlan(search.plan.protocol_of(design), design, readout, np.arange(len(readout.k)))
        plan.check()
    doubts = tuple(
        as_arguments(each).replace("search.", "") for each in (*protocol.blocks.warnings, *verdict.warnings)
    )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    tell(1.0)
    own, standard = (
        [(t1 / 100, t2 / 100) for t1, t2 in verdict.rms_errors.tolist()] if trial else (None, None)
    )
    scan, other = planned_scan(plan, problem.unknowns), search.plan.standard(design).schedule
    return DesignedSequence(scan, other, own, standard, verdict.b1_rms, verdict.relative_rf_power, doubts)


def _searched(search: SequenceSearch, tell: Callable[[float], None]) -> DesignState:
    """On one thread and with a job's random streams, so that it ends where the job does."""
    state, seed, rounds = search.start(), search.problem.seed, itertools.count()
    with threadpool_limits(1):
        while tasks := search.tasks(state):
            (done, total), at = search.progress(state), next(rounds)
            tell(min(done / total, 1.0))
            results = [search.run(task, stream(seed, at, index)) for index, task in enumerate(tasks)]
            state = search.advance(state, results, stream(seed, at))
    return state


def _phantom(t1: ArrayLike | None, t2: ArrayLike | None, shape: tuple[int, int]) -> Phantom:
    if t1 is None and t2 is None:
        return Phantom(painted(len(BRAIN_TISSUES), shape), head_tissues(), EDGE_PHASE)
    if t1 is None or t2 is None or np.size(t1) != np.size(t2) or not np.size(t1):
        raise ValueError("t1 and t2 should each have one value for each tissue")
    times = np.column_stack([np.ravel(t1), np.ravel(t2)]).astype(float)
    if not np.all((times[:, 1] >= 5e-4) & (times[:, 1] <= times[:, 0]) & (times[:, 0] <= 10)):
        raise ValueError("t1 and t2 should be in seconds, from 0.0005 to 10, with no T2 longer than its T1")
    tissues = tuple(
        Tissue(label, t1, t2, bound_fraction=usual_bound_fraction(t2))
        for label, (t1, t2) in enumerate(times.tolist(), 1)
    )
    return Phantom(painted(len(tissues), shape), tissues, EDGE_PHASE)


def _with_fractions(phantom: Phantom, given: ArrayLike | None) -> Phantom:
    if given is None:
        return phantom
    fractions, tissues = np.ravel(given).astype(float), phantom.tissues
    if len(fractions) not in (1, len(tissues)) or not np.all(
        (fractions >= 0) & (fractions <= MAX_BOUND_FRACTION)
    ):
        raise ValueError(
            f"bound_fraction should be one share of 0 to {MAX_BOUND_FRACTION:g}, or one for each tissue"
        )
    shares = (
        fractions.tolist()
        if np.ndim(given) and len(fractions) == len(tissues)
        else [usual_bound_fraction(t.t2, fractions[0]) for t in tissues]
    )
    return replace(
        phantom, tissues=tuple(replace(t, bound_fraction=f) for t, f in zip(tissues, shares, strict=True))
    )
