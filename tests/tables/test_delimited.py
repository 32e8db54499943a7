import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tauprobe.errors import DataError
from tauprobe.tables import read_table

CLEAN = "id,m,c\n007,23.412,-0.05\n2004ef,22.95,0.113\n3229390645815015015,21,1e-3\n"
SEMICOLONS = CLEAN.replace(",", ";")
WORDS = CLEAN.replace(",", "  ")
HEADER, BODY = CLEAN.split("\n", 1)

SAME = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "tabs for alignment": CLEAN.replace(",", "\t").replace("007", "007\t"),
    "semicolons": SEMICOLONS,
    "semicolons and decimal commas": SEMICOLONS.replace(".", ","),
    "sep line": "sep=;\n" + SEMICOLONS,
    "whitespace": WORDS,
    "whitespace and decimal commas": WORDS.replace(".", ","),
    "whitespace and trailing remarks": WORDS.replace("0.113", "0.113 # checked twice"),
    "bars": CLEAN.replace(",", "|"),
    "markdown": "".join(f"| {row.replace(',', ' | ')} |\n" for row in [HEADER, "---,---,---", *BODY.split()]),
    "spaces after commas": CLEAN.replace(",", ", "),
    "tabs after commas": CLEAN.replace(",", ",\t"),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in CLEAN.split()),
    "quoted decimal commas": CLEAN.replace("23.412", '"23,412"').replace("22.95", '"22,95"'),
    "capitals": "ID,M,C\n" + BODY,
    "title": "Supernovae\n" + CLEAN,
    "padded title": "Supernovae of 2024,,\n,,\n" + CLEAN,
    "title as wide as the table": "Supernovae, deep fields, 2024\n" + CLEAN,
    "title of as many words": "Three fine supernovae\n" + WORDS,
    "title with a comma above whitespace": "Supernovae, deep\n" + WORDS.replace(".", ","),
    "export details": "Exported,2024-01-02\nRows,3\n\n" + CLEAN,
    "group names": "object,photometry,\n" + CLEAN,
    "units": f"{HEADER}\n,mag,[mag]\n{BODY}",
    "units in whitespace": WORDS.replace("\n", "\n-  mag  mag\n", 1),
    "rule of dashes": WORDS.replace("\n", "\n---- ---- ----\n", 1),
    "comments": "# made by hand\n" + CLEAN.replace("\n2004", "\n# a remark\n2004"),
    "commented header": "# a remark\n# " + CLEAN,
    "numpy's header": "# Made with numpy\n# " + WORDS,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "comma after each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "comma after the header": HEADER + ",\n" + BODY,
    "joined files": CLEAN.replace("\n2004", f"\n\ufeff{HEADER}\n2004"),
    "typographic minus": CLEAN.replace("-0.05", "−0.05"),
    "Fortran exponent": CLEAN.replace("1e-3", "1.0D-03"),
    "identifier as a formula": CLEAN.replace("007", '="007"'),
    "remarks left off": CLEAN.replace("id,m,c", "id,m,c,remark").replace("0.113", "0.113,red"),
    "remark over two lines": CLEAN.replace("\n", ',"a\n# b, c"\n'),
    "a year as a name": CLEAN.replace("\n", ",2020\n"),
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_forms_give_the_clean_result_without_a_note(read, form):
    table = read(SAME[form])
    assert table.text("id").tolist() == ["007", "2004ef", "3229390645815015015"]
    assert table.numbers("m").tolist() == [23.412, 22.95, 21]
    assert table.numbers("c").tolist() == [-0.05, 0.113, 0.001]
    assert table.notes == ()


