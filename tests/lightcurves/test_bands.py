import pytest
from pydantic import ValidationError

from support.photometry import long_table, points_of, read, snana_text, table_of
from tauprobe import InputError
from tauprobe.lightcurves.bands import BandNames
from tauprobe.lightcurves.dataset_reader import Request
from tauprobe.lightcurves.section import LightcurvesSection

COMBINED = "CFA3K-V/r CFA3K-r/s CSP-g/b CSP-r/c CFA3S-R/x CSP-u/g"


def letters(names, every_band=False, column="BAND", **keys):
    found = BandNames("file", column, names.split()).letters(LightcurvesSection(**keys), every_band)
    return "".join(letter or "-" for letter in found)


@pytest.fixture
def notes(tmp_path):
    def notes(names, **keys):
        points = table_of(*(("a", day, name, 9, 1) for day, name in enumerate(names)))
        return read(long_table(points, tmp_path), zero_point=27.5, **keys).notes

    return notes


@pytest.mark.parametrize(
    ("names", "keys", "expected"),
    [
        (COMBINED, {}, "-rgr--"),
        (COMBINED, {"every_band": True}, "VrgrRu"),
        (COMBINED, {"bands": ["bessellv", "bessellr"]}, "v---r-"),
        (COMBINED, {"band_names": {"r": "CSP-r/c"}}, "--gr--"),
        (COMBINED, {"band_names": {"r": ["CFA3S-R", "CSP-r"], "g": "CFA3K-V/r"}}, "g--rr-"),
        ("V/r r/s CSP-V0/g g/h", {}, "-r-g"),
        ("ZTF/g Palomar/ZTF.r", {}, "gr"),
        ("PAN-STARRS/g sdssr", {}, "gr"),
        ("g' DES-r PS1-r", {}, "grr"),
        ("g ztfg DES-g r", {}, "gg-r"),
        ("g R G clear", {}, "g---"),
        ("g Y", {"bands": ["lsstg", "lssty"]}, "gy"),
        ("LSST-g LSST-Y", {"bands": ["lsstg", "lssty"]}, "gy"),
        ("y", {"bands": {"Y": "lssty"}}, "Y"),
        ("y Y", {"bands": ["lssty"]}, "y-"),
        ("Y", {"bands": {"y": "lssty", "Y": "cspys"}}, "Y"),
        ("HST-F160W/g Swift-UVW1/r DES-r", {}, "--r"),
        ("HST-F160W/g HST-F125W/h", {"bands": {"J": "f125w"}}, "-J"),
        ("HST-F160W/g HST-F125W/J DES-g", {"every_band": True}, "-Jg"),
        ("1 2 3", {"column": "fid"}, "gr-"),
        ("1 2 3", {"column": "fid", "bands": {"1": "ztfg"}}, "1--"),
        ("1 2 3", {"band_names": {"g": 3, "r": [1, 2]}}, "rrg"),
        ("sdssg desg", {"band_names": {"g": "desg"}}, "-g"),
        ("a b c g r", {"band_names": {"r": "s", "g": "b"}}, "-g---"),
    ],
)
def test_a_filter_is_matched_by_its_name_and_not_by_an_alias(names, keys, expected):
    assert letters(names, **keys) == expected


def test_only_the_points_of_the_true_bands_are_served(tmp_path):
    points = table_of(*(("a", day, name, day + 1, 1) for day, name in enumerate(COMBINED.split())))
    assert points_of(read(long_table(points, tmp_path))) == {"a": [(1, "r", 2), (2, "g", 3), (3, "r", 4)]}


def test_the_mapping_is_reported_unless_it_is_plain(notes):
    (note,) = notes(COMBINED.split())
    assert "g is CSP-g/b; r is CFA3K-r/s, CSP-r/c. Left out: CFA3K-V/r, CFA3S-R/x, CSP-u/g" in note
    assert "g is g; r is r. Left out: an empty name, DES-g, R" in notes(["g", "r", "R", "DES-g", ""])[0]
    assert notes("griz") == ()


def test_a_stated_name_that_no_file_has_is_reported(notes):
    assert "band_names has CSP-x, but no such filter" in notes("gr", band_names={"r": ["r", "CSP-x"]})[0]
    assert notes("gr", band_names={"r": "r"}) == ()


def test_bare_letters_that_may_be_aliases_draw_a_warning(tmp_path):
    points = table_of(("a", 1, "g", 9, 1), ("a", 2, "r", 9, 1))
    assert read(snana_text(points, tmp_path, "FILTERS: ugriBnmo")).notes == ()
    files = snana_text(points, tmp_path, "FILTERS: abcdefghijklmnopqrs")
    assert "its g, r may be other bands than they seem" in read(files).notes[0]
    assert read(files, band_names={"g": "g", "r": "r"}).notes == ()


def test_stated_names_leave_a_simulations_plain_ones_alone(tmp_path):
    file = long_table(table_of(("a", 1, "g", 9, 1), ("a", 2, "r", 8, 1)), tmp_path)
    observed = read(file, Request(simulated=True), file="data", zero_point=27.5, band_names={"r": "CSP-r"})
    assert (points_of(observed), observed.notes) == ({"a": [(1, "g", 9), (2, "r", 8)]}, ())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"band_names": {"g": "x", "r": ["x"]}}, "'x' to two bands"),
        ({"band_names": {"green": "x"}}, "one letter"),
        ({"band_names": {"i": "x"}}, "has the band i, but lightcurves.bands has only g, r"),
        ({"band_names": {"g": "x"}, "cadence": 3, "depth": 20}, r"\(band_names\) go with file"),
    ],
)
def test_stated_names_that_cannot_hold_are_refused(keys, message):
    with pytest.raises((ValidationError, InputError), match=message):
        letters("g r", **keys)


@pytest.mark.slow
def test_the_des_nearby_sample_gives_its_true_r_band(public_data):
    from astropy.table import Table

    points = Table.read(public_data / "snana/DES-SN5YR_LOWZ_PHOT.FITS.gz")
    names = [name.strip() for name in points["BAND"]]
    observed = read(public_data / "snana/DES-SN5YR_LOWZ_HEAD.FITS.gz")
    for band in "gr":
        true = points["FLUXCAL"][[f"-{band}/" in name for name in names]]
        assert sorted(observed.curves.flux[observed.curves.band == ord(band)]) == sorted(true)
    assert (len(observed.ids), len(observed.curves.flux)) == (342, 8595)
    assert not any("zero point" in note for note in observed.notes)
