"""Plug-ins in a folder on the path, laid out as pip leaves them. `.ci/installed` installs the example with pip."""

import sys
import tomllib

import pytest

from spinsmith_workers.framework import plugins
from tests.service.conftest import api, processes, start_service  # noqa: F401
from tests.service.harness import ROOT

EXAMPLE = ROOT / "examples" / "plugin"
PROJECT = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]


class Site:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)

    def install(self, package, source, kinds, version="1.0"):
        module = package.replace("-", "_")
        (self.folder / f"{module}.py").write_text(source)
        (info := self.folder / f"{module}-{version}.dist-info").mkdir(exist_ok=True)
        (info / "METADATA").write_text(f"Name: {package}\nVersion: {version}\n")
        lines = "".join(f"{kind} = {target}\n" for kind, target in kinds.items())
        (info / "entry_points.txt").write_text(f"[spinsmith.kinds]\n{lines}")

    def install_example(self):
        source = (EXAMPLE / "spinsmith_echo_times.py").read_text()
        self.install(PROJECT["name"], source, PROJECT["entry-points"]["spinsmith.kinds"], PROJECT["version"])

    def unload(self):
        """Forget the plug-ins, as a process that has just started."""
        plugins.LOADED.clear()
        for path in self.folder.glob("*.py"):
            sys.modules.pop(path.stem, None)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """It holds the example plug-in."""
    site = Site(tmp_path / "site")
    site.install_example()
    monkeypatch.syspath_prepend(site.folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield site
    site.unload()