@pytest.mark.parametrize(
    "text",
    [
        "m\n23.5\n-0.25\n21\n",
        "m\n23,5\n-0,25\n21\n",
        'm\n"23,5"\n"-0,25"\n21\n',
        '"m"\n"23.5"\n"-0.25"\n"21"\n',
        "m;\n23,5;\n-0,25;\n21;\n",
        "m,\n23.5,\n-0.25,\n21,\n",
        "# m\n23,5\n-0,25\n21\n",
        "Peak magnitudes, 2024\nm\n23,5\n\n-0,25\n21\n",
        "Magnitudes\n\nm\n23.5\n-0.25\n21\n",
        "peak mag\n23.5\n-0.25\n21\n",
        "magnitude, B band\n23,5\n-0,25\n21,0\n",
        "23.5\n-0.25\n21\n",
        "# from the 2024 run\n23.5\n-0.25\n21\n",
    ],
)
def test_a_single_column(read, text):
    table = read(text)
    (name,) = table.names
    assert table.numbers(name).tolist() == [23.5, -0.25, 21]
    assert table.notes == ()


def test_two_columns_of_whole_numbers_are_not_decimal_commas(read):
    assert read("id,type\n23,5\n24,1\n").numbers("type").tolist() == [5, 1]
    with pytest.raises(DataError, match=r"line 1: '23,5' could be one number .* Add a header"):
        read("23,5\n24,1\n")


def test_without_a_header_no_row_is_lost(read):
    table = read("SN1,23.5\nSN2,23.6\nSN3,23.7\n")
    assert table.numbers("col2").tolist() == [23.5, 23.6, 23.7]
    with pytest.raises(DataError, match="No header row was found"):
        table.numbers("m")
    assert len(read("NULL\n23.5\n23.6\n")) == 3


def test_an_unnamed_index_column_is_numbered(read):
    assert read(",m\n0,23.5\n1,23.6\n").names == ("col1", "m")


def test_tabs_win_over_spaces_that_happen_to_line_up(read):
    table = read("host\tm\tmy remark\nNGC 1309\t23.5\tok\nUGC 12158\t23.6\tok\n")
    assert table.numbers("m").tolist() == [23.5, 23.6]


def test_semicolons_in_text_do_not_split_a_csv(read):
    assert read("m,bands\n23.5,g;r\n23.6,g;i\n").text("bands").tolist() == ["g;r", "g;i"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("name\nSN 2011fe\nGaia16agf\n", ["SN 2011fe", "Gaia16agf"]),
        ("name\nGaia16agf\n1234\n2004ef\n", ["Gaia16agf", "1234", "2004ef"]),
        ("name,type\nSN a,Ia\nSN b,II\n", ["SN a", "SN b"]),
        ("name type\na Ia\nb II\n", ["a", "b"]),
        ("name,m\n", []),
    ],
)
def test_tables_with_few_numbers_or_none(read, text, values):
    assert read(text).text("name").tolist() == values


@pytest.mark.parametrize("entry", ["", "NULL", "abc", "23.4x", "#DIV/0!"])
def test_a_bad_first_row_is_not_taken_for_the_header(read, entry):
    table = read(f"id,m\nSN1,{entry}\nSN2,23.5\nSN3,23.6\n")
    assert len(table) == 3
    with pytest.raises(DataError, match="line 2: column 'm'"):
        table.numbers("m")


