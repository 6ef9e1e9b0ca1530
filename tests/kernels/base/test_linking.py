import os
import subprocess
import sys

import pytest

SHIM = """
from spinsmith_kernels.ptx import design_shim
import numpy as np

b1 = np.random.default_rng(0).normal(size=(500, 8, 2)) @ [1, 1j]
print(design_shim(b1, starts=4).tobytes().hex())
"""
AHEAD = """
from spinsmith_workers.pool.compiling import compile_kernels

assert compile_kernels(2, ["shim-design"])
"""


@pytest.mark.slow
def test_a_kernel_gives_the_same_bits_when_just_compiled_from_the_cache_and_compiled_ahead(tmp_path):
    """A shim's kernels call one another, and its iterations magnify a difference in the last bit."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiled, cached = (
        subprocess.check_output([sys.executable, "-c", SHIM], env=environment) for _ in range(2)
    )
    assert list(tmp_path.rglob("*.nbc"))
    assert compiled == cached

    ahead = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "ahead")}
    subprocess.run([sys.executable, "-c", AHEAD], env=ahead, check=True)
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "ahead").rglob("*.nbc")}
    assert subprocess.check_output([sys.executable, "-c", SHIM], env=ahead) == compiled
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "ahead").rglob("*.nbc")} == written
