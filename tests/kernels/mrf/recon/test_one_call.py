import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from spinsmith_kernels.mrf import Spiral, reconstruct, spiral_scan, standard_schedule


def test_blas_has_one_thread_as_it_has_in_a_job():
    def stop(share):
        raise InterruptedError({each["num_threads"] for each in threadpool_info()})

    scan = spiral_scan(standard_schedule(20), spiral=Spiral(matrix=16, arms=2, centre_arms=2, edge_arms=2))
    with threadpool_limits(2), pytest.raises(InterruptedError, match=r"^\{1\}$"):
        reconstruct(scan, np.ones((scan.frames, scan.readouts.samples)), progress=stop)
