"""Lets one computation use the cores that nothing else needs, and give the same bits on any number of them."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_cores = contextvars.ContextVar[int | Callable[[], int]]("cores", default=1)


@contextlib.contextmanager
def using_cores(count: int | Callable[[], int]) -> Iterator[None]:
    """Within this block, and in this thread, `spread` uses up to so many cores. Elsewhere it uses one.

    A function is asked anew each time.
    """
    token = _cores.set(count)
    try:
        yield
    finally:
        _cores.reset(token)


def usable_cores() -> int:
    """How many the caller may use now."""
    count = _cores.get()
    return count() if callable(count) else count


def spread(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`[function(item) for item in items]`, in threads. It pays for calls of a millisecond or more that free the GIL.

    The calls must not share what they write to. Cut the work by its size alone, and add up the results in their
    order: then the number of cores changes nothing. Of several errors, that of the first item is raised.
    """
    work = list(items)
    cores = usable_cores() if len(work) > 1 else 1
    threads = min(cores, len(work))
    if threads < 2:
        return [function(item) for item in work]
    waiting, turn = enumerate(work), threading.Lock()
    results, errors = dict[int, R](), dict[int, BaseException]()

    def take_part() -> None:
        with using_cores(cores // threads):
            while not errors:
                with turn:
                    taken = next(waiting, None)
                if taken is None:
                    return
                try:
                    results[taken[0]] = function(taken[1])
                except BaseException as error:
                    errors[taken[0]] = error

    others = [
        threading.Thread(target=contextvars.copy_context().run, args=[take_part], daemon=True)
        for _ in range(threads - 1)
    ]
    for thread in others:
        thread.start()
    take_part()
    for thread in others:
        thread.join()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(work))]
