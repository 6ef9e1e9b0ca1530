"""One thread for each numerical library, since the order of a threaded sum depends on the core count."""

import os
import sys
import threading

from threadpoolctl import threadpool_limits

_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_this_thread = threading.local()


def use_one_thread() -> None:
    """Limit the libraries that are loaded, and those to come. OpenMP needs this call in each thread."""
    if getattr(_this_thread, "limited", False):
        return
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    if "numba" not in sys.modules:  # Once loaded, Numba refuses a change.
        os.environ["NUMBA_NUM_THREADS"] = "1"
    threadpool_limits(1)
    _this_thread.limited = True
