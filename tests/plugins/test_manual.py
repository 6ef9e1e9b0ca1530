import re

import numpy as np
import pytest
from scipy.stats import rice

import spinsmith.plugin
from spinsmith.examples import examples
from tests.service.harness import ROOT

PAGE = (ROOT / "docs/how-to/write-a-plug-in.md").read_text()


def test_the_kind_in_the_manual_finds_the_rician_bias(site):
    [source] = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    site.install("bias", source, {"noise-bias": "bias:NoiseBias"})
    outcome = spinsmith.plugin.run_inline({"kind": "noise-bias", "snr": 1.5})
    assert outcome.metrics["bias"] == pytest.approx(rice.mean(1.5) - 1.5, abs=4 / np.sqrt(10**6))


def test_an_example_may_be_a_file_beside_the_class(site):
    [source] = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    site.install("bias", "", {"noise-bias": "bias_kinds.job:NoiseBias"})
    (package := site.folder / "bias_kinds").mkdir()
    (package / "__init__.py").touch()
    (package / "job.py").write_text(source.replace('example = "kind: noise-bias"', ""))
    (package / "example.yaml").write_text("kind: noise-bias  # from the file\n")
    assert "from the file" in examples()["noise-bias"]
