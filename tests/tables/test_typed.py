import gzip
import io
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from tauprobe.errors import DataError
from tauprobe.tables import read_table

CANDID = 3229390645815015015


def catalogue():
    return Table(
        {
            "candid": MaskedColumn([CANDID, 0], mask=[False, True]),
            "name": ["007", "2004ef"],
            "m": MaskedColumn([23.5, 0], mask=[False, True], unit="mag"),
            "passed": [True, False],
            "flux": [[1.0, 2.0], [3.0, 4.0]],
        },
        meta={"comments": ["SELECTION: NONE"]},
    )


def as_fits(*units):
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *(units or [fits.table_to_hdu(catalogue())])]).writeto(stream)
    return stream.getvalue()


def as_ecsv():
    stream = io.StringIO()
    catalogue().write(stream, format="ascii.ecsv")
    return stream.getvalue().encode()


def as_parquet():
    columns = {name: pa.array(column.tolist()) for name, column in catalogue().columns.items()}
    stream = io.BytesIO()
    pq.write_table(pa.table(columns | {"name": columns["name"].dictionary_encode()}), stream)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("form", [as_fits, as_ecsv, as_parquet])
def test_types_nulls_and_vectors(read, form, pack):
    table = read(pack(form()))
    assert (table.names, table.notes) == (("candid", "name", "m", "passed", "flux"), ())
    assert table.text("candid").tolist() == [str(CANDID), ""]
    assert table.text("name").tolist() == ["007", "2004ef"]
    assert table.numbers("passed").tolist() == [1, 0]
    np.testing.assert_array_equal(table.numbers("m", allow_missing=True), [23.5, np.nan])
    place = f"line {len(as_ecsv().splitlines())}" if form is as_ecsv else "row 2"
    with pytest.raises(DataError, match=f"{place}: column 'm' is masked or null"):
        table.numbers("m")
    with pytest.raises(DataError, match="'flux' holds several values in each row"):
        table.numbers("flux")


@pytest.mark.parametrize("form", [as_fits, as_ecsv])
def test_comments(read, form):
    assert read(form()).comments == ("SELECTION: NONE",)


def test_ecsv_saved_on_windows(read):
    assert read(as_ecsv().decode().replace("\n", "\r\n").encode("utf-16")).text("name")[0] == "007"


def unit(name, values):
    return fits.BinTableHDU(Table({"m": np.array(values, dtype=float)}), name=name)


def test_one_of_several_fits_tables_is_chosen_openly(save):
    path = save(as_fits(unit("EMPTY", []), fits.ImageHDU(np.ones((2, 2))), unit("A", [1]), unit("B", [2])))
    first = read_table(path)
    assert first.numbers("m").tolist() == [1]
    assert "[3] A was read" in first.notes[0]
    for choice in ("b", "4"):
        chosen = read_table(f"{path}[{choice}]")
        assert (chosen.numbers("m").tolist(), chosen.notes) == ([2], ())
    with pytest.raises(DataError, match=r"no table \[2\]\. Choose one of \[1\] EMPTY, \[3\] A, \[4\] B"):
        read_table(f"{path}[2]")


def test_brackets_mean_nothing_for_other_files(save):
    assert len(read_table(save("m\n1.5\n", "sample[1]"))) == 1
    with pytest.raises(DataError, match="not a FITS file"):
        read_table(str(save("m\n1.5\n")) + "[1]")


def test_a_fits_ascii_table(read):
    column = fits.Column("m", "F8.3", array=[23.5], ascii=True)
    assert read(as_fits(fits.TableHDU.from_columns([column]))).numbers("m").tolist() == [23.5]


def test_a_fits_image_is_refused(read):
    with pytest.raises(DataError, match="no table in it"):
        read(as_fits(fits.CompImageHDU(np.ones((4, 4), dtype=np.int16))))


@pytest.mark.parametrize("size", [100, 3000, 6000, 13000])
def test_truncated_fits(read, size):
    with pytest.raises(DataError, match="truncated"):
        read(as_fits(unit("A", range(1000)))[:size])


@pytest.mark.parametrize(("form", "name"), [(as_parquet, "Parquet"), (as_ecsv, "ECSV")])
def test_truncated_parquet_and_ecsv(read, form, name):
    with pytest.raises(DataError, match=f"starts as {name} but is damaged or truncated"):
        read(form()[:-25])


def test_text_files_need_no_heavy_library(save):
    script = (
        "import sys; from tauprobe.tables import read_table; read_table(sys.argv[1]).numbers('PAR1');"
        "print(sorted({'astropy', 'pandas', 'pyarrow'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, save("PAR1,PAR2\n1,2\n")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"
