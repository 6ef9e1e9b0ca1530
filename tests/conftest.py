import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  Loads its own BLAS, so that `one_thread` finds it.
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ["_SPINSMITH_NOT_AHEAD"] = "1"  # Or each of hundreds of services would start a process to compile.


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """As in a worker. With more, the last bits of a product differ, and small products take far longer."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of reference cases, measured data and referees, which is no part of the project."""
    folder = os.environ.get("SPINSMITH_REFERENCE_DIR")
    if not folder:
        pytest.skip("needs the reference data: set SPINSMITH_REFERENCE_DIR")
    return Path(folder).resolve()
