"""MR fingerprinting: the signals of a scan, maps from its data, and the design of a scan.

Each name is imported on first use, since a program seldom needs them all.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spinsmith_kernels.hardware.scanner import Hardware
    from spinsmith_kernels.mrf.design.cost import Model, Score, exact_score
    from spinsmith_kernels.mrf.design.one_call import design_sequence
    from spinsmith_kernels.mrf.design.phantom import Phantom, Tissue
    from spinsmith_kernels.mrf.recon.matching import best_matches
    from spinsmith_kernels.mrf.recon.one_call import reconstruct
    from spinsmith_kernels.mrf.scan.sampling import Trajectory
    from spinsmith_kernels.mrf.scan.scan import spiral_scan
    from spinsmith_kernels.mrf.scan.schedule import Schedule, standard_schedule
    from spinsmith_kernels.mrf.scan.spiral import Spiral
    from spinsmith_kernels.mrf.signal.epg import simulate_fisp
    from spinsmith_kernels.mrf.signal.simulation import simulate_signals
    from spinsmith_kernels.mrf.tissues import Grid

__all__ = [
    "Grid",
    "Hardware",
    "Model",
    "Phantom",
    "Schedule",
    "Score",
    "Spiral",
    "Tissue",
    "Trajectory",
    "best_matches",
    "design_sequence",
    "exact_score",
    "reconstruct",
    "simulate_fisp",
    "simulate_signals",
    "spiral_scan",
    "standard_schedule",
]

_HOMES = {
    "..hardware.scanner": "Hardware",
    ".design.cost": "Model Score exact_score",
    ".design.one_call": "design_sequence",
    ".design.phantom": "Phantom Tissue",
    ".recon.matching": "best_matches",
    ".recon.one_call": "reconstruct",
    ".scan.sampling": "Trajectory",
    ".scan.scan": "spiral_scan",
    ".scan.schedule": "Schedule standard_schedule",
    ".scan.spiral": "Spiral",
    ".signal.epg": "simulate_fisp",
    ".signal.simulation": "simulate_signals",
    ".tissues": "Grid",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
