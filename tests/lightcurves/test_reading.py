import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sncosmo
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from tauprobe import InputError
from tauprobe.lightcurves import store
from tauprobe.lightcurves.formats import pieces
from tauprobe.lightcurves.reading import read_lightcurves
from tauprobe.lightcurves.section import LightcurvesSection

FOUNDATION = "snana/DES-SN5YR_Foundation_{}.FITS.gz"
ROWS = [
    "3229390645815015015,60001,r,30,3",
    "3229390645815015016,60002,g,50,5",
    "3229390645815015015,60000,g,10,5",
]


def section(**keys):
    return LightcurvesSection(cadence=3, depth=20.5, file="any", **keys)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    file = tmp_path_factory.mktemp("curves") / "points.csv"

    def read(*lines, **keys):
        file.write_text("\n".join(lines) + "\n")
        return read_lightcurves(file, section(**keys))

    return read


@settings(max_examples=10)
@given(st.permutations([*ROWS, "3229390645815015015,60000,g,20,5"]))
def test_a_long_table_keeps_long_identifiers_whatever_its_order(read, rows):
    observed = read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", *rows)
    assert observed.ids.tolist() == ["3229390645815015015", "3229390645815015016"]
    assert observed.curves.count.tolist() == [3, 1]
    assert (observed.curves.flux.tolist(), observed.curves.band.tobytes()) == ([10, 20, 30, 50], b"ggrg")


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("SNID,MJD,BAND,FLUXCAL,FLUXCALERR,ZEROPT", "a,60000,DES-g,1000,100,31.2", {}),
        ("id,time,band,flux,fluxerr,zp", "a,60000,ztfg,100,10,25", {}),
        (
            "diaObjectId,midpointMjdTai,band,psfFlux,psfFluxErr",
            "a,60000,g,36307.8,3630.78",
            {"zero_point": 31.4},
        ),
        ("diaObjectId,midpointMjdTai,band,psfFlux,psfFluxErr", "a,60000,g,36307.8,3630.78", {}),
        ("i:objectId,i:jd,i:fid,i:magpsf,i:sigmapsf,i:isdiffpos", "a,2460000.5,1,20,0.1085736,t", {}),
        ("objectId,jd,filter,magpsf,sigmapsf", "a,2460000.5,g,20,0.1085736", {}),
        (
            "name,t,band,f,e",
            "a,60000,g,1000,100",
            {"zero_point": 27.5, "columns": {"id": "name", "mjd": "t", "flux": "f", "flux_error": "e"}},
        ),
    ],
)
def test_every_convention_gives_the_same_point(read, header, row, keys):
    curves = read(header, row, **keys).curves
    assert [*curves.mjd, *curves.band, *curves.flux, *curves.error] == pytest.approx(
        [6e4, ord("g"), 1e3, 100], 1e-6
    )


def test_a_band_with_no_point_is_reported(read):
    (note,) = read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", "a,1,g,9,5", "a,2,R,9,5", zero_point=27.5).notes
    assert "no row in the band r; its column 'FLT' holds R, g" in note


