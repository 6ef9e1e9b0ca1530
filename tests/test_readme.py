"""The snippets of the README and of the manual's pages for users, run in order as a reader would."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import pytest
import scipy.io

ROOT = Path(__file__).parents[1]
SET_UP = ("git clone", "cd ", "make ", "source ", "pip install", "docker ")
"""Lines that set the project up, which `.ci/run` does before these tests."""


def write_maps(path):
    """The reader's own file: eight coils around a disc."""
    axis = np.linspace(-1, 1, 24)
    place = axis[:, None, None] + 1j * axis[None, :, None]
    coils = 1.5 * np.exp(2j * np.pi * np.arange(8) / 8)
    b1 = 0.3 * np.exp(-2j * np.abs(place - coils)) / (place - coils)
    scipy.io.savemat(path, {"b1": b1, "mask": np.abs(place[..., 0]) < 0.9})


class Reader:
    def __init__(self, folder, stack):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.folder, self.stack = folder, stack
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("SPINSMITH_")} | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "SPINSMITH_PORT": str(self.port),
            "SPINSMITH_URL": f"http://127.0.0.1:{self.port}",
            "SPINSMITH_STATE": str(folder / "state"),
        }

    def follow(self, language, text):
        text = text.replace(":8000", f":{self.port}")
        if language == "yaml":
            (self.folder / re.match(r"# (\S+\.yaml)", text)[1]).write_text(text)
        elif language == "python":
            self.run([sys.executable, "-c", text])
        elif language == "sh":
            self.shell(text)
        else:
            assert language in ("text", "mermaid"), f"say how a ```{language} block is to be run"

    def shell(self, text):
        for target in re.findall(r"^make (\w+)", text, re.MULTILINE):
            assert re.search(rf"^{target}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
        script = "\n".join(line for line in text.splitlines() if not line.startswith(SET_UP))
        for number, part in enumerate(re.split(r"^(spinsmith serve[^&#\n]*).*", script, flags=re.MULTILINE)):
            if number % 2:
                self.serve(part.split())
            else:
                self.run(["bash", "-e", "-o", "pipefail", "-c", part])

    def run(self, command):
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, timeout=900
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout.decode()}\n{done.stderr.decode()}"

    def serve(self, command):
        server = self.stack.enter_context(subprocess.Popen(command, cwd=self.folder, env=self.environment))
        self.stack.callback(server.terminate)
        while server.poll() is None:
            try:
                httpx.get(f"http://127.0.0.1:{self.port}/healthz", trust_env=False)
                return
            except httpx.TransportError:
                time.sleep(0.1)
        pytest.fail(f"{command} ended with {server.returncode}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "makes"),
    [
        ("README.md", "shim/shim.csv"),
        ("docs/client.md", "sweep/summary.csv"),
        ("docs/tutorial.md", "trial/maps.npz"),
        ("docs/scanner.md", "scan/sequence.seq"),
    ],
)
def test_every_snippet_runs(page, makes, tmp_path):
    write_maps(tmp_path / "maps.mat")
    with ExitStack() as stack:
        reader = Reader(tmp_path, stack)
        for block in re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL):
            reader.follow(*block)
    assert (tmp_path / makes).stat().st_size
