"""Specs of a scan that is small enough to design for in a second."""

from tests.kernels.mrf.small_scan import rings

MODEL = {
    "phantom": {"labels": rings().tolist()},
    "trajectory": {"spiral": {"arms": 6, "centre_arms": 3, "edge_arms": 6}},
    "phase": {"edge_rad": 2},
    "dictionary": {"t1_ms": ["100:50:3000"], "t2_ms": ["10:2:100", "150:150:600", 1200, 2000]},
    "noise_sd": 0.002,
}


def design(search=None, **fields):
    search = {"evaluations": 300} | (search or {})
    return {"kind": "sequence-design", "pulses": 96, "model": MODEL, "search": search} | fields


def evaluation(schedule, **model):
    return {"kind": "sequence-evaluation", "schedule": schedule, "model": MODEL | model}
