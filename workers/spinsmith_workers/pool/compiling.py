"""Compiles kernels ahead of the jobs that need them, and lets a command tell that its workers are compiling.

`kernel_calls.json` lists the kernels of each kind. `python -m spinsmith_workers.pool.compiling` compiles them all.
"""

import contextlib
import functools
import json
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from spinsmith_workers.pool.children import Child, scratch_folder
from spinsmith_workers.pool.machine import available_cores
from spinsmith_workers.pool.threads import use_one_thread

CALLS = Path(__file__).with_name("kernel_calls.json")
_SIGN = "_SPINSMITH_COMPILING"
_NOT_AHEAD = "_SPINSMITH_NOT_AHEAD"
"""The tests set this, since they start hundreds of services."""
_BACKGROUND = "from spinsmith_workers.pool.compiling import compile_in_background as run; run()"
_POLL_S = 0.05
_MOST_PROCESSES = 8
"""Each takes about 300 MB, and with this many the largest kernels set the time."""
_LOWEST_PRIORITY = 19


def compile_kernels(processes: int, kinds: Sequence[str] = ()) -> bool:
    """Compile the kernels of some kinds, or of all, and say whether the cache then has them. It forks."""
    use_one_thread()
    from spinsmith_kernels.base.ahead import compile_calls

    listed = json.loads(CALLS.read_text())
    calls = [call for kind in kinds or listed for call in listed.get(kind, [])]
    return not calls or compile_calls(calls, min(processes, _MOST_PROCESSES))


@contextlib.contextmanager
def compiling_ahead(processes: int, kinds: Sequence[str] = ()) -> Iterator[None]:
    """Do `compile_kernels` while the block runs, on cores that would be idle. Its end does not wait for that."""
    with contextlib.ExitStack() as stack:
        if processes > 0 and _NOT_AHEAD not in os.environ:
            with contextlib.suppress(OSError):  # Then each kernel is compiled on its first use.
                command = [sys.executable, "-P", "-c", _BACKGROUND, str(processes), *kinds]
                stack.callback(Child(command, scratch=scratch_folder(), log=Path(os.devnull)).stop)
        yield


def compile_in_background() -> None:
    """The process that `compiling_ahead` starts."""
    os.nice(_LOWEST_PRIORITY)
    # Linux may share the cores out among sessions first, and this process has one of its own.
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(_LOWEST_PRIORITY))
    compile_kernels(int(sys.argv[1]), sys.argv[2:])


@contextlib.contextmanager
def on_compiling(folder: Path, tell: Callable[[], None], kind: str, spare_cores: int) -> Iterator[None]:
    """If a worker that starts within the block compiles, call `tell`, and compile the kind's other kernels ahead.

    The worker leaves a sign in the folder. So a run that finds its kernels in the cache starts no process.
    """
    sign, done = folder.resolve() / "compiling", threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_S):
            if sign.exists():
                tell()
                with compiling_ahead(spare_cores, [kind]):
                    done.wait()

    sign.unlink(missing_ok=True)
    os.environ[_SIGN] = str(sign)
    (watcher := threading.Thread(target=watch, name="compiling", daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        del os.environ[_SIGN]


def report_compiling() -> None:
    """The worker's side. Call it once the job's kind is imported."""
    if _SIGN in os.environ and "numba" in sys.modules:
        _listen()


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            with contextlib.suppress(OSError, KeyError):
                Path(os.environ[_SIGN]).touch()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


if __name__ == "__main__":
    print("Compiling the kernels for this processor", flush=True)
    if not compile_kernels(available_cores()):
        sys.exit(
            "Not all kernels could be cached. Set NUMBA_CACHE_DIR to a folder that can be written; "
            "or, if you have changed a kernel, see docs/how-to/contribute.md."
        )
