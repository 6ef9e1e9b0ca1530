"""The one way in which hot loops are compiled."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from spinsmith_kernels.base.cache import KernelCache, cache_of
from spinsmith_kernels.base.linking import SelfContained

P = ParamSpec("P")
R = TypeVar("R")

# All of fast-math except the promises that no value is NaN or infinite, so that tests for those work.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_PATIENCE_S = 10.0
"""More than the largest kernel takes. A process that needs longer has been stopped, or gets no processor time."""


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


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function. Of the processes that lack it at one time, one compiles it and the others load that."""

    @functools.cached_property
    def _disk(self) -> KernelCache | None:
        """Opening it takes a millisecond, and most kernels that a process imports are never called."""
        self._cache = (disk := cache_of(self.py_func)) or NullCache()
        return disk

    def is_cached(self, signature: tuple[Any, ...]) -> bool:
        """Whether a process that needs these types of arguments will find them compiled."""
        return self._disk is not None and self._disk.files.holds(self._disk.key(signature, self.targetctx))

    def compile(self, signature: tuple[Any, ...]) -> Any:
        """Numba calls this on the first use of each signature."""
        if self.is_cached(signature):
            return super().compile(signature)
        with self._compiling(signature, _PATIENCE_S):
            return super().compile(signature)

    def compile_ahead(self, signature: tuple[Any, ...]) -> None:
        """Put a signature into the cache, unless it is there or another process is at it."""
        if not self.is_cached(signature):
            with self._compiling(signature, 0) as is_ours:
                if is_ours:
                    super().compile(signature)

    @contextlib.contextmanager
    def _compiling(self, signature: tuple[Any, ...], patience_s: float) -> Iterator[bool]:
        # Numba's lock comes first, and a caller's claim before its callees', so no two can wait for each other.
        with global_compiler_lock, contextlib.ExitStack() as stack:
            if gc.isenabled():  # Searching the compiler's objects for garbage takes a twentieth of its time.
                gc.disable()
                stack.callback(gc.enable)
            yield self._disk is None or stack.enter_context(
                self._disk.files.claimed(self._disk.key(signature, self.targetctx), patience_s)
            )


def _compiled(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    if numba.config.DISABLE_JIT:
        return function
    # The wrapper that is left out serves only to pass a kernel as an argument.
    usual = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    chosen = {**usual, "fastmath": _FAST_MATH, **options}
    return cast(Callable[P, R], Kernel(function, targetoptions=chosen, pipeline_class=SelfContained))