@pytest.mark.parametrize("entry", ['""', "NULL", "23.4x", "#N/A", "#DIV/0!"])
def test_a_bad_first_row_of_a_single_column_is_reported(read, entry):
    with pytest.raises(DataError, match="line 2: column 'm'"):
        read(f"m\n{entry}\n23.5\n23.6\n").numbers("m")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,m,c\na,23.5,0.1\nb,0.2\nc,23.7,0.3\n", "line 3: the row has 2 values but the header names 3"),
        ("id,m,c\nb,0.2\na,23.5,0.1\nc,23.7,0.3\n", "line 2: the row has 2 values"),
        ("id m c\na 23.5 0.1\nb 0.2\nc 23.7 0.3\n", "line 3: the row has 2 values .* NULL"),
        ("id m c\nb 0.2\na 23.5 0.1\nc 23.7 0.3\n", "line 2: the row has 2 values"),
        ("id,m\na,23,5\nb,23,6\n", "line 2: the row has 3 values .* decimal comma"),
        ("id,m,remark\na,23.4,\nb,23,5,\nc,23.6,ok\n", "line 3: the row has 4 values"),
        ("id,m,type\na,23.4,Ia\nb,23.5,Ia\nc,2", "line 4: the row has 2 values"),
        ("id,m,c,type\na,23.4,0.1,Ia\nb,0.2,Ia\nc,23.6,0.3,II\n", "line 3: the row has 3 values"),
        ("m\nabout 23.4\n23.5\n23.6\n", "line 2: the row has 2 values"),
        ("id,m\na,23.4\nb,23.5\nEnd of list\n", "line 4: the row has only 'End of list'"),
        ('m,remark\n23.4,"odd\n23.5,ok\n', "line 2: a quotation mark"),
        ('m,remark\n23.3,ok\n23.4,"odd\n23.5,ok\n23.6,5"\n', "line 3: a quotation mark"),
        ("# nothing here\n,,\n", "only comments and blank rows"),
    ],
)
def test_rows_that_cannot_be_matched_to_the_header_are_refused(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def test_a_short_row_far_below_the_sampled_rows_is_refused(read):
    with pytest.raises(DataError, match="line 30002: the row has only"):
        read("m,c\n" + "23.5,0.1\n" * 30_000 + "23.5\n")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("id,m\na,23.5\nb,23.6\nTotal,47.1\n", "line 4 starts with 'Total'"),
        ("id,m\na,23.5\n#x,19.0\nb,23.6\n", "line 3 starts with #"),
        ("id,m\n#x,19.0\na,23.5\n#y,19.1\nb,23.6\n", "2 rows start with #"),
        ("x,19.0\nid,m\na,23.5\nb,23.6\n", "line 1 holds numbers"),
        ("Magnitudes\nm\n23.5\n23.6\n", "'Magnitudes' above it as a title"),
    ],
)
def test_what_may_be_a_row_is_not_left_out_silently(read, text, note):
    table = read(text)
    assert table.numbers("m").tolist() == [23.5, 23.6]
    (given_note,) = table.notes
    assert note in given_note


def test_lines_are_counted_as_an_editor_shows_them(read):
    table = read('Title\n# remark\n\nm,text\n1.5,"two\nlines"\n\n2.5,x\n')
    assert [table.where(0), table.where(1)] == ["line 5", "line 8"]
    assert table.comments == ("Title", "remark")


@given(
    rows=st.lists(
        st.tuples(
            st.text('a01 ,;|"é', max_size=6).map("SN{}1".format),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=6,
    ),
    delimiter=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "A title\n", "# a remark\n", "Run 7, deep fields\n\n"]),
)
def test_what_the_csv_module_writes_is_read(tmp_path_factory, rows, delimiter, mark, quoting, title):
    stream = io.StringIO()
    spelled = [(name, repr(value).replace(".", mark)) for name, value in rows]
    csv.writer(stream, delimiter=delimiter, quoting=quoting).writerows([("id", "m"), *spelled])
    path = tmp_path_factory.mktemp("csv") / "table"
    path.write_bytes((title + stream.getvalue()).encode())
    table = read_table(path)
    assert table.text("id").tolist() == [name for name, _ in rows]
    expected = [np.nan if value in (-9, -99, -999, -9999) else value for _, value in rows]
    np.testing.assert_array_equal(table.numbers("m", "magnitude", allow_missing=True), expected)


@given(st.lists(st.sampled_from([*',;|\t "#-.\n\n\n', "m", "1", "2.5", "SN:", "VARNAMES:", "mag"])))
def test_any_text_gives_a_table_or_a_data_error(tmp_path_factory, pieces):
    path = tmp_path_factory.mktemp("noise") / "table"
    path.write_text("".join(pieces))
    try:
        table = read_table(path)
        lengths = {len(table.numbers(name, allow_missing=True)) for name in table.names}
    except DataError:
        return
    assert lengths <= {len(table)}
