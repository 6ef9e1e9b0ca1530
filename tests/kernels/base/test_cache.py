"""The cache of compiled kernels, on a small copy of the package, each call in a new process."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import spinsmith_kernels

KERNEL = """
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.other.factors import FACTOR

@kernel
def scaled(x):
    return FACTOR * x

print(scaled(10), "cached" if scaled.stats.cache_hits else "compiled")
"""
AHEAD = """
from spinsmith_kernels.base.ahead import compile_calls

print(compile_calls([["scaling:scaled", "int64"]], 2))
"""


class Install:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "spinsmith_kernels"
        source = Path(spinsmith_kernels.__file__).parent
        shutil.copytree(source / "base", self.package / "base", ignore=shutil.ignore_patterns("__pycache__"))
        for each in self.package / "other", folder / "tmp":
            each.mkdir()
        (self.package / "__init__.py").touch()
        (self.package / "scaling.py").write_text(KERNEL)
        self.set_factor(2)

    def set_factor(self, factor):
        (self.package / "other" / "factors.py").write_text(f"FACTOR = {factor}")

    def make_read_only(self):
        """A file in a folder's place stops root too, which permissions would not."""
        for each in self.package / "__pycache__", self.package / "base" / "__pycache__", self.folder / "home":
            each.touch()

    def run(self, code="import spinsmith_kernels.scaling"):
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
        places = {"HOME": self.folder / "home", "TMPDIR": self.folder / "tmp", "PYTHONPATH": self.folder}
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, env=kept | places, text=True).strip()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_a_change_in_another_module_is_seen(install):
    assert [install.run(), install.run()] == ["20 compiled", "20 cached"]
    install.set_factor(3)
    assert install.run() == "30 compiled"


@pytest.mark.slow
def test_a_read_only_install_with_a_read_only_home_caches_among_the_temporary_files(install):
    install.make_read_only()
    assert [install.run(), install.run()] == ["20 compiled", "20 cached"]


@pytest.mark.slow
def test_with_no_private_folder_it_runs_without_a_cache(install):
    install.make_read_only()
    (shared := install.folder / "tmp" / f"spinsmith-kernels-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    assert install.run() == "20 compiled"
    assert install.run(AHEAD) == "False"
    assert not list(shared.iterdir())


@pytest.mark.slow
def test_of_processes_that_start_at_once_only_one_compiles(install):
    with ThreadPoolExecutor() as threads:
        said = sorted(threads.map(lambda _: install.run(), range(3)))
    assert said == ["20 cached", "20 cached", "20 compiled"]
