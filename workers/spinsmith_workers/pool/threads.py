"""One thread for each numerical library, since the order of a threaded sum depends on the core count."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_this_thread = threading.local()
_from_the_start = threading.Event()
"""Set if the variables came before NumPy. Every library has then read them, and need not be searched for."""


def use_one_thread() -> None:
    """Limit the libraries that are loaded, and those to come. OpenMP needs this call in each thread."""
    if getattr(_this_thread, "limited", False):
        return
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    if "numba" not in sys.modules:  # Once loaded, Numba refuses a change.
        os.environ["NUMBA_NUM_THREADS"] = "1"
    if "numpy" not in sys.modules:
        _from_the_start.set()
    if not _from_the_start.is_set():
        threadpool_limits(1)
    _this_thread.limited = True


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The same for a while, so that a notebook that has run a service gets its threads back."""
    before = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    try:
        with contextlib.nullcontext() if _from_the_start.is_set() else threadpool_limits(1):
            yield
    finally:
        for name in _VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(before)
