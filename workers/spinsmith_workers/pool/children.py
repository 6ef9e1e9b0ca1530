"""Child processes that cannot outlive their parent, even one that gets `kill -9`."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil

# A watcher reads a pipe that only the parent holds, so the read returns when the parent is gone. It then
# kills the child's process group, which it has left, and removes the scratch folder.
_WATCHER = 'read _; kill -s KILL -- "-$1"; sleep 1; rm -rf "$2"'
_LONGEST_SCRATCH_PARENT = 24
"""Ray's own folders and socket names take the rest of a socket's path."""


def scratch_folder() -> Path:
    """A private folder whose path leaves room for Unix sockets, which end at about 100 bytes."""
    parent = tempfile.gettempdir()
    fits = len(os.fsencode(parent)) <= _LONGEST_SCRATCH_PARENT
    return Path(tempfile.mkdtemp(prefix="ss", dir=parent if fits else "/tmp"))


class Child:
    """A command in a session of its own, beyond the terminal's Ctrl-C. It owns a scratch folder."""

    def __init__(
        self,
        command: Sequence[str],
        *,
        scratch: Path,
        log: Path | None = None,
        environment: Mapping[str, str] | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        self._scratch = scratch
        with log.open("wb") if log else contextlib.nullcontext() as output:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                pass_fds=pass_fds,
                start_new_session=True,
            )
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHER, "watcher", str(self.process.pid), str(scratch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def stop(self, grace_s: float = 0) -> None:
        """End the child and all that it started, after SIGTERM and a wait if `grace_s` is given."""
        family: list[psutil.Process] = []
        if self.process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = psutil.Process(self.process.pid).children(recursive=True)
        if grace_s:
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(grace_s)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.kill()
        self.process.wait()
        self._watcher.kill()
        self._watcher.communicate()
        shutil.rmtree(self._scratch, ignore_errors=True)
