import datetime
import io
import zipfile

import openpyxl
import pytest

from spinsmith_workers.formats import array_keys, read_array

TABLE = [["flip_deg", "tr_ms"], [5.94, 11.5], [12.125, 1250], [70, 13]]
TR = [11.5, 1250, 13]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def read(data, key=None):
    return read_array("s.xlsx", data, key, "tr_ms", whole_table=False).tolist()


@pytest.mark.parametrize(
    "rows",
    [
        TABLE,
        [["Schedule 2 of our study"], [], *([None, None, *row] for row in TABLE), [], ["Checked by hand"]],
        [["FA", "TR"], ["deg", "ms"], *([str(cell).replace(".", ",") for cell in row] for row in TABLE[1:])],
        list(zip(*TABLE, strict=True)),
        [[None, value] for value in TR],
    ],
)
def test_a_sheet_is_read_as_a_table(rows):
    assert read(workbook(notes=[["Nothing here"]], scan=rows)) == TR


def test_several_sheets_are_told_apart_by_the_key():
    data = workbook(old=[["tr_ms"], [9], [8]], new=TABLE, coil=[["channels"], [8]])
    with pytest.raises(ValueError, match="sheets 'old', 'new'; add"):
        read(data)
    assert read(data, "new") == read(data, "new!tr_ms") == read(data, "NEW!2") == TR
    assert read(data, "channels") == [8]
    assert "new!tr_ms" in array_keys("s.xlsx", data)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ([20, datetime.date(2026, 5, 11)], "'2026-05-11"),
        (["=A2", "=B2"], "UNCALCULATED"),
        ([1, "#REF!"], "REF"),
    ],
)
def test_a_cell_that_is_no_number_is_refused_and_not_left_out(last, cause):
    with pytest.raises(ValueError, match=f"{cause}.* on line 5"):
        read(workbook(scan=[*TABLE, last]))


def test_a_formula_gives_its_saved_value():
    source, stream = zipfile.ZipFile(io.BytesIO(workbook(scan=[*TABLE, [20, "=B2+1"]]))), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v />", b"<v>12.5</v>"))
    assert read(stream.getvalue()) == [*TR, 12.5]


def test_a_workbook_that_unpacks_to_too_much_is_refused_unopened():
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**25 + 1))
    with pytest.raises(ValueError, match="unpacks to over"):
        read(stream.getvalue())
