"""Small jobs that show which kernels each kind calls, and with what types.

After a change to a kernel's name or arguments, `python -m tests.workers.pool.kernel_samples` writes
`kernel_calls.json` anew. A kernel that none of these jobs reaches needs a further one.
"""

import contextlib
import itertools
import json
import math
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from spinsmith_kernels.base.ahead import call_of
from spinsmith_kernels.base.jit import Kernel
from spinsmith_kernels.mrf.recon import encoding
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.inline import run_inline
from spinsmith_workers.pool.compiling import CALLS
from spinsmith_workers.registry import KINDS, example
from tests.workers.kinds.mrf.recon import volumes

SPIRAL = {"trajectory": {"spiral": {"arms": 4, "centre_arms": 2, "edge_arms": 4}}}
GRID = {"dictionary": {"t1_ms": "500:500:3000", "t2_ms": "20:20:100"}}
PHANTOM = {"phantom": {"labels": [[1] * 8 + [2] * 8] * 12 + [[3] * 16] * 4}} | SPIRAL | GRID
TRIAL = GRID | {
    "phantom": {"labels": [[1] * 32 + [2] * 32] * 48 + [[3] * 64] * 16},
    "trajectory": {"spiral": {"arms": 16, "centre_arms": 16, "edge_arms": 16}},
}
"""The smallest trial scan that is reconstructed in the way of a full one."""
SLICE = {"matrix": 32, "simulation": {"coils": 2, "snr_db": 40}, "schedule": {"pulses": 60}} | SPIRAL | GRID
HEAD = {"simulated_head": {"size": 16}}
PULSE = {"slice_thickness_mm": 4, "max_duration_ms": 3, "dt_s": 3e-5, "starts": 1, "generations": 0}
PAPER_PULSE = PULSE | {"preset": "paper", "half_fov_mm": 30, "slice_count": 1, "n_z": 2001, "n_t": 100}
SAMPLES = {
    "sequence-design": [
        TRIAL | {"preset": "scanner", "pulses": 32, "search": {"evaluations": 40}},
        PHANTOM | {"preset": "paper", "pulses": 32, "search": {"evaluations": 100}},
        PHANTOM | {"preset": "paper", "pulses": 32, "search": {"evaluations": 10, "method": "l-bfgs-b"}},
    ],
    "sequence-evaluation": [
        PHANTOM | {"schedule": {"flip_deg": [20, 40] * 16, "tr_ms": 15, "phase_deg": phase}}
        for phase in ([0] * 32, [0, 50] * 16)
    ],
    "mrf-reconstruction": [
        {
            "pulseq": {"file": "sequence.seq"},
            "simulation": SLICE["simulation"] | {"estimate_coil_maps": True},
        },
        SLICE | {"matrix": 16, "b0_hz": [[10 * row - 80] * 16 for row in range(16)], "max_iterations": 2},
        SLICE | {"method": "flor-ii", "max_iterations": 2},
        SLICE | {"method": "flor-ii", "max_iterations": 2, "sequence": "bssfp"},
        volumes.SPEC | {"max_iterations": 2, "dictionary": GRID["dictionary"] | {"b1": [1]}},
    ],
    "pulse-design": [
        PULSE | {"slice_count": 2, "slice_spacing_mm": 16},
        PAPER_PULSE
        | {"slice_thickness_mm": 0.5, "max_duration_ms": 12, "n_t": 400, "half_fov_mm": 100, "n_z": 8001},
        PAPER_PULSE | {"solver": "lp-newton", "fixed_gradient": True},
    ],
    "shim-design": [HEAD | {"starts": 2, "limits": {"channel_amplitude": 2.5}}],
    "ptx-design": [
        HEAD | {"subpulses": 2, "starts": 1, "flip_deg": 30},
        {"simulated_head": {"size": 8}, "pulse": "free", "starts": 1, "max_duration_ms": 0.3},
    ],
    "envelope-design": [
        HEAD
        | {
            "spiral": {"turns": 2, "samples": samples, "max_k": 0.25},
            "disc": {"radius_px": 3},
            "iterations": 2,
        }
        for samples in (24, 600)
    ],
}
"""The most usual job of a kind comes first. A kind that is not here has only its example."""


PATIENCE = {"pulse-design": 1500, "ptx-design": 1500}
"""These search for long, so a job is broken off after so many calls of kernels that it has called before."""


class EnoughError(Exception):
    pass


def calls_of(spec, folder):
    """The calls of kernels from Python that a job makes, each once, in the order of their first use."""
    made, count, run = {}, itertools.count(), Kernel.__call__

    def note(kernel, *arguments):
        made.setdefault((kernel, tuple(map(kernel.typeof_pyval, arguments))), now := next(count))
        if now - max(made.values()) > PATIENCE.get(spec["kind"], math.inf):
            raise EnoughError
        return run(kernel, *arguments)

    no_drawing = mock.patch("matplotlib.figure.Figure.savefig")
    with mock.patch.object(Kernel, "__call__", note), no_drawing, contextlib.suppress(EnoughError):
        run_inline(spec, folder)
    return [call_of(*each) for each in made]


def write_files(folder):
    """The data of the volume are those of a point, which take no time to simulate."""
    export = {"kind": "sequence-export", "schedule": {"pulses": 60}, "matrix": 32} | SPIRAL
    (folder / "sequence.seq").write_bytes(run_inline(export).files["sequence.seq"])
    (folder / "stack.seq").write_bytes(volumes.text_of(volumes.stack(groups=2)))
    np.save(folder / "kspace.npy", np.ones((2 * volumes.PULSES, 2, 240), np.complex64))


def calls_by_kind(folder):
    """A job compiles from its first kernel on, so those who help it begin with its last."""
    write_files(folder)
    found = {}
    for kind in KINDS:
        for number, spec in enumerate(SAMPLES.get(kind) or [read_document(example(kind).encode())]):
            # The first stands for a scan of the usual size, which needs no convolution.
            with mock.patch.object(encoding, "_FEW_SAMPLES", encoding._FEW_SAMPLES if number else math.inf):
                calls = calls_of({"kind": kind} | spec, folder)
            for call in reversed(calls):
                if call not in found.setdefault(kind, []):
                    found[kind].append(call)
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        lists = {
            kind: ",\n  ".join(map(json.dumps, calls)) for kind, calls in calls_by_kind(Path(name)).items()
        }
    CALLS.write_text(
        "{\n" + ",\n".join(f'"{kind}": [\n  {calls}\n]' for kind, calls in lists.items()) + "\n}\n"
    )
