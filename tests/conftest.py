import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ["_SPINSMITH_NOT_AHEAD"] = "1"  # Or each of hundreds of services would start a process to compile.


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of reference cases, measured data and referees, which is no part of the project."""
    folder = os.environ.get("SPINSMITH_REFERENCE_DIR")
    if not folder:
        pytest.skip("needs the reference data: set SPINSMITH_REFERENCE_DIR")
    return Path(folder).resolve()
