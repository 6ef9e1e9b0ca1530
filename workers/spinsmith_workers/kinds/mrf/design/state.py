"""What a sequence design stores between rounds."""

from dataclasses import dataclass, field

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.design.scan_objective import Rating
from spinsmith_kernels.search.protocol import Point
from spinsmith_workers.kinds.mrf.assessment.scoring import Scored
from spinsmith_workers.kinds.mrf.design.closed_loop import TrialScan
from spinsmith_workers.kinds.mrf.design.optimisers import SearchState


@dataclass(frozen=True)
class DesignState:
    """The search, and then the exact scores of its finalists."""

    search: SearchState
    spent: float
    leaders: list[Point]
    """The best point last, after earlier ones to fall back on if the exact model rejects it."""
    history: FloatArray
    """Evaluations and best cost at each improvement."""
    scores: list[Scored]
    started_at: float = 0.0
    clock_share: float = 0.0
    """With a time limit: when the first round ended, and the share of the limit that is gone."""
    ratings: dict[str, Rating] = field(default_factory=dict)
    """The exact linearised costs of named schedules."""
    trials: list[TrialScan] = field(default_factory=list)
