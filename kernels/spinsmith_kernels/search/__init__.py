"""Optimisers for any cost function on the unit cube, as rounds of independent tasks."""

from spinsmith_kernels.search.annealing import Annealing
from spinsmith_kernels.search.local import LocalRestarts
from spinsmith_kernels.search.protocol import Point, minimise
from spinsmith_kernels.search.ssmc import SubstochasticMonteCarlo

__all__ = ["Annealing", "LocalRestarts", "Point", "SubstochasticMonteCarlo", "minimise"]
