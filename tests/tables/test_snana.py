import gzip

import pytest

from tauprobe.errors import DataError

NAMES = "VARNAMES: CID FIELD mB\n"
ROWS = "SN: 007 NULL 23.5\nSN: 3229390645815015015 C1+C3 2.36e+01\n"
DOCUMENTATION = "DOCUMENTATION:\n  PURPOSE: a test\n  VARNAMES: listed below\n  SN: 2\nDOCUMENTATION_END:\n"

SAME = {
    "clean": NAMES + ROWS,
    "gzipped": gzip.compress((NAMES + ROWS).encode()),
    "VARLIST": NAMES.replace("VARNAMES", "VARLIST") + ROWS,
    "lower case": (NAMES + ROWS).replace("VARNAMES", "varnames").replace("SN:", "sn:"),
    "other row keys": NAMES + ROWS.replace("SN:", "ROW:", 1).replace("SN:", "GAL:"),
    "no space after keys": (NAMES + ROWS).replace(": ", ":"),
    "tabs and indents": " " + (NAMES + ROWS).replace(" ", "\t").replace("\n", " \n "),
    "documentation": DOCUMENTATION + NAMES + ROWS,
    "keywords": "NVAR: 3\n" + NAMES + "\n" + ROWS + "END:\n",
    "remarks": NAMES + "# first\n" + ROWS.replace("23.5", "23.5  # checked"),
    "joined files": NAMES + ROWS.replace("\n", f"\n{DOCUMENTATION}NVAR: 3\n{NAMES}", 1),
    "pandas' unnamed column": NAMES.replace("\n", ' "Unnamed: 4"\n') + ROWS,
}


@pytest.mark.parametrize("form", SAME)
def test_forms_from_the_field(read, form):
    table = read(SAME[form])
    assert table.text("CID").tolist() == ["007", "3229390645815015015"]
    assert table.text("FIELD").tolist() == ["NULL", "C1+C3"]
    assert table.numbers("mB", "magnitude").tolist() == [23.5, 23.6]
    assert table.notes == ()


def test_header_comments_and_line_numbers(read):
    table = read("#  SELECTION: NONE \n\n" + NAMES + "\n" + ROWS)
    assert table.comments == ("SELECTION: NONE",)
    assert table.where(1) == "line 6"


def test_a_row_that_is_commented_out_is_noted(read):
    table = read(NAMES + ROWS + "#SN: 9 X1 19.0\n")
    assert len(table) == 2
    assert "line 4 starts with #" in table.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NAMES + ROWS + "SN: 9 19.0\n", "line 4: the row has 2 values but the header names 3"),
        (NAMES + ROWS + "SN: 9 X 1 19.0\n", "line 4: the row has 4 values"),
        (NAMES + ROWS + "9 X1 19.0\n", "line 4: .* does not start with a row key"),
        (NAMES + ROWS + "SM: 9 19.0\n", "line 4: .* does not start with a row key"),
        (NAMES + ROWS + "VARNAMES: CID mB FIELD\n", "line 4: a second table"),
        (ROWS + NAMES, "line 1: a row precedes the names"),
        (ROWS, "line 1: .* no VARNAMES: line"),
        ("VARNAMES:\n" + ROWS, "line 1: no column is named"),
    ],
)
def test_no_row_is_dropped_or_shifted(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)
