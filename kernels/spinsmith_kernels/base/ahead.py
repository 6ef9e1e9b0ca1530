"""Compiles kernels before their first use, from a list of calls that can be kept as JSON.

A call is a kernel's name and the types of its arguments, such as
`["base.chebyshev:interpolation_weights", "float64 1C", "int64"]`. An array has its dimensions and its layout after
its element, a tuple is a list, and a named tuple maps the name of its class to such a list.
"""

import contextlib
import multiprocessing
import pkgutil
from collections.abc import Sequence
from typing import Any

from numba.core import types
from numba.core.registry import cpu_target
from numba.core.types.containers import BaseNamedTuple, BaseTuple

from spinsmith_kernels.base.cache import cache_of
from spinsmith_kernels.base.jit import Kernel

KernelCall = list[Any]
_PACKAGE = "spinsmith_kernels."


def call_of(kernel: Kernel, signature: Sequence[Any]) -> KernelCall:
    """How a kernel with Numba's types of its arguments is listed."""
    return [_name(kernel.py_func), *map(_spelled, signature)]


def kernel_of(call: KernelCall) -> tuple[Kernel, tuple[Any, ...]]:
    """The reverse of `call_of`."""
    return pkgutil.resolve_name(_PACKAGE + call[0]), tuple(map(_type, call[1:]))


def compile_calls(calls: Sequence[KernelCall], processes: int) -> bool:
    """Fill the cache, and say whether it then has all the calls. It forks, so call it where no other thread runs.

    Numba compiles on one core at a time. So each process goes down the list, and skips what another has claimed.
    """
    if not (cache := cache_of(compile_calls)):
        return False
    # A note that this list is done spares the next start the import of every kernel's module.
    done = cache.key(calls, cpu_target.target_context)
    if cache.files.holds(done):
        return True
    cpu_target.target_context.refresh()  # It imports the compiler, once for all.
    context = multiprocessing.get_context("fork")
    others = [context.Process(target=_compile, args=(calls,), daemon=True) for _ in range(processes - 1)]
    for other in others:
        other.start()
    _compile(calls)
    for other in others:
        other.join()
    if not all(kernel.is_cached(signature) for kernel, signature in map(kernel_of, calls)):
        return False
    with contextlib.suppress(OSError):
        cache.files.save(done, True)
    return True


def _compile(calls: Sequence[KernelCall]) -> None:
    for call in calls:
        # A job that needs this kernel will meet the fault, and report it.
        with contextlib.suppress(Exception):
            kernel, signature = kernel_of(call)
            kernel.compile_ahead(signature)


def _name(defined: Any) -> str:
    return f"{defined.__module__.removeprefix(_PACKAGE)}:{defined.__qualname__}"


def _spelled(of: Any) -> Any:
    if isinstance(of, types.Array):
        return f"{of.dtype} {of.ndim}{of.layout}" + ("" if of.mutable else " readonly")
    if isinstance(of, BaseNamedTuple):
        return {_name(of.instance_class): [_spelled(each) for each in of]}
    return [_spelled(each) for each in of] if isinstance(of, BaseTuple) else str(of)


def _type(spelled: Any) -> Any:
    if isinstance(spelled, dict):
        ((name, members),) = spelled.items()
        return BaseTuple.from_types(list(map(_type, members)), pkgutil.resolve_name(_PACKAGE + name))
    if isinstance(spelled, list):
        return BaseTuple.from_types(list(map(_type, spelled)))
    name, *array = spelled.split()
    element = types.boolean if name == "bool" else getattr(types, name)
    if not array:
        return element
    return types.Array(element, int(array[0][:-1]), array[0][-1], readonly="readonly" in array)
