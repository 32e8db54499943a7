import shutil

import numpy as np
import pytest
import sncosmo
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from tauprobe import InputError
from tauprobe.lightcurves.reading import read_lightcurves
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.tables import read_table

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
    (note,) = read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", "a,1,g,9,5", "a,2,R,9,5").notes
    assert "no row in the band r; its column 'FLT' holds R, g" in note


def test_points_that_are_left_out_are_reported(read):
    rows = ["a,1,g,,5", "a,2,g,9,0", "a,3,g,9,5", "a,4,r,90,5", "b,1,i,90,5"]
    observed = read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", *rows, min_snr=5)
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
        (["id,day,band,fluxcal,fluxcalerr", "a,1,g,9,1"], "columns = { mjd"),
    ],
)
def test_tables_that_could_be_misread_are_refused(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_a_catalogue_finds_its_light_curves_by_name(read):
    observed = read("SNID,MJD,FLT,FLUXCAL,FLUXCALERR", *ROWS)
    catalogue = read_table({"CID": np.array([3229390645815015016, 3229390645815015015]), "other": [7, 9]})
    assert observed.of_catalogue(catalogue, None).flux.tolist() == [50, 10, 30]
    with pytest.raises(InputError, match="row 1: other = '7' has no light curve"):
        observed.of_catalogue(catalogue, "other")


def test_snana_files_are_read_as_sncosmo_reads_them(public_data):
    head, phot = (public_data / FOUNDATION.format(part) for part in ("HEAD", "PHOT"))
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
