"""Each thing has one spelling. A released one still means what it meant, and the report says what it chose."""

import json

import numpy as np
import pytest

from spinsmith.dashboard.forms import kind_form
from spinsmith_workers import registry
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.spec import SpecError, choices_of, stored_form
from spinsmith_workers.inline import local_job, run_inline

DESIGN = {"kind": "sequence-design"}
LIVER = [{"name": "liver", "t1_ms": 800, "t2_ms": 34}, {"name": "lesion", "t1_ms": 1300, "t2_ms": 70}]
SMALL = {
    "matrix": 32,
    "pulses": 48,
    "trajectory": {"spiral": {"arms": 6, "centre_arms": 3, "edge_arms": 6}},
    "search": {"evaluations": 40},
}
TODAY = {
    "tissues": [each | {"label": label} for label, each in enumerate(LIVER, 1)],
    "phantom": {"labels": [[1, 2] * 4] * 8, "phase": {"edge_rad": 2}},
    "trajectory": {"spiral": {"arms": 12}},
    "dictionary": {"t1_ms": "100:100:2000"},
    "te_ms": 3,
    "noise_sd": 0.1,
    "t2_weight": 7,
    "magnitude_weight": 2,
}
RELEASED = {key: value for key, value in TODAY.items() if key != "tissues"} | {
    "phantom": {"labels": TODAY["phantom"]["labels"], "tissues": TODAY["tissues"]},
    "phase": TODAY["phantom"]["phase"],
}


@pytest.mark.parametrize(
    "spec", [DESIGN | {"preset": "paper"}, DESIGN | {"preset": "scanner"}, {"kind": "sequence-evaluation"}]
)
def test_both_spellings_are_one_spec_and_are_stored_where_the_first_release_had_them(spec):
    today, released = (local_job(spec | fields).spec for fields in (TODAY, {"model": RELEASED}))
    assert stored_form(today) == stored_form(released) == stored_form(local_job(stored_form(today)).spec)
    model = stored_form(today)["model"]
    assert (model["te_ms"], model["phantom"]["tissues"][1]["t2_ms"], model["phase"]["edge_rad"]) == (3, 70, 2)
    assert not choices_of(released)


def test_ones_own_tissues_and_matrix_keep_the_scanners_preset_and_its_trial():
    outcome = run_inline(DESIGN | SMALL | {"tissues": LIVER, "max_duration_s": 1.5})
    result = json.loads(outcome.files["result.json"])
    assert (result["spec"]["preset"], outcome.metrics["matrix"]) == ("scanner", 32)
    assert set(outcome.metrics["tissues"]) == {"liver", "lesion"}
    assert outcome.metrics["rms_t1_percent"] < 20
    assert not [each for each in result["warnings"] if "preset" in each or "label" in each]


@pytest.mark.parametrize("count", [1, 2, 3, 5, 32])
def test_tissues_without_labels_share_the_whole_packaged_slice(count):
    tissues = [{"name": f"{at}", "t1_ms": 500 + 10 * at, "t2_ms": 50} for at in range(count)]
    image = local_job(DESIGN | {"tissues": tissues}).spec.image
    np.testing.assert_array_equal(image > 0, local_job(DESIGN).spec.image > 0)
    assert np.bincount(image.ravel(), minlength=count + 1).min() > 100
    assert image.max() == count


def test_model_still_chooses_the_papers_preset_and_the_result_says_so():
    model = {"phantom": {"tissues": LIVER}, "trajectory": SMALL["trajectory"]}
    outcome = run_inline(
        DESIGN | {key: SMALL[key] for key in ("matrix", "pulses", "search")} | {"model": model}
    )
    result = json.loads(outcome.files["result.json"])
    assert result["spec"]["preset"] == "paper"
    assert "has `model` and no preset" in result["warnings"][0]
    assert b"and no preset" in outcome.files["report.html"]


@pytest.mark.parametrize(
    ("spec", "field", "chosen", "words"),
    [
        ({"kind": "pulse-design", "half_fov_mm": 60}, "preset", "paper", "half_fov_mm and no preset"),
        ({"kind": "mrf-reconstruction", "regularisation": 0.01}, "method", "flor-ii", "sets regularisation"),
        ({"kind": "mrf-reconstruction", "sequence": "bssfp"}, "method", "flor-ii", "balanced SSFP"),
    ],
)
def test_a_choice_is_told_only_if_the_spec_left_it_open(spec, field, chosen, words):
    left_open = local_job(spec).spec
    assert getattr(left_open, field) == chosen
    assert [words in each for each in choices_of(left_open)] == [True]
    assert not choices_of(local_job(spec | {field: chosen}).spec)


@pytest.mark.parametrize(
    ("fields", "field", "words"),
    [
        ({"noise_sd": 1, "model": {"noise_sd": 2}}, "model.noise_sd", "earlier spelling of noise_sd"),
        ({"matrix": 64, "phantom": {"labels": [[1, 2, 3, 0] * 4] * 16}}, "matrix", "has 16 pixels"),
        ({"te_ms": 0.002}, "te_ms", "looks like seconds"),
        ({"model": {"te_ms": 0.002}}, "model.te_ms", "looks like seconds"),
        ({"tissues": [LIVER[0]] * 2}, "tissues.1.name", "is taken"),
        ({"model": {"phantom": {"tissues": [LIVER[0]] * 2}}}, "model.phantom.tissues.1.name", "is taken"),
    ],
)
def test_a_fault_is_named_as_the_spec_spells_it(fields, field, words):
    with pytest.raises(SpecError, match=words) as caught:
        local_job(DESIGN | fields)
    assert caught.value.problems[0].field == field


@pytest.mark.parametrize("kind", registry.KINDS)
def test_no_example_or_first_screen_has_a_released_spelling_and_the_manual_lists_each(kind, pytestconfig):
    form = kind_form(kind)
    released = {field.key for field in form.fields if field.released}
    assert not released & {*read_document(registry.example(kind).encode()), *form.first}
    page = (pytestconfig.rootpath / "docs/reference/earlier-spellings.md").read_text()
    assert not [key for key in released if f"`{key}" not in page]
