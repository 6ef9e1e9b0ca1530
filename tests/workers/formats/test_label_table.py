import pytest

from spinsmith_workers.formats.label_table import read_label_table
from spinsmith_workers.formats.limits import FileError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n1\tleft lobe\t#ff0000\n3\tLäsion\tn/a\n4\tn/a\tn/a\n",
        "Name\tAbbreviation\tIndex\r\nleft lobe \tLL\t1\r\nLäsion\tL\t3\r\n\t\t\r\n",
        '\tindex\tname\n0\t1.0\t"left lobe"\n1\t3.0\tLäsion\n',
        "label;name\n1;left lobe\n3;Läsion",
        "id,label\n1,left lobe\n3,Läsion",
        "index  name\n1  left lobe\n3  Läsion",
        "index\tname\n1 left lobe\n3\tLäsion",
        "1\tleft lobe\n3\tLäsion",
        "# No. Name R G B A\n  1  left lobe  70 130 180 0\n  3  Läsion  245 245 245 0",
        '# ITK-SnAP\n 1 255 0 0 1 1 1 "left lobe"\n 3 0 255 0 0.5 1 1 "Läsion"',
    ],
)
def test_a_table_is_read_as_people_save_it(text, encoding):
    assert read_label_table(text.encode(encoding)) == {1: "left lobe", 3: "Läsion"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("onset\tduration\n1\t2", "columns index and name"),
        ("index\tname\n1\tliver\n1\tspleen", "both 'liver' and 'spleen'"),
        ("index\tname\n1.5\tliver", "'1.5' as a label"),
        ("index\tname\n1", "as the name of 1"),
        ("index\tname\n0\tbackground", "names no label"),
        ('index\tname\n1\t"liver\n2\tspleen', "is no table"),
        ("index name color\n1 left lobe red", "put tabs"),
    ],
)
def test_a_table_that_leaves_a_name_in_doubt_is_refused(text, message):
    with pytest.raises(FileError, match=message):
        read_label_table(text.encode())
