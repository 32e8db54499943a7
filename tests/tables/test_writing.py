import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tauprobe.errors import DataError
from tauprobe.tables import read_table, write_csv


def test_plain_values_are_written_plainly(tmp_path):
    path = tmp_path / "out.csv"
    columns = {
        "CID": np.array(["2004ef", "1298198"]),
        "n": pd.array([-3, None], dtype="Int64"),
        "x": np.array([-0.1, np.nan]),
        "ok": [True, None],
    }
    write_csv(path, columns)
    assert path.read_bytes() == b"CID,n,x,ok\n2004ef,-3,-0.1,True\n1298198,,,\n"


@pytest.mark.parametrize(
    "text",
    ["=1+1", "+A1", "-2+3", "@SUM(A1)", '="a"', "007", "3229390645815015015", "12e3", "1-2", "MAR1", "'007"],
)
def test_text_stays_text_in_a_spreadsheet(tmp_path, text):
    path = tmp_path / "out.csv"
    write_csv(path, {"id": [text], "=m": [1.5]})
    assert list(csv.reader(path.read_text().splitlines())) == [["id", "'=m"], [f"'{text}", "1.5"]]
    table = read_table(path)
    assert (table.names, table.text("id").tolist()) == (("id", "=m"), [text])


def test_long_integers_keep_their_digits(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(path, {"candid": np.array([3229390645815015015])})
    assert path.read_text() == "candid\n'3229390645815015015\n"
    assert read_table(path).text("candid").tolist() == ["3229390645815015015"]


def test_excel_is_told_that_the_file_is_utf8(tmp_path):
    write_csv(tmp_path / "out.csv", {"μ": [1.5]})
    assert (tmp_path / "out.csv").read_bytes() == "μ\n1.5\n".encode("utf-8-sig")


def test_a_failed_write_leaves_what_was_there(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(DataError, match="equal length"):
        write_csv(path, {"a": [1], "b": [1, 2]})
    (tmp_path / "folder").mkdir()
    with pytest.raises(DataError, match="cannot be written"):
        write_csv(tmp_path / "folder", {"a": [1]})
    assert path.read_text() == "old"
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["folder", "out.csv"]


def test_line_ends_in_text_survive(tmp_path):
    remarks = ["red,\n\n# and faint", "ok"]
    write_csv(tmp_path / "out.csv", {"remark": remarks, "m": [23.5, 23.6]})
    assert read_table(tmp_path / "out.csv").text("remark").tolist() == remarks


# No line ends here: text whose every line looks like a row is refused as a stray quotation mark.
IDENTIFIERS = st.text(st.sampled_from("ab01 ,;|\t\"'#=+-.é"), max_size=6).map(str.strip)
FLOATS = st.floats(allow_infinity=False)


@given(
    st.lists(st.tuples(IDENTIFIERS, FLOATS), max_size=6), st.sampled_from([["id", "x"], ["x", "id"], ["x"]])
)
def test_round_trip(tmp_path_factory, rows, names):
    path = tmp_path_factory.mktemp("round") / "out.csv"
    columns = {"id": [text for text, _ in rows], "x": [value for _, value in rows]}
    write_csv(path, {name: columns[name] for name in names})
    table = read_table(path)
    assert (table.names, table.notes) == (tuple(names), ())
    np.testing.assert_array_equal(table.numbers("x", allow_missing=True), columns["x"])
    if "id" in names:
        assert table.text("id").tolist() == columns["id"]
