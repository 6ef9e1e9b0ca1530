import json
import re
from datetime import date

import numpy as np

from spinsmith_kernels.base.figures import new_figure
from spinsmith_workers.formats import read_array
from spinsmith_workers.framework.artifacts import render
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.report import Picture, Report, Table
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


def test_a_remark_stands_in_the_report_as_text_and_is_no_warning():
    outcome = render(Spec(kind="any"), Report({}, {}, [], remarks=["T2 <b>is</b> a bound"]))
    assert outcome.warnings == []
    assert json.loads(outcome.files["result.json"])["remarks"] == ["T2 <b>is</b> a bound"]
    assert b"<li>T2 &lt;b&gt;is&lt;/b&gt; a bound</li>" in outcome.files["report.html"]


def test_a_report_tells_its_inputs_method_and_date_and_names_its_metrics():
    class Inputs(Spec):
        b1: dict
        mask: dict
        flips: list[float]
        stated: float = 1
        unstated: float = 7

    upload, chained = {"file": "ab" * 32 + "/my.mat", "key": "B1"}, {"file": f"job:{'c' * 16}/maps.npz"}
    spec = Inputs(kind="any", b1=upload, mask=chained, flips=list(range(100)), stated=2.5)
    guide = Guide(method="By trying.", metrics={"power_100ut2_ms": ("RF power", "100 µT² ms")})
    files = render(spec, Report({"peak_b1_ut": 3, "power_100ut2_ms": 0.5}, {}, []), guide).files
    result = json.loads(files["result.json"])
    assert result["spec"]["mask"] == {"job": "c" * 16, "file": "maps.npz"}
    assert abs(date.fromisoformat(result["date"]) - date.today()).days <= 1
    shown, folded = (
        " ".join(re.sub("<.*?>", " ", part).split())
        for part in files["report.html"].decode().split("<details>")
    )
    assert "RF power 0.5 100 µT² ms Peak B1 3 µT" in shown
    assert "b1 my.mat, key B1 SHA-256 abababababab mask maps.npz job cccccccccccccccc" in shown
    assert "flips 100 values, from 0 to 99 stated 2.5" in shown
    assert result["date"] in shown
    assert "By trying." in shown
    assert "unstated" not in shown
    assert "unstated 7" in folded


def test_vector_figures_come_when_asked_for_with_their_text_as_text_and_the_same_bytes(monkeypatch):
    def files(clock, **fields):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", clock)
        figure = new_figure(1, layout=None)
        figure.add_subplot(title="Liver", xticks=[], yticks=[]).plot([1, 2], "o")
        return render(Spec(kind="any", **fields), Report({}, {}, [Picture("plot", "", "", figure)])).files

    plain, first, second = files("0"), files("0", vector_figures=True), files("999999", vector_figures=True)
    assert set(first) - set(plain) == {"plot.svg", "plot.pdf"}
    assert first == second
    assert first["plot.png"] == plain["plot.png"]
    assert b">Liver</text>" in first["plot.svg"]
    assert b"/FontFile2" in first["plot.pdf"]
