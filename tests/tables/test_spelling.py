import numpy as np
import pytest

from tauprobe.errors import DataError


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,000", "12"], [1234.5, 2000, 12]),
        (["1.234,5", "2.000", "12"], [1234.5, 2000, 12]),
        (["1\u00a0234,567", "56 981,699"], [1234.567, 56981.699]),
        (["1'234.5", "1,234,567"], [1234.5, 1234567]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["+1,5E-3", ".5", "5."], [0.0015, 0.5, 5]),
        (["True", "FALSE", "1"], [1, 0, 1]),
    ],
)
def test_spellings_of_numbers(read, cells, values):
    assert read("n\tx\n" + "".join(f"1\t{cell}\n" for cell in cells)).numbers("x").tolist() == values


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("x\n1,234\n2,345\n", 2),
        ('x,y\n999,0.5\n"1,234",0.25\n', 3),
        ("x;y\n999;0,5\n1.234;0,25\n", 3),
    ],
)
def test_a_mark_that_could_go_either_way_is_refused(read, text, line):
    with pytest.raises(DataError, match=rf"line {line}: column 'x' is '1.234', .* thousands separator"):
        read(text).numbers("x")


def test_three_decimals_after_a_comma_are_settled_by_context(read):
    assert read("m\n23,412\n22,951\n").numbers("m", "magnitude").tolist() == [23.412, 22.951]
    assert read("id;m\na;23,412\n").numbers("m").tolist() == [23.412]
    assert read("c\tm\n0,1\t23,412\n").numbers("m").tolist() == [23.412]


def test_the_context_is_the_whole_column_even_after_take(read):
    assert read("x\n1,234\n0,5\n").take([0]).numbers("x").tolist() == [1.234]


@pytest.mark.parametrize("cell", ["2005_1", "0x10", "1,2,3", "23.5 mag", ">24", "5%", "1e", "2005d1"])
def test_what_only_resembles_a_number_is_refused(read, cell):
    with pytest.raises(DataError, match=r"line 3: .* not a number"):
        read(f"n\tx\n1\t1.5\n2\t{cell}\n").numbers("x", allow_missing=True)


@pytest.mark.parametrize("cell", ["", "NULL", "nan", "NaN", "NA", "n/a", "None", "#N/A", "--"])
def test_spellings_of_a_missing_value(read, cell):
    table = read(f"n,x\n1,1.5\n2,{cell}\n")
    np.testing.assert_array_equal(table.numbers("x", allow_missing=True), [1.5, np.nan])
    with pytest.raises(DataError, match=r"line 3: .* missing value\. Fill it in"):
        table.numbers("x")
