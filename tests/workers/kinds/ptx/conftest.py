import io

import numpy as np
import pytest

from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import final_state, local_job


@pytest.fixture(scope="session")
def head():
    return simulated_head(20, 5)


@pytest.fixture
def job_of(tmp_path):
    """The job of a spec in which NumPy arrays stand for files."""

    def stored(value):
        if isinstance(value, np.ndarray):
            path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
            np.save(path, value)
            return {"file": path.name}
        if isinstance(value, dict):
            return {key: stored(item) for key, item in value.items()}
        return [stored(item) for item in value] if isinstance(value, list) else value

    return lambda kind, **fields: local_job(stored({"kind": f"{kind}-design"} | fields), tmp_path)


@pytest.fixture
def design(job_of):
    """A job's report, with its figures not drawn."""

    def run(kind, **fields):
        job = job_of(kind, **fields)
        return job.report(final_state(job))

    return run


@pytest.fixture
def refusal(job_of):
    def message(kind, **fields):
        with pytest.raises(SpecError) as caught:
            job_of(kind, **fields)
        return str(caught.value)

    return message


@pytest.fixture
def arrays_in():
    return lambda outcome, name: dict(np.load(io.BytesIO(outcome.files[name])))
