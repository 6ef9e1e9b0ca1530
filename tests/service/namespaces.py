"""Runs a test's body with a network and mounts of its own, from which nothing can reach outside."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.service import toys
from tests.service.harness import ROOT

UNSHARE = ["unshare", "--net", "--mount", *(["--map-root-user"] if os.getuid() else [])]


def in_namespaces(body, folder, *, traced=False):
    """Call `body(folder)` in a new process. If `traced`, returns all its network calls, children included."""
    tools = ["unshare", "ip", *(["strace"] if traced else [])]
    if (
        not all(map(shutil.which, tools))
        or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode
    ):
        pytest.skip(f"needs {', '.join(tools)} and the right to make namespaces")
    calls = "trace=bind,connect,sendto,sendmsg,sendmmsg"
    strace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        calls,
        "-e",
        "signal=none",
        "-o",
        folder / "trace",
    ]
    module = ".".join(Path(body.__code__.co_filename).relative_to(ROOT).with_suffix("").parts)
    call = [sys.executable, "-m", "tests.service.namespaces", module, body.__name__, folder]
    done = subprocess.run(
        [*UNSHARE, *(strace if traced else []), *call], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return (folder / "trace").read_text(errors="replace") if traced else None


if __name__ == "__main__":
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    toys.register()
    getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(Path(sys.argv[3]))
