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
PLAIN = "from spinsmith.cli.lean_imports import leave_out_matplotlibs_help as leave_out; leave_out()"
OPENAPI = """
from spinsmith.cli.lean_imports import put_off_fastapis_schema

put_off_fastapis_schema()
import fastapi, pydantic

class Later(pydantic.BaseModel):
    value: int

print(fastapi.openapi.models.Info.__pydantic_complete__, Later.__pydantic_complete__)
print(fastapi.FastAPI(title="Late").openapi()["info"]["title"])
"""


def test_only_fastapis_own_models_are_put_off_and_they_still_work():
    assert subprocess.check_output([sys.executable, "-c", OPENAPI]).split() == [b"False", b"True", b"Late"]


@pytest.mark.slow
def test_a_figure_is_the_same_without_matplotlibs_help():
    usual, plain = (
        io.BytesIO(subprocess.check_output([sys.executable, "-c", first + DRAW])) for first in ("", PLAIN)
    )
    assert (usual.readline(), plain.readline()) == (b"True\n", b"False\n")
    assert usual.read() == plain.read()
