"""MR fingerprinting: FISP simulation, dictionary matching, and the cost of a schedule on a digital phantom."""

from spinsmith_kernels.mrf.design.cost import Model, Score, exact_score
from spinsmith_kernels.mrf.design.phantom import Phantom, Tissue
from spinsmith_kernels.mrf.dictionary import Grid
from spinsmith_kernels.mrf.matching import best_matches
from spinsmith_kernels.mrf.sampling.spiral import Spiral
from spinsmith_kernels.mrf.sampling.trajectory import Trajectory
from spinsmith_kernels.mrf.signal.epg import simulate_fisp
from spinsmith_kernels.mrf.signal.schedule import Schedule, standard_schedule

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
