"""A real `pip install` would change the environment of all tests, so `.ci/installed` does that one."""

import json
import tomllib

import pytest
from scipy.stats import rice

from tests.plugins.conftest import Site

PICTURES = {"plug-in.png": "echoes/echoes.png"}


def prepare(folder):
    Site(folder / "site").install_example()


def after(block, folder):
    if block.file_name == "bias/pyproject.toml":
        project = tomllib.loads(block.text)["project"]
        source = (folder / "bias/noise_bias.py").read_text()
        Site(folder / "site").install(project["name"], source, project["entry-points"]["spinsmith.kinds"])


def check(folder):
    bias = json.loads((folder / "bias-result/result.json").read_text())["metrics"]["bias"]
    assert bias == pytest.approx(rice.mean(2) - 2, abs=4e-3)
