import numpy as np
import pytest

from tauprobe.errors import DataError
from tauprobe.tables import read_table


def test_find_prefers_the_exact_name_and_refuses_to_guess():
    table = read_table({"mB": [1], "MB": [2], "x1": [3]})
    assert [table.find(name) for name in ("mB", "MB", "X1", "c")] == ["mB", "MB", "x1", None]
    with pytest.raises(DataError, match="'mb' could be any of the columns 'mB', 'MB'"):
        table.find("mb")
    assert read_table({"e\u0301clat": [1]}).find("Éclat") == "e\u0301clat"


def test_a_missing_column_names_the_nearest():
    table = read_table({name: [1] for name in ["zHD", "mB", *(f"HOST_{i}" for i in range(20))]})
    with pytest.raises(DataError, match=r"no column 'm'\. The nearest of its 22 are 'mB'"):
        table.numbers("m")
    with pytest.raises(DataError, match=r"Its columns are 'a', 'b'\.$"):
        read_table({"a": [1], "b": [2]}).text("id")


@pytest.mark.parametrize("kind", ["magnitude", "error"])
def test_sentinels_are_missing_only_in_magnitudes_and_errors(read, kind):
    table = read("x\n-9.5\n-9.000\n-999\n-19\n")
    np.testing.assert_array_equal(table.numbers("x", kind, allow_missing=True), [-9.5, np.nan, np.nan, -19])
    with pytest.raises(DataError, match=rf"line 3: .* '-9.000', .* missing {kind}.* 1 more \(line 4\)"):
        table.numbers("x", kind)
    assert table.numbers("x").tolist() == [-9.5, -9, -999, -19]


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999"])
def test_infinity_is_never_let_through(read, cell):
    with pytest.raises(DataError, match=rf"line 3: column 'x' is '{cell}', which is not finite"):
        read(f"x\n1\n{cell}\n").numbers("x", allow_missing=True)


def test_take_keeps_line_numbers_and_forgets_bad_rows(read):
    table = read("m,junk\n1,x\n\noops,y\n3,z\nNaN,w\n")
    assert table.take(np.array([True, False, True, False])).numbers("m").tolist() == [1, 3]
    twice = table.take([3, 2, 0]).take([1, 0])
    assert (len(twice), twice.where(0), twice.text("junk").tolist()) == (2, "line 5", ["z", "w"])
    with pytest.raises(DataError, match="line 6: column 'm' is 'NaN'"):
        twice.numbers("m")
    assert len(table.take([]).numbers("m")) == 0


def test_a_repeated_column_matters_only_if_it_is_used_and_disagrees(read):
    table = read("m,z,c,m,z\n23.5,0.1,0,23.50,0.1\n23.6,0.2,1,23.6,0.3\n")
    assert table.names == ("m", "z", "c", "m", "z")
    assert table.numbers("M").tolist() == [23.5, 23.6]
    with pytest.raises(DataError, match=r"line 3: column 'z' .* repeated \(columns 2 and 5\)"):
        table.numbers("z")


def test_changing_a_result_does_not_change_the_table(read):
    table = read("m\n1.5\n")
    table.numbers("m")[0] = 0
    assert table.numbers("m")[0] == 1.5
