import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spinsmith.dashboard.editor import Draft, as_yaml, parse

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
