import io
import json

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spinsmith.dashboard.contents import contents
from spinsmith.dashboard.editor import Draft, Edit, as_yaml, edit, parse
from spinsmith.dashboard.forms import kind_form
from spinsmith.dashboard.metrics import labelled
from spinsmith_workers import registry
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.spec import SpecError

TEXT = st.text(st.characters(categories=["L", "N", "P", "S", "Zs", "Cc"]), max_size=12)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


@given(VALUES)
@example(["1e3", "20:5:50", "null", "", "a:\xa0b", "a\tb", 'it\'s "so"', 1e-8, 1e22, 2**63, "\U0001f9f2"])
def test_a_stored_spec_comes_back_from_the_editor_unchanged(value):
    document = {"kind": "any", "value": value}
    shown = as_yaml(Draft(text=json.dumps(document)))["text"]
    assert json.loads(parse(Draft(text=shown))["body"]) == document


def test_a_path_in_the_editor_never_reaches_the_servers_disk(tmp_path):
    path = tmp_path / "maps.csv"
    path.write_text("1\n")
    answer = parse(Draft(text=f"kind: any\ntissues:\n- b1:\n    file: {path}"))
    assert answer["problems"] == [
        {"field": "tissues.0.b1.file", "message": "'maps.csv' is not attached; attach it"}
    ]
    assert answer["lines"]["tissues.0.b1.file"] == 4


def test_two_files_of_one_name_are_not_taken_for_each_other():
    answer = parse(Draft(text="a: {file: one/b1.mat}\nb: {file: two/b1.mat}", files={"b1.mat": "upload"}))
    assert [problem["field"] for problem in answer["problems"]] == ["b.file"]


@pytest.mark.parametrize("text", ["", "3", "a: [", "a: &a [*a]"])
def test_text_that_is_no_spec_is_one_problem(text):
    assert len(parse(Draft(text=text))["problems"]) == 1


def edited(text, *changes):
    return edit(Edit(text=text, changes=changes))["document"]


@pytest.mark.parametrize(
    ("reads_as", "typed", "value"),
    [
        ("text", " 1e3 ", "1e3"),
        ("value", "1e-5", 1e-5),
        ("value", "1,5", "1,5"),
        ("value", "null", None),
        ("value", "a: [", "a: ["),
        ("list", "0, 73", [0, 73]),
        ("list", "5", [5]),
        ("list", "10:2:100  110:10:200", ["10:2:100", "110:10:200"]),
        ("list", "1,2,3", [1, 2, 3]),
        ("list", "0.5,1", [0.5, 1]),
        ("list", "5,-5", [5, -5]),
        ("counts", "32,32", [32, 32]),
        ("words", '2024,1.10, a #1,, "b, c", 5" coil', ["2024", "1.10", "a #1", "b, c", '5" coil']),
        ("words", "[]", []),
        ("array", "20", 20),
        ("array", "1\t2 3", [1, 2, 3]),
    ],
)
def test_a_box_means_what_its_user_would_expect(reads_as, typed, value):
    assert edited("{}", {"path": ["a", "b"], "typed": typed, "reads_as": reads_as}) == {"a": {"b": value}}


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("3,5", "3.5 for one number with a fraction, or 3, 5 with a space for two"),
        ("-2,5", "-2.5 for one"),
        ("[3,5]", "3.5 for one"),
        ("1, 2,5", "2.5 for one"),
        ("0,5 1,5", "0.5 for one"),
        ("0,5; 1,5", "0.5 for one"),
        ("2,5e-1", "2.5e-1 for one"),
        ("1,500", "1500 for thousands"),
        ("1.000,5", "no mark between thousands"),
        ("10 000", "no mark between thousands"),
    ],
)
@pytest.mark.parametrize(
    ("reads_as", "path"), [("list", ["voxel_size_mm"]), ("array", ["limits", "channel_amplitude"])]
)
def test_numbers_that_can_be_read_in_two_ways_stay_text_and_are_queried(typed, advice, reads_as, path):
    document = edited("kind: shim-design", {"path": path, "typed": typed, "reads_as": reads_as})
    assert typed in json.dumps(document)
    with pytest.raises(SpecError, match=f"{path[-1]}: .*{advice}"):
        registry.parse_job(document, None)


def test_a_decimal_comma_in_a_single_number_is_told_only_how_to_write_one():
    with pytest.raises(SpecError, match=r"target: .* write 1\.5 for one number with a fraction$"):
        registry.parse_job({"kind": "shim-design", "target": "1,5"}, None)


def test_no_nested_metric_is_dropped():
    metrics = {
        "a": 1,
        "sar": {"local": {"limit": 2}},
        "phases_rad": [3, 4],
        "odd": [{"b": [5]}, 6],
        "none": {},
    }
    assert labelled(Guide(), metrics) == {
        "A": 1,
        "SAR, Local, Limit": 2,
        "Phases (rad), No. 1": 3,
        "Phases (rad), No. 2": 4,
        "Odd, No. 1, B, No. 1": 5,
        "Odd, No. 2": 6,
    }


def test_clearing_a_field_leaves_no_empty_section_but_one_that_was_switched_on():
    text, path = "{a: {b: {c: 1}}, items: [1, 2]}", ["a", "b", "c"]
    assert edited(text, {"path": path}, {"path": ["items", 0]}) == {"items": [2]}
    assert edited(text, {"path": path, "keep": 1}) == {"a": {}, "items": [1, 2]}


@pytest.mark.parametrize("kind", registry.KINDS)
def test_each_kinds_form_has_all_its_fields_and_its_guide_names_only_those(kind):
    def paths(fields):
        return {f"{f.key}.{p}" for f in fields for p in paths(f.fields)} | {f.key for f in fields}

    form, job_type = kind_form(kind), registry.job_type(kind)
    assert {field.key for field in form.fields} == set(job_type.spec_type.model_fields) - {"kind"}
    assert set(form.first) <= paths(form.fields)
    for follow_up in job_type.guide.follow_ups:
        known = paths(kind_form(follow_up.spec["kind"]).fields)
        assert {*follow_up.spec, *follow_up.asks} - {"kind"} <= known


def test_a_preview_shows_the_middle_slice_of_the_two_longest_axes_whatever_is_not_finite():
    values = np.zeros((4, 3, 5))
    values[1, 1, 2], values[0, 1, 0], values[0, 0, 0] = 2, np.nan, -1
    np.save(stream := io.BytesIO(), values)
    [content] = contents("maps.npy", stream.getvalue(), None)
    assert (content.shape, content.extremes) == ([4, 3, 5], [-1, 2])
    assert np.array_equal(content.picture, 255 * (values[:, 1] == 2))
