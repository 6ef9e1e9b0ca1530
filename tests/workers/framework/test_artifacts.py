import json

import numpy as np

from spinsmith_workers.formats import read_array
from spinsmith_workers.framework.artifacts import render
from spinsmith_workers.framework.report import Report, Table
from spinsmith_workers.framework.spec import Spec

DATA = {
    "shim.npz": {"weights": np.array([1 / 3, 2j]), "field": np.arange(24.0).reshape(2, 3, 4)},
    "shim.csv": {"channel": np.array([1, 2]), "amplitude": np.array([1 / 3, 1.234])},
}


def test_every_array_reads_back_exactly_from_its_file_and_from_the_mat_file():
    files = render(Spec(kind="any"), Report({}, DATA, [])).files
    for name, arrays in DATA.items():
        for key, values in arrays.items():
            for source in name, "shim.mat":
                assert np.array_equal(read_array(source, files[source], key).squeeze(), values)


def test_a_result_is_strict_json_and_its_page_shows_markup_as_text():
    markup = "<script>1</script>"
    metrics = {"cost": np.nan, "ratios": np.array([np.inf, 1])}
    report = Report(metrics, {}, [], [Table(markup, [markup], [[markup]])], [markup], failure=markup)
    files = render(Spec(kind="any", name=markup), report).files
    assert json.loads(files["result.json"])["metrics"] == {"cost": None, "ratios": [None, 1]}
    assert b"<script>" not in files["report.html"]
    assert files["report.html"].count(b"&lt;script&gt;") == 7
