import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable
from astropy.time import Time

from tauprobe.errors import DataError
from tauprobe.tables import read_table

CANDID = 3229390645815015015


def test_a_dataframe_with_nullable_types_and_a_named_index():
    frame = pd.DataFrame(
        {
            "candid": pd.array([CANDID, None], dtype="Int64"),
            "m": pd.array([23.5, None], dtype="Float64"),
            "type": pd.Categorical(["Ia", None]),
            "seen": pd.to_datetime(["2024-01-02", None]),
            "c": [0.1, np.nan],
        },
        index=pd.Index(["007", "x"], name="CID"),
    )
    table = read_table(frame)
    assert table.text("cid").tolist() == ["007", "x"]
    assert table.text("candid").tolist() == [str(CANDID), ""]
    assert table.text("type").tolist() == ["Ia", ""]
    np.testing.assert_array_equal(table.numbers("m", allow_missing=True), [23.5, np.nan])
    with pytest.raises(DataError, match="the DataFrame, row 2: column 'c' is NaN"):
        table.numbers("c")
    with pytest.raises(DataError, match=r"'seen' .* not a number"):
        table.numbers("seen")


def test_an_astropy_table_with_units_masks_and_mixins():
    table = read_table(
        QTable(
            {
                "m": MaskedColumn([23.5, 1], mask=[False, True], unit="mag"),
                "z": [0.1, 0.2] * u.one,
                "name": [b"007", b"x"],
                "place": SkyCoord([1, 2] * u.deg, [3, 4] * u.deg),
                "peak": Time([60000.0, 60001.0], format="mjd"),
            }
        )
    )
    np.testing.assert_array_equal(table.numbers("m", allow_missing=True), [23.5, np.nan])
    assert table.numbers("z").tolist() == [0.1, 0.2]
    assert table.text("name").tolist() == ["007", "x"]
    with pytest.raises(DataError, match="'place'"):
        table.numbers("place")


def test_a_mapping_of_lists_and_arrays():
    table = read_table({"id": [CANDID, None, 1.5], "m": (1, 2.5, "3"), "one": np.ones((3, 1)), "n": range(3)})
    assert table.text("id").tolist() == [str(CANDID), "", "1.5"]
    assert [table.numbers(name).tolist() for name in ("m", "one", "n")] == [[1, 2.5, 3], [1, 1, 1], [0, 1, 2]]


def test_a_structured_array():
    assert read_table(np.array([(1, 23.5)], dtype=[("id", int), ("m", ">f4")])).numbers("m").tolist() == [
        23.5
    ]


def test_identifiers_in_floats_are_given_only_while_they_are_exact():
    table = read_table({"id": np.array([1298198, np.nan, CANDID])})
    assert table.take([0, 1]).text("id").tolist() == ["1298198", ""]
    with pytest.raises(DataError, match=r"row 3: .* lost its last digits"):
        table.text("id")


def test_the_table_is_a_copy():
    m = np.array([23.5, -9.0])
    table = read_table({"m": m})
    m[0] = 0
    assert table.numbers("m", "magnitude", allow_missing=True)[0] == 23.5
    assert m[1] == -9


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"m": [1, 2], "c": [1]}, "'c' has 1 values and 'm' has 2"),
        ({"m": 23.5}, "'m' is of type float"),
        ({"m": "23.5"}, "'m' is of type str"),
        ({}, "no columns"),
        ([23.5], "of type list"),
        (None, "of type NoneType"),
    ],
)
def test_what_is_no_table(data, message):
    with pytest.raises(DataError, match=message):
        read_table(data)
