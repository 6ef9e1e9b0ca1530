import json

import pytest

from spinsmith_workers.formats.documents import read_document

SPEC = {"name": "Müller", "weight": 1e-8, "dictionary": {"t2_ms": ["20:5:50"], "on": True}}
YAML = "name: Müller\nweight: 1e-8\ndictionary:\n  t2_ms: [20:5:50]\n  on: true\n"
JSON = json.dumps(SPEC, indent=1, ensure_ascii=False)


@pytest.mark.parametrize(
    "saved",
    [
        YAML.encode(),
        YAML.encode("utf-8-sig"),
        YAML.replace("\n", "\r\n").encode("utf-16"),
        YAML.replace("  ", "\t").replace(": ", ":\t").encode(),
        YAML.replace(" ", "\xa0").encode(),
        f"---\n{YAML}---\n".encode(),
        b"# Gr\xf6\xdfe\n" + YAML.encode(),
        JSON.encode("utf-8-sig"),
        JSON.encode("utf-16-le"),
        ("// mine\n" + JSON.replace("true", "true, /* yes */")).encode(),
        "{name: Müller, weight: 1E-8, dictionary: {t2_ms: ['20:5:50'], on: True}}".encode(),
    ],
)
def test_a_spec_as_people_save_it_gives_the_clean_document(saved):
    assert read_document(saved) == SPEC


def test_yaml_leaves_dates_countries_and_padded_numbers_as_text():
    assert read_document(b"x: [a, 2026-01-02, no, 010, 30_000]") == {
        "x": ["a", "2026-01-02", "no", "010", 30000]
    }


def test_aliases_and_merges_give_copies():
    document = read_document(b"a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}\nc: *a\n")
    assert document == {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}, "c": {"x": 1, "y": 2}}
    assert document["a"] is not document["c"]


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (b" \n", "is empty"),
        (b'{"a": 1,\n "b" 2}', "line 2, column 6"),
        (b'{"a": 1, "a": 2}', "'a' twice"),
        (b"a: 1\na: 2", "line 2: the key 'a' stands twice"),
        (b'{"a": {"b": NaN}}', "a.b: is nan"),
        (b"a: 1e999", "a: is inf"),
        (b'{"file": "C:\\maps\\b1.mat"}', "write paths with /"),
        (b'file: "C:\\Users\\b1.mat"', "write paths with /"),
        ("{\u201ca\u201d: 1}".encode(), "straight quotes"),
        (YAML.encode("cp1252"), "name: 'M\\?ller'.*save it as UTF-8"),
        (b'{"a": "\\ud800"}', "save it as UTF-8"),
        (b"a: !!python/object/apply:print [1]", "tag .* is not read"),
        (b"a: 1\n---\na: 2", "2 documents"),
        (b"a: &a [*a]", "refers to itself"),
        pytest.param(LAUGHS.encode(), "aliases counted in full", id="aliases"),
        pytest.param(b"[" * 100_000, "nested", id="deep JSON"),
        pytest.param(b"[" * 40 + b"]" * 40, "nested", id="JSON past the limit"),
        pytest.param(b"a: " + b"[" * 100_000, "nested", id="deep YAML"),
        pytest.param(b"a: " + b"9" * 5000, "100 digits", id="long number"),
    ],
)
def test_a_bad_document_is_refused_with_its_cause(saved, cause):
    with pytest.raises(ValueError, match=cause):
        read_document(saved)


def test_a_name_stays_as_it_is_typed():
    assert read_document(b"name: 1.10\nx: {name: 20261214, file: 007}") == {
        "name": "1.10",
        "x": {"name": "20261214", "file": "007"},
    }


def test_tags_stay_as_they_are_typed():
    assert read_document(b"tags: [1.10, 007, 7T]\nother: [1.10]") == {
        "tags": ["1.10", "007", "7T"],
        "other": [1.1],
    }


def test_a_name_that_loses_its_number_to_a_comment_warns():
    warnings = []
    read_document("# Größe\nname: Jörg #12\na: {name: 'b #1'}\nfile: c # mine\n".encode(), warnings.append)
    assert len(warnings) == 1
    assert warnings[0].startswith("name: is 'Jörg', since YAML takes '#12' on line 2")


@pytest.mark.parametrize("items", ["0,1, 0,5", "1, 2,5, 7,5", "0,05", "0,5, 1"])
def test_decimal_commas_in_a_list_are_queried(items):
    for saved in f"a: [{items}]", f"{{a: [{items}]}}":
        with pytest.raises(ValueError, match=r"line 1: .*decimal commas"):
            read_document(saved.encode())
    assert read_document(f'a: "[{items}]" # [{items}]'.encode()) == {"a": f"[{items}]"}


def test_lists_of_whole_numbers_are_not_queried():
    assert read_document(b"a: [[0,1], [0,5], [1,2,3, 4,5,6], [1,2, 3]]")["a"][2] == [1, 2, 3, 4, 5, 6]
