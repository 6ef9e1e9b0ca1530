import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_workers.formats import read_array

FLIP, TR = [5.94, 12.125, 70], [11.5, 1250.5, 13]
CLEAN = "flip_deg,tr_ms\n5.94,11.5\n12.125,1250.5\n70,13\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(text, key=None, **options):
    return read_array("t.csv", text if isinstance(text, bytes) else text.encode(), key, **options).tolist()


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        ("Größe in µs\n" + CLEAN).encode("cp1252"),
        ("# 表示\n" + CLEAN).encode("cp932"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "\t\t").replace("\t\t", "\t", 1),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n,\n\n"),
        CLEAN.replace("flip_deg,tr_ms", " Flip (deg) ,TR [ms]"),
        CLEAN.replace("tr_ms\n", "tr_ms\ndeg,ms\n"),
        CLEAN.replace("flip_deg", '"flip\ndeg"'),
        CLEAN.replace("1250.5", '"1,250.5"'),
        CLEAN.replace("11.5", "1.15E+01 # the first"),
        "# " + CLEAN,
        "Schedule 2, for 3 T\npulses,3\n\n" + CLEAN + "\nMade with our own script\n",
        "% tr_ms is the time\n" + CLEAN.replace("70", "# 1,2\n70"),
        CLEAN.replace("70", "flip_deg,tr_ms\n70"),
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace("1250", "1.250"),
        GERMAN.replace("1250", "1 250"),
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        'flip_deg,tr_ms\n"5,94","11,5"\n"12,125","1250,5"\n70,13\n',
        ",flip_deg,tr_ms,note\n0,5.94,11.5,run 1 of 2\n1,12.125,1250.5\n2,70,13,n/a\n",
        "flip_deg,5.94,12.125,70\ntr_ms,11.5,1250.5,13\n",
    ],
)
def test_a_table_as_people_save_it_gives_the_clean_values(saved):
    assert read(saved, "flip_deg") == FLIP
    assert read(saved, None, hint="tr_ms", whole_table=False) == TR


@pytest.mark.parametrize(
    "saved",
    [
        "11.5\n1250.5\n13",
        "11,5\n1250,5\n13\n",
        "TR in ms\n11,5\n1250,5\n13,0\n",
        "Repetition times, 3 T\n\n11.5\n1250.5\n13\n",
        "   1.1500000e+01\r\n   1.2505000D+03\r\n   1.3000000e+01\r\n",
        ",tr\n0,11.5\n1,1250.5\n2,13\n",
        "[11.5, 1250.5, 13]",
    ],
)
def test_the_only_column_needs_no_key(saved):
    assert read(saved, hint="tr_ms", whole_table=False) == TR


def test_a_table_without_names_is_a_matrix_whose_columns_go_by_number():
    assert read("1.5 2\n3 4\n") == [[1.5, 2], [3, 4]]
    assert read("1,2\n3,4\n", "2") == [2, 4]
    assert read("1+2i,-3.5e-1j\n(4-1j),5\n") == [[1 + 2j, -0.35j], [4 - 1j, 5]]


@pytest.mark.parametrize(
    ("saved", "key", "cause"),
    [
        (CLEAN, "te_ms", "no column 'te_ms'; its columns are 'flip_deg', 'tr_ms'"),
        (CLEAN, None, "add \"key\" with one of 'flip_deg', 'tr_ms'"),
        (CLEAN.replace("flip_deg", "TR ms").replace("tr_ms", "TR-ms"), "tr_ms", "all match"),
        (CLEAN.replace("1250.5", ""), "tr_ms", "empty cell on line 3"),
        (CLEAN.replace("5.94", "n/a"), "flip_deg", "'n/a' on line 2"),
        (CLEAN.replace("5.94", "five"), "flip_deg", "'five' on line 2"),
        (CLEAN.replace("1250.5", '"1,250"'), "tr_ms", "fraction or thousands"),
        (GERMAN.replace("1250,5", "1.250"), "tr_ms", "fraction or thousands"),
        (CLEAN.replace(".", ","), "tr_ms", "decimal commas"),
        (CLEAN + "Total,1275\n", "tr_ms", "'Total' on line 5"),
        ("a b c\n1 2 3\n4 6\n", "b", "2 cells on line 3 but 3 on line 1"),
        ("11,5\n12,5\n", None, "two columns or a decimal comma"),
        ("11.5x\n12.5\n13\n", None, "'11.5x' on line 1"),
        ("11.5\n12.5\n13.5.\n", None, "'13.5.' on line 3"),
        ("flip_deg,tr_ms\n", "tr_ms", "holds no numbers"),
        pytest.param("1\n" * 250_001, None, "past the limit", id="long"),
        ("", None, "holds no numbers"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause_and_never_costs_a_row(saved, key, cause):
    with pytest.raises(ValueError, match=cause):
        read(saved, key, whole_table=False)


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_any_numbers_read_back_exactly(rows, convention):
    delimiter, mark = convention
    lines = [delimiter.join(repr(value).replace(".", mark) for value in row) for row in rows]
    assert np.array_equal(read("\n".join([f"a{delimiter}b", *lines])), rows)
