"""The winner of a finished search, and how far it can be trusted."""

import math

import numpy as np

from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.problem import SequenceProblem
from spinsmith_kernels.mrf.design.scoring import STANDARD
from spinsmith_kernels.mrf.design.sequence_search import START, DesignState, SequenceSearch
from spinsmith_kernels.mrf.design.trial import errors_percent
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.signal.detuned import USUAL_OFFSET_HZ, PoorlyShimmed
from spinsmith_kernels.mrf.signal.fisher import fitted_steps
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.tissues import TIMES, Tissues

_AGREEMENT = 0.02
"""Rounding to the rasters and the fast model's own error stay under this share of the cost."""
_MOST_BIAS_PERCENT = 5.0
"""About what repeated scans of one person differ by."""
_FAIR_TRADE = 1.25
"""The cost adds the errors in T1 and T2, so a design may give up this much of one for more of the other."""
_USUAL_B1_RMS_UT = 3.2
"""Above this a head at 3 T nears its SAR limit; makers of implants state it for the normal operating mode."""


class Verdict:
    """The `design`, its figures beside the standard schedule's, and its `warnings` and `remarks`."""

    def __init__(self, search: SequenceSearch, state: DesignState) -> None:
        plan, self.name = search.plan, search.next_finalist(state)
        self.design, self.fast_cost = search.finalists(state)[self.name]
        self.cost, self.standard_cost = (search.exact_cost(each, state) for each in (self.name, STANDARD))
        self.warnings, self.remarks = list(plan.warnings), list[str]()
        self.failure = None
        if not plan.bounds.holds(self.design):
            self.failure = "the schedule breaks its limits once rounded; widen them a little"
        timeline = plan.timeline(plan.scan(self.design))
        self.relative_rf_power = plan.rf_power(timeline) / plan.reference_power
        blocks = plan.protocol.blocks
        self.b1_rms = None if blocks.ideal else timeline.rms_hz / blocks.hardware.gamma
        if self.b1_rms is None:
            self.warnings.append(
                "The design is for an ideal slice, which no scanner plays, so a real scan's errors will differ. "
                "To design the scan that will be played, set preset to scanner."
            )
        elif (rms := 1e6 * self.b1_rms) > _USUAL_B1_RMS_UT:
            self.warnings.append(
                f"The RMS B1 is {rms:.2g} µT, which may break a SAR limit. Lower max_b1_rms_ut."
            )
        if search.problem.has_real_pulses and math.isfinite(self.cost):
            self._judge_shim(plan.scan(self.design), search.problem)
        maps = {trial.name: trial.maps for trial in state.trials}
        self.trial_maps = [maps[each] for each in (self.name, STANDARD) if maps]
        """Of the design, and of the standard schedule; none without a trial."""
        if maps:
            self._judge_trial(search.scorer.model(search.scorer.own_case))
        self._judge_search(search, state)

    def _judge_shim(self, scan: Scan, problem: SequenceProblem) -> None:
        rows = [(t.t1, t.t2, t.bound_fraction) for t in problem.phantom.tissues if t.weight]
        t1, t2, fractions = np.transpose(rows)
        tissues = Tissues(t1, t2, bound_fraction=fractions, **problem.pool_constants)
        names = (*TIMES, *problem.unknowns, *["bound_fraction"] * problem.has_pool)
        steps = fitted_steps(signal_model(scan), tissues, names, PoorlyShimmed(scan).signals(tissues))
        if (shift := 100 * np.abs(np.expm1(steps[:, :2].clip(max=1))).max()) > _MOST_BIAS_PERCENT:
            self.warnings.append(
                f"The design is sensitive to the field. {USUAL_OFFSET_HZ:g} Hz off resonance, as is usual in a head, "
                f"its maps are about {shift:.0f}% off. "
                + (
                    "Keep to one TR, with equal ends in tr_range_ms."
                    if np.ptp(self.design.tr)
                    else "Move its preparations into pauses."
                )
            )

    def _judge_trial(self, model: Model) -> None:
        self.tissue_errors = np.array([errors_percent(model, each) for each in self.trial_maps])
        weights = np.array([tissue.weight for tissue in model.phantom.tissues])
        self.rms_errors = own, standard = np.average(self.tissue_errors[:, :, :2], axis=1, weights=weights)
        """In per cent: the design's in T1 and T2, and then the standard's."""
        self.worst_bias = bias = float(np.abs(self.tissue_errors[0, weights > 0, 2:]).max())
        for time, mine, theirs in zip(("T1", "T2"), own, standard, strict=True):
            if mine > theirs:
                is_trade = own.sum() < standard.sum() and mine < _FAIR_TRADE * theirs
                (self.remarks if is_trade else self.warnings).append(
                    f"In the trial scan the error in {time} is {mine:.3g}%, "
                    f"against {theirs:.3g}% for the standard schedule."
                )
        if bias > _MOST_BIAS_PERCENT:
            self.warnings.append(
                f"In the trial scan a tissue's median is {bias:.2g}% off. Allow a longer scan."
            )

    def _judge_search(self, search: SequenceSearch, state: DesignState) -> None:
        if search.given_start and not search.plan.bounds.holds(search.given_start):
            self.warnings.append(
                "The start breaks the limits, so the search began from a copy that was cut to them."
            )
        if self.name == START:
            self.warnings.append(
                "The search did not improve on the start, so that is the result. Raise search.evaluations."
            )
        elif self.cost > (1 + _AGREEMENT) * state.leaders[-1].cost:
            self.warnings.append(
                f"The search reached {state.leaders[-1].cost:.4g} by its fast model, but the exact model confirms "
                f"only {self.cost:.4g}. The metrics are the exact model's."
            )
        if self.cost >= self.standard_cost:
            self.warnings.append(
                "The design is no better than the standard schedule. Raise search.evaluations, or widen the limits."
            )
