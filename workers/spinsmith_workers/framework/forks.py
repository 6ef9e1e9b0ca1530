"""Spreads work that holds the GIL, as drawing does, over the cores that a worker has been lent."""

import contextlib
import os
import pickle
import signal
import socket
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from spinsmith_kernels.base.cores import usable_cores

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE, _LEAST_PATIENCE_S = 10, 10.0
"""A fork is given up once it has taken so many times as long as the worker's own share, and this much more."""


def in_forks(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`[function(item) for item in items]`, for a function whose only effect is its value.

    What a fork fails to deliver, for whatever cause, is done here. So errors are raised as they would be without forks.
    """
    shares = min(usable_cores(), len(items)) if sys.platform == "linux" else 1
    if shares < 2:
        return [function(item) for item in items]
    with contextlib.ExitStack() as stack:
        parts = [items[share::shares] for share in range(shares)]
        replies = [_forked(function, part, stack) for part in parts[1:]]
        started, done = time.monotonic(), [[function(item) for item in parts[0]]]
        patience_s = _PATIENCE * (time.monotonic() - started) + _LEAST_PATIENCE_S
        for part, reply in zip(parts[1:], replies, strict=True):
            reply.settimeout(patience_s)
            try:
                with reply.makefile("rb") as stream:
                    done.append(pickle.load(stream))
            except (OSError, EOFError, pickle.UnpicklingError):
                done.append([function(item) for item in part])
    return [done[index % shares][index // shares] for index in range(len(items))]


def _forked(function: Callable[[T], R], items: Sequence[T], stack: contextlib.ExitStack) -> socket.socket:
    """The socket on which a fork's values come. The fork ends with the stack."""
    ours, theirs = socket.socketpair()
    stack.enter_context(ours)
    with theirs, contextlib.suppress(OSError), warnings.catch_warnings():
        # Python warns that another thread may hold a lock for ever in the fork. `_PATIENCE` covers that.
        warnings.simplefilter("ignore", DeprecationWarning)
        if process := os.fork():
            stack.callback(_end, process)
        else:
            try:
                ours.close()
                theirs.sendall(pickle.dumps([function(item) for item in items]))
            finally:
                os._exit(0)
    return ours


def _end(process: int) -> None:
    # In Ray's workers the system clears a dead child away, and may then give its number to another process.
    with contextlib.suppress(ProcessLookupError, ChildProcessError):
        if not os.waitpid(process, os.WNOHANG)[0]:
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