def test_points_that_are_left_out_are_reported(read):
    rows = ["a,1,g,,5", "a,2,g,9,0", "a,3,g,9,5", "a,4,r,90,5", "b,1,i,90,5"]
    observed = read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", *rows, min_snr=5, zero_point=27.5)
    assert (observed.curves.count.tolist(), observed.curves.mjd.tolist()) == ([1, 0], [4])
    assert [note.split(" of ")[0] for note in observed.notes] == ["2 points", "1 objects"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["id,mjd,band,flux,fluxerr", "a,1,g,9,1"], "does not say the zero point"),
        (["id,mjd,band,fluxcal,fluxcalerr,zp", "a,1,g,9,1,25"], "column 'zp' differs"),
        (["id,mjd,band,flux,fluxerr,zp,zpsys", "a,1,g,9,1,25,Vega"], "system 'vega'"),
        (["id,mjd,band,fluxcal,fluxcalerr", "a,1,1,9,1"], "no row in the bands g, r"),
        (["id,mjd,band,fluxcal,fluxcalerr", "a,1,sdssg,9,1", "a,2,desg,9,1"], "could each be the band g"),
        (["id,mjd,band,fluxcal,fluxcalerr", "a,1,g,nan,1"], "no point with a flux"),
        (["id,mjd,band,fluxcal,fluxcalerr", "a,1,g,9,1", ",1,g,9,1"], "line 3: column 'id' is empty"),
        (["id,mjd,band,psfFlux,psfFluxErr", "a,1,g,9,1"], "does not say the zero point"),
        (["id,mjd,band,mag,magerr", "a,1,g,-19.5,0.1"], "line 2: mag = -19.5 is no apparent magnitude"),
        (["id,mjd,band,mag,magerr,isdiffpos", "a,1,g,19,0.1,"], "line 2.*sign of the flux is unknown"),
        (["id,day,band,fluxcal,fluxcalerr", "a,1,g,9,1"], "columns = { mjd"),
    ],
)
def test_tables_that_could_be_misread_are_refused(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


@pytest.mark.parametrize(
    ("yes", "no"), [("t", "f"), ("1", "0"), ("1", "-1"), ("True", "False"), ("1.0", "-1.0")]
)
def test_isdiffpos_gives_the_sign_of_the_flux(read, yes, no):
    rows = [f"a,1,g,20,0.1,{yes}", f"a,2,r,20,0.1,{no}", "a,3,r,,,"]
    observed = read("id,mjd,band,magpsf,sigmapsf,isdiffpos", *rows)
    assert (observed.curves.flux.tolist(), observed.curves.error.min() > 0) == ([1000, -1000], True)
    assert "1 points" in next(note for note in observed.notes if "negative flux" in note)
    assert read("id,mjd,band,magpsf,sigmapsf,isdiffpos", rows[0], bands=["g"]).notes == ()


def test_isdiffpos_spares_signed_fluxes_and_total_magnitudes(read):
    fluxes = read(
        "id,mjd,band,fluxcal,fluxcalerr,up", "a,1,g,-9,1,f", "a,2,g,8,1,f", columns={"isdiffpos": "up"}
    )
    assert fluxes.curves.flux.tolist() == [-9, -8]
    total = read("id,mjd,band,magpsf_corr,magerr,isdiffpos", "a,1,g,20,0.1,f", columns={"mag": "magpsf_corr"})
    assert total.curves.flux.tolist() == [1000]


def test_an_exact_copy_of_a_point_counts_once(read, monkeypatch):
    monkeypatch.setattr(pieces, "_TEXT_BYTES", 50)
    distinct = ["a,1,g,9,1", "a,1,g,8,1", "a,1,g,9,2", "a,1,r,9,1", "a,2,g,9,1", "b,1,g,9,1"]
    once, thrice = (read("id,mjd,band,flux,fluxerr", *distinct * n, zero_point=27.5) for n in (1, 3))
    assert once.curves.count.tolist() == thrice.curves.count.tolist() == [5, 1]
    assert (once.notes, once.curves.flux.tolist()) == ((), thrice.curves.flux.tolist())
    assert [("12 points" in note, "repeat" in note) for note in thrice.notes] == [(True, True)]


def test_an_exposure_that_alerts_give_twice_counts_once_or_draws_a_warning(read):
    rows = ["a,1,g,20.00004,0.1,7", "a,1,g,20,0.1,7", "a,1,r,20,0.1,8"]
    identified, unidentified = (
        read(f"id,mjd,band,magpsf,sigmapsf,{last}", *rows) for last in ("candid", "x")
    )
    assert (identified.curves.count.tolist(), unidentified.curves.count.tolist()) == ([2], [3])
    assert ["all were kept" in note for note in (*identified.notes, *unidentified.notes)] == [False, True]


def test_saturated_and_flagged_points_are_dropped(read):
    rows = [
        "SNID,MJD,BAND,PHOTFLAG,FLUXCAL,FLUXCALERR",
        "1,0,g,4096,90,9",
        "1,3,g,2048,0,1e8",
        "1,6,r,4104,95,9",
    ]
    rows += ["1,9,r,0,0,9"]
    observed = read(*rows, zero_point=27.5)
    assert observed.curves.mjd.tolist() == [0, 6, 9]
    assert [note.split(" of ")[0] for note in observed.notes if "saturated" in note] == ["1 points"]
    assert read(*rows, photflag_reject=8 + 16).curves.mjd.tolist() == [0, 9]
    assert read(*rows, photflag_require=4096).curves.mjd.tolist() == [0, 6]
    with pytest.raises(InputError, match="no column for photflag"):
        read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", *ROWS, photflag_reject=8)


@pytest.mark.parametrize(
    "lines",
    [
        ["ZP_FLUXCAL: 31.40", "VARLIST: SNID MJD BAND FLUXCAL FLUXCALERR", "OBS: 1 60000 g 36307.8 1815.4"],
        ["# ZP_FLUXCAL = 31.4", "SNID,MJD,BAND,FLUXCAL,FLUXCALERR", "1,60000,g,36307.8,1815.4"],
        ["SNID,MJD,BAND,FLUXCAL,FLUXCALERR,ZP_FLUXCAL", "1,60000,g,36307.8,1815.4,31.4"],
    ],
)
def test_a_declared_zero_point_is_followed(read, lines):
    observed = read(*lines, bands=["g"])
    assert (observed.brightest, observed.notes) == (pytest.approx([20]), ())


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "parquet"])
def test_a_zero_point_in_a_tables_metadata_is_followed(tmp_path, suffix):
    points, file = (
        {"SNID": [1], "MJD": [6e4], "BAND": ["g"], "FLUXCAL": [36307.8], "FLUXCALERR": [9.0]},
        tmp_path / f"a.{suffix}",
    )
    if suffix == "parquet":
        pq.write_table(pa.table(points, metadata={"ZP_FLUXCAL": "31.4"}), file)
    else:
        Table(points, meta={"HIERARCH " * (suffix == "fits") + "ZP_FLUXCAL": 31.4}).write(file)
    assert read_lightcurves(file, section()).brightest == pytest.approx([20])


