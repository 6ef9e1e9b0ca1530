"""What the pages on pulses and shims share: the reader's maps, and the check of a result."""

import json

from scipy.io import savemat

from spinsmith_kernels.ptx.head_phantom import simulated_head


def write_head(path, slices=1, subject=0):
    """Maps with voxels of 5.5 mm in the plane."""
    head = simulated_head(40, slices, subject)
    savemat(path, {"b1": head.b1, "mask": head.mask, "b0": head.b0})
    return head


def metrics_of(folder):
    """The metrics of a result that has neither failed nor warned."""
    result = json.loads((folder / "result.json").read_text())
    assert (result["error"], result["warnings"]) == (None, [])
    return result["metrics"]
