"""The kernels that follow the processor's vectors, at the width that this processor does not have."""

import os
import subprocess
import sys

import pytest

from spinsmith_kernels.base.simd import WIDTH

RUN = "import sys, pytest; from spinsmith_kernels.base import cpu; cpu.WIDTH = {}; sys.exit(pytest.main(sys.argv[1:]))"
TESTS = (
    "signal/test_fisp.py",
    "design/test_linearised.py",
    "design/surrogate/test_discrete_cost.py",
    "design/surrogate/test_smooth_cost.py",
)


@pytest.mark.slow
def test_the_other_width_is_right_too(tmp_path):
    files = [f"tests/kernels/mrf/{name}" for name in TESTS]
    command = [
        sys.executable,
        "-c",
        RUN.format({8: 16, 16: 8}[WIDTH]),
        "-q",
        "-m",
        "not slow",
        "-p",
        "no:cacheprovider",
        *files,
    ]
    done = subprocess.run(
        command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:]


@pytest.mark.parametrize(("features", "width"), [("+avx2,-avx512bw", 8), ("+avx2,+avx512f,+avx512bw", 16)])
def test_the_width_follows_the_features_that_numba_compiles_for(features, width):
    command = [sys.executable, "-c", "from spinsmith_kernels.base import cpu; print(cpu.WIDTH)"]
    assert int(subprocess.check_output(command, env=os.environ | {"NUMBA_CPU_FEATURES": features})) == width
