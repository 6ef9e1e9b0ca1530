"""What the pages on sequences take the reader to have, and how they read a result."""

import json

import numpy as np

SMALL_SCAN = {"matrix": 48, "trajectory": {"spiral": {"arms": 8, "centre_arms": 4, "edge_arms": 8}}}


def write_schedule(path, pulses):
    """Three lobes of flip angles, with a TR that is off the raster."""
    lobes = np.sin(3 * np.pi * np.arange(pulses) / pulses) ** 2 * np.linspace(25, 70, pulses)
    table = np.column_stack([5 + lobes, np.full(pulses, 12.004)])
    np.savetxt(path, table, "%.3f", ",", header="flip_deg,tr_ms", comments="")


def metrics_of(folder):
    """Those of a result that has no warning."""
    result = json.loads((folder / "result.json").read_text())
    assert result["warnings"] == []
    return result["metrics"]
