"""Lets one computation use the cores that nothing else needs, and give the same bits on any number of them."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_cores = contextvars.ContextVar("cores", default=1)


@contextlib.contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Within this block, and in this thread, `spread` uses up to so many cores. Elsewhere it uses one."""
    token = _cores.set(count)
    try:
        yield
    finally:
        _cores.reset(token)


def usable_cores() -> int:
    """How many the caller may use."""
    return _cores.get()


def spread(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`[function(item) for item in items]`, in threads. It pays for calls of a millisecond or more that free the GIL.

    The calls must not share what they write to. Cut the work by its size alone, and add up the results in their
    order: then the number of cores changes nothing. Of several errors, that of the first item is raised.
    """
    work = list(items)
    threads = min(_cores.get(), len(work))
    if threads < 2:
        return [function(item) for item in work]
    waiting, turn, results, errors = (
        enumerate(work),
        threading.Lock(),
        dict[int, R](),
        dict[int, BaseException](),
    )

    def take_part(cores: int) -> None:
        with using_cores(cores):
            while not errors:
                with turn:
                    taken = next(waiting, None)
                if taken is None:
                    return
                try:
                    results[taken[0]] = function(taken[1])
                except BaseException as error:
                    errors[taken[0]] = error

    each = _cores.get() // threads
    others = [
        threading.Thread(target=contextvars.copy_context().run, args=(take_part, each), daemon=True)
        for _ in range(threads - 1)
    ]
    for thread in others:
        thread.start()
    take_part(each)
    for thread in others:
        thread.join()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(work))]
