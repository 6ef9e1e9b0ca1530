import io
import subprocess
import sys

import pytest

DRAW = """
import sys
import numpy as np
from spinsmith_kernels.ptx.figures import shim_figure

figure = shim_figure(np.arange(12.0).reshape(3, 4), np.array([1, 2j]))
print("alpha" in (figure.axes[0].set.__doc__ or ""), flush=True)
figure.savefig(sys.stdout.buffer, format="png")
"""
PLAIN = "from spinsmith.cli.plain_matplotlib import leave_out_matplotlibs_help as leave_out; leave_out()"


@pytest.mark.slow
def test_a_figure_is_the_same_without_matplotlibs_help():
    usual, plain = (
        io.BytesIO(subprocess.check_output([sys.executable, "-c", first + DRAW])) for first in ("", PLAIN)
    )
    assert (usual.readline(), plain.readline()) == (b"True\n", b"False\n")
    assert usual.read() == plain.read()
