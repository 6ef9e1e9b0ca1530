"""The paper's solver: L^p penalties of rising order, with adapted weights (Rund et al. 2018, section 3.2)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.optim.trust_region import TrustRegion
from spinsmith_kernels.pulse.design.candidate import SAFE, Candidate, better, judged
from spinsmith_kernels.pulse.design.lp_continuation.lp_penalty import (
    AMPLITUDE,
    SLEW,
    TERMS,
    LpPenalty,
    PolarControls,
)
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import pulse_of

# Tuned on `benchmarks/pulse_design.py --paper`.
_STEPS_PER_ADAPTATION = 20
_ADAPTATIONS_PER_MODEL = 5
# Keeps the weight of a term that is never active, or never met, within five decades of one.
_MAX_LOG_WEIGHT = 12.0
# The order is held back while the largest term would exceed e to this power.
_MAX_LOG_TERM = 10.0


@dataclass(frozen=True)
class Order:
    """So many evaluations at one exponent p, with the exact Hessian or BFGS, on the finest grid or not."""

    p: int
    evaluations: int
    exact: bool
    fine: bool
    margin: float = 0.995


def descend(problem: DesignProblem, candidate: Candidate, order: Order) -> Candidate:
    """Lower the power at one order, and keep the best pulse that was feasible on the way."""
    real, samples = candidate.symmetry.real, candidate.pulse.samples
    controls = PolarControls(problem, candidate.pulse, real)
    # Phase and gradient cost a little too: ten times less for each doubling of p.
    regularisation = 0.01 * 0.1 ** math.log2(order.p)
    diagonal = np.where(controls.kind == AMPLITUDE, 1.0, regularisation) / samples
    solver = TrustRegion(diagonal, controls.low, controls.high, order.exact)
    weights = (
        np.where(np.arange(TERMS) == SLEW, -2.0, 0.0) if candidate.weights is None else candidate.weights
    )
    x, kept, least, adaptations = controls.start, None, math.inf, 0
    while solver.work < order.evaluations:
        if adaptations % _ADAPTATIONS_PER_MODEL == 0:
            penalty = LpPenalty(problem, controls, real, controls.angles(x), order.fine, order.margin)
            worst = penalty(x).worst()
        adaptations += 1
        penalty.order = max(min(order.p, _MAX_LOG_TERM / math.log(max(worst.max(), 1 + 1e-9))), 2.0)
        penalty.weights = np.exp(weights)
        point = penalty(x)
        for _ in range(_STEPS_PER_ADAPTATION):
            x, point = solver.step(penalty, x, point)
            worst, power = point.worst(), float(np.sum(x[controls.kind == AMPLITUDE] ** 2))
            if order.fine and worst.max() * order.margin < SAFE - 5e-4 and power < least:
                kept, least = x, power
        factors = np.clip(1 + 10 * (worst - 1), 0.3, 10.0)
        weights = np.clip(weights + np.log(factors), -_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT)
    pulse = pulse_of(controls.angles(x), problem.dt_s, problem.gamma)
    best = candidate.best
    if order.fine:
        last = pulse if kept is None else pulse_of(controls.angles(kept), problem.dt_s, problem.gamma)
        best = better(best, judged(problem, last))
    settled = candidate.best is not None and best is not None and best.safe
    score = math.log(pulse.energy_t2_s + 1e-300) + 3 * math.log(max(worst.max(), 1.0))
    return replace(candidate, pulse=pulse, weights=weights, score=score, best=best, settled=settled)
