import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinsmith_workers.formats import array_keys, read_array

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


def column(text, field, key=None, **options):
    return read(text, key, hint=field, whole_table=False, **options)


@pytest.mark.parametrize(
    "saved",
    [
        "flip_deg,tr_ms\n10,12 ms\n15,13 ms\n",
        "flip tr\n10 deg 12 ms\n15 deg 13 ms\n",
        "FA (°);TR in ms\n10°;12ms\n15°;13ms\n",
        "FA (deg)  TR (ms)\n10 12\n15 13\n",
        "pulse,Flip angle,Repetition time\n,[deg],[msec]\np1,10,12\np2,15,13\n",
        "fa = [10, 15];\ntr = [12 ...\n 13]'; % ms\n",
        "flip_deg = np.array([10.,\n  15.])\ntr_ms = [\n 12,\n 13,\n]\n",
    ],
)
def test_columns_are_found_by_their_usual_names_with_their_units(saved):
    assert (column(saved, "flip_deg"), column(saved, "tr_ms")) == ([10, 15], [12, 13])


RAMP = "".join(f"{5.5 + 4 * n},{11.5 + n / 4}\n" for n in range(10))
ALONE = "".join(f"{5.5 + 4 * n}\n" for n in range(10))


@pytest.mark.parametrize(
    ("saved", "field", "cause"),
    [
        ("flip,tr_ms\ndeg,us\n5,11500\n", "tr_ms", 'in us, but tr_ms is in ms; add "scale": 0.001'),
        ("flip,TR [µs]\n5,11500\n", "tr_ms", '"scale": 0.001'),
        ("tr\n0.012 s\n", "tr_ms", '"scale": 1000'),
        ("fa_rad,tr\n4,12\n", "flip_deg", '"scale": 57.29578'),
        ("tr\n12 ms\n13000 us\n", "tr_ms", "ms and us"),
        ("value (deg)\n5.5\n", "tr_ms", "in deg, but tr_ms is in ms"),
        ("flip_deg\n5.5\n", "tr_ms", "'flip_deg', which is not tr_ms"),
        ("fa = [5.5 6.5];", "tr_ms", "'fa', which is not tr_ms"),
        ('{"TR": [12, 13]}', "flip_deg", "'TR', which is not flip_deg"),
        ("extension_of_TR\n1.5\n", "tr_ms", '"offset"'),
        (f"# A\nfa,tr\n{RAMP}\n# B\nfa,tr\n{RAMP}", "tr_ms", "second table from line 15"),
        (f"# Schedule A\n{ALONE}# Schedule B\n{ALONE}", "flip_deg", "second table from line 12"),
        (f"10\n{ALONE}", "flip_deg", "their count"),
        (f"fa,tr\n10\n{RAMP}", "flip_deg", "their count"),
        ("4 5.5 6.5 7.5 8.5", "flip_deg", "their count"),
        (f"fa,tr\n{RAMP}235.0,126.25\n", "tr_ms", "line 12 with the sum"),
        (f"fa,tr\n{RAMP}\n23.5,12.625\n", "tr_ms", "line 13 with the mean"),
        ("fa <- c(5.5, 9.5, 13.5)", "flip_deg", "where a number should be"),
        ("fa = [5.5\n9.5\n13.5\n", "flip_deg", "line 1"),
        ("5.5\n9.5\n13.5];\n", "flip_deg", "line 3"),
        ("n;tr\n1;950\n2;1.257\n", "tr_ms", "fraction or thousands"),
        ('tr\n""\n12\n13\n', "tr_ms", "on line 2"),
        ("fa\ttr\n5.5\t\n6.5\t\n", "tr_ms", "empty cell on line 2"),
        ("fa,tr\n5.5\n6.5\n", "tr_ms", "empty cell on line 2"),
        ("flip angles 5, 9, 13\n", "flip_deg", "'flip angles 5' on line 1"),
        ("const float fa[] = {5,\n9,\n13\n};\n", "flip_deg", "line 1"),
        (f"fa\nl5\n{ALONE}", "flip_deg", "'l5' on line 2"),
        (f"fa\n{ALONE}l5\n", "flip_deg", "'l5' on line 12"),
        (f"fa\n10\n{ALONE}", "flip_deg", "their count"),
        (f"# fa\n{ALONE}\n# tr\n{ALONE}", "flip_deg", "second table"),
        (f"fa,tr\ndeg,us\nfloat,float\n{RAMP}", "tr_ms", "in us"),
        (f"time_us\n{ALONE}", "tr_ms", "in us"),
        ("fa = [5,5 9,5];", "flip_deg", "decimal"),
        ("10,12 ms\n15,13 ms\n", "tr_ms", "two columns or a decimal comma"),
    ],
)
def test_what_would_be_misread_is_refused(saved, field, cause):
    with pytest.raises(ValueError, match=cause):
        column(saved, field)


def test_a_stated_conversion_takes_charge_of_the_unit():
    assert column("flip,TR (us)\n5,11500\n", "tr_ms", converted=True) == [11500]


def test_a_column_may_be_named_like_a_unit():
    assert column("Pulse, final\nrf,mt\n1,2\n", "rf_ut", key="mt") == [2]
    assert column("rf,s\n1,2\n", "rf_ut") == [1]


def test_the_keys_of_a_file_can_be_listed():
    assert array_keys("t", CLEAN.encode()) == ["flip_deg", "tr_ms", None]
    assert array_keys("t", RAMP.encode()) == ["1", "2", None]
    assert array_keys("t", ALONE.encode()) == [None]
    assert array_keys("t", b'{"a": {"b": [1]}, "c": "text"}') == ["a.b"]


def written_in_some_dialect(rng):
    """A table's text, the key of one of its columns, and that column's values."""
    width, digits = rng.randint(1, 3), [rng.choice([0, 1, 2, 3]) for _ in range(3)]
    peaks = [rng.choice([9, 90, 5000]) for _ in range(3)]
    rows = [
        [round(rng.uniform(1, peaks[c]), digits[c]) for c in range(width)] for _ in range(rng.randint(2, 12))
    ]
    delimiter, mark = rng.choice([",", ", ", ";", "; ", "\t", " ", "   ", " | "]), rng.choice(".,")
    unit, quoted = rng.choice(["", "", " ms", "ms"]), rng.random() < 0.2 or mark == delimiter[0]

    def cell(value, place):
        text = f"{value:.{digits[place]}f}".replace(".", mark) + (unit if place == width - 1 else "")
        return f'"{text}"' if quoted else text

    names = ["alpha", "beta", "tr_ms"][-width:]
    header = rng.choice([[], [delimiter.join(names)], ["# " + delimiter.join(names)]])
    if header and rng.random() < 0.3:
        header.append(delimiter.join(["deg", "deg", "ms"][-width:]))
    title = rng.choice([[], [], ["Our schedule"], ["Schedule 2, for 3 T", ""], ["% made on 2026-01-02"]])
    note = rng.choice([[], [], ["", "Checked by hand"], ["Page 1 of 2"]])
    end = rng.choice(["", "", delimiter.strip()])
    lines = [delimiter.join(cell(value, c) for c, value in enumerate(row)) + end for row in rows]
    key = None if header or width == 1 else str(width)
    return rng.choice(["\n", "\r\n"]).join([*title, *header, *lines, *note]), key, [row[-1] for row in rows]


def test_a_table_in_any_dialect_reads_back_equal_or_is_refused():
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        text, key, expected = written_in_some_dialect(rng)
        try:
            assert column(text, "tr_ms", key) == expected, text
        except ValueError:
            refused += 1
    assert refused < 300  # Most dialects are read.
