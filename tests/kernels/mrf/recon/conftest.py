import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """As in a job. On a busy machine, more threads make these small products several times as slow."""
    with threadpool_limits(1):
        yield