def test_a_zero_point_that_is_assumed_or_overruled_is_reported(read):
    lines = ["SNID,MJD,BAND,FLUXCAL,FLUXCALERR", "1,60000,g,1000,10"]
    assert "assumed to be at 27.5" in read(*lines, bands=["g"]).notes[0]
    assert read(*lines, bands=["g"], zero_point=27.5).notes == ()
    overruled = read("# ZP_FLUXCAL: 31.4", *lines, bands=["g"], zero_point=27.5)
    assert (overruled.brightest, "declared as 31.4" in overruled.notes[0]) == ([20], True)
    with pytest.raises(InputError, match="ZP_FLUXCAL 'high', which is no zero point"):
        read("# ZP_FLUXCAL: high", *lines)


@pytest.mark.parametrize("form", ["csv", "csv.gz", "txt", "ecsv", "fits", "fits.gz", "parquet", "snana"])
def test_pieces_of_any_size_give_the_same_light_curves(tmp_path, monkeypatch, form):
    rng, file = np.random.default_rng(0), tmp_path / f"a_HEAD.{form}"
    points = pd.DataFrame({"SNID": rng.integers(0, 25, 300), "MJD": rng.permutation(300) + 6e4})
    points = points.assign(BAND=rng.choice([*"gri"], 300), FLUXCAL=np.arange(300.0), FLUXCALERR=1.0)
    if form == "snana":
        points = points.sort_values("SNID", ascending=False)
        last = points.groupby("SNID", sort=False).size().cumsum()
        head = {
            "SNID": last.index,
            "PTROBS_MIN": last.shift(fill_value=0).values + 1,
            "PTROBS_MAX": last.values,
        }
        Table(head)[::-1].write(file, format="fits")
        Table.from_pandas(points.drop(columns="SNID")).write(tmp_path / "a_PHOT.snana", format="fits")
    elif form == "txt":
        file.write_text(
            "VARLIST: " + points.to_csv(sep=" ", index=False).replace("\n", "\nOBS: ", 300) + "END:\n"
        )
    elif form == "parquet":
        points.to_parquet(file)
    elif "csv" in form.split("."):
        points.to_csv(file, index=False)
    else:
        Table.from_pandas(points).write(file)
    for name, size in {"_BINARY_BYTES": 500, "_TEXT_BYTES": 1000, "_PARQUET_ROWS": 70}.items():
        monkeypatch.setattr(pieces, name, size)
    monkeypatch.setattr(store, "_OBJECTS_IN_BUCKET", 4)
    monkeypatch.setattr(store, "_BYTES_IN_MEMORY", 1000)
    assert len(list(pieces.read_pieces(file, set()))) > 1
    observed = read_lightcurves(file, section())
    wanted = points[points.BAND != "i"].sort_values(["SNID", "MJD"])
    curves = observed.store.read(np.argsort(observed.ids.astype(int)))
    assert (curves.owner.tolist(), curves.flux.tolist()) == (wanted.SNID.tolist(), wanted.FLUXCAL.tolist())
    assert curves.band.tobytes().decode() == "".join(wanted.BAND)


