"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

from spinsmith_kernels.base.cache import cache_of
from spinsmith_kernels.base.linking import SelfContained

P = ParamSpec("P")
R = TypeVar("R")

# All of fast-math except the promises that no value is NaN or infinite, so that tests for those work.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop on first use, and cache it on disk.

    Division by zero follows NumPy, because Python's check for it stops a loop from being vectorised.
    """
    return _compiled(function)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a small function that is compiled into each kernel that calls it."""
    compiled = numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function)
    return cast(Callable[P, R], compiled)


def lean_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A kernel that makes no array, and so need not count references: those atomic steps slow a branchy loop."""
    return _compiled(function, _nrt=False)


def _compiled(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    compiled = numba.njit(
        nogil=True, fastmath=_FAST_MATH, error_model="numpy", pipeline_class=SelfContained, **options
    )(function)
    compiled._cache = cache_of(function)
    return cast(Callable[P, R], compiled)
