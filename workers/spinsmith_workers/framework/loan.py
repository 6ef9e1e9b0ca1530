"""The cores that a task may use beside its own."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

_LOAD = Path("/proc/loadavg")


@dataclass(frozen=True)
class CoreLoan:
    """A task's `share` of the idle workers as its round began, and the `most` that its machine may keep busy."""

    share: int = 1
    most: int = 1

    def cores_now(self) -> int:
        """A long task takes over the cores of shorter ones as those end. Only Linux tells when they have."""
        if self.most > self.share:
            with contextlib.suppress(OSError, ValueError, IndexError):
                if running := int(_LOAD.read_bytes().split()[3].partition(b"/")[0]):  # A sandbox says zero.
                    return max(self.share, self.most - (running - 1))
        return self.share


NO_LOAN = CoreLoan()