@pytest.mark.parametrize("fault", ["a,1,g,many,1", "a,1,g,9,1,1,1"])
def test_a_fault_in_a_later_piece_is_found_on_its_own_line(read, monkeypatch, fault):
    monkeypatch.setattr(pieces, "_TEXT_BYTES", 100)
    with pytest.raises(InputError, match=r"points\.csv, line 43"):
        read("# photometry", "id,mjd,band,fluxcal,fluxcalerr", *["a,1,g,9,1"] * 40, fault, *["a,1,g,9,1"] * 9)


@pytest.mark.parametrize("suffix", ["fits", "fits.gz", "csv.gz", "parquet"])
def test_a_truncated_file_is_refused(tmp_path, suffix):
    points = pd.DataFrame(
        {"SNID": 1, "MJD": np.arange(900.0), "BAND": "g", "FLUXCAL": 1.0, "FLUXCALERR": 1.0}
    )
    writers = {"csv.gz": points.to_csv, "parquet": points.to_parquet}
    writers.get(suffix, Table.from_pandas(points).write)(file := tmp_path / f"a.{suffix}")
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=r"[Cc]opy (or write )?it again"):
        read_lightcurves(file, section())


def test_snana_files_are_read_as_sncosmo_reads_them(public_data, tmp_path):
    # sncosmo does not read the .IGNORE file, so the copies are without it.
    head, phot = (Path(shutil.copy(public_data / FOUNDATION.format(p), tmp_path)) for p in ("HEAD", "PHOT"))
    observed, theirs = read_lightcurves(head, section()), sncosmo.read_snana_fits(str(head), str(phot))
    assert len(observed.ids) == len(theirs) == 185
    for row, table in enumerate(theirs):
        ours, bands = observed.curves.take(np.array([row])), np.char.strip(np.array(table["BAND"], str))
        wanted = sorted(zip(table["MJD"], map(ord, bands), table["FLUXCAL"], strict=True))
        assert sorted(zip(ours.mjd, ours.band, ours.flux, strict=True)) == [
            p for p in wanted if p[1] in b"gr"
        ]
        assert observed.ids[row] == table.meta["SNID"].decode().strip()


def test_the_zero_point_in_an_snana_header_is_followed(tmp_path):
    head = tmp_path / "x_HEAD.FITS"
    Table({"SNID": ["a"], "PTROBS_MIN": [1], "PTROBS_MAX": [1]}).write(head, format="fits")
    points = Table({"MJD": [6e4], "BAND": ["LSST-g"], "FLUXCAL": [36307.8], "FLUXCALERR": [9.0]})
    points.write(tmp_path / "x_PHOT.FITS", format="fits")
    fits.setval(head, "HIERARCH ZP_FLUXCAL", value=31.4)
    assert read_lightcurves(head, section()).curves.flux == pytest.approx(1000, 1e-6)


def test_snana_files_that_do_not_go_together_are_refused(public_data, tmp_path):
    head, phot = tmp_path / "x_HEAD.FITS", tmp_path / "x_PHOT.FITS"
    table = Table.read(public_data / FOUNDATION.format("HEAD"))["SNID", "PTROBS_MIN", "PTROBS_MAX"]
    table["PTROBS_MAX"] += 1
    table.write(head, format="fits")
    with pytest.raises(InputError, match="no PHOT file"):
        read_lightcurves(head, section())
    shutil.copy(public_data / FOUNDATION.format("PHOT"), phot)
    with pytest.raises(InputError, match="do not fit"):
        read_lightcurves(head, section())
    with pytest.raises(InputError, match="name the HEAD one"):
        read_lightcurves(phot, section())
