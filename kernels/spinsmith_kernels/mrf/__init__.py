"""MR fingerprinting: FISP simulation, dictionary matching, and the cost of a schedule on a digital phantom."""

from spinsmith_kernels.mrf.cost import Model, Score, exact_score
from spinsmith_kernels.mrf.dictionary import Grid
from spinsmith_kernels.mrf.matching import best_matches
from spinsmith_kernels.mrf.phantom import Phantom, Tissue, Trajectory
from spinsmith_kernels.mrf.phase_graph import simulate_fisp
from spinsmith_kernels.mrf.schedule import Schedule, standard_schedule
from spinsmith_kernels.mrf.spiral import Spiral

__all__ = [
    "Grid",
    "Model",
    "Phantom",
    "Schedule",
    "Score",
    "Spiral",
    "Tissue",
    "Trajectory",
    "best_matches",
    "exact_score",
    "simulate_fisp",
    "standard_schedule",
]
