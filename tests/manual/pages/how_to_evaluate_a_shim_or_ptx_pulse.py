import numpy as np
import pytest

from spinsmith_kernels.ptx import design_shim
from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.inline import final_state, local_job
from tests.manual.pulses_and_shims import metrics_of, write_head

PICTURES = {"shim-evaluation.png": "next/maps.png"}


def prepare(folder):
    """A shim of one head, the same on a sinc in a Pulseq file, and the maps of another head."""
    head = simulated_head(40)
    (folder / "shim").mkdir()
    np.savez(folder / "shim/shim.npz", weights=design_shim(head.b1[head.mask], power_weight=3e-4))
    job = local_job(
        {"kind": "ptx-export", "weights": {"file": "shim/shim.npz"}, "b1_unit": "relative"}, folder
    )
    (folder / "theirs.seq").write_bytes(job.report(final_state(job)).files["pulse.seq"])
    write_head(folder / "next_subject.mat", subject=1)


def check(folder):
    shim, pulse = metrics_of(folder / "next"), metrics_of(folder / "theirs")
    assert shim["nrmse"] < shim["circular_nrmse"]
    assert pulse["nrmse"] == pytest.approx(shim["nrmse"], rel=0.01)
