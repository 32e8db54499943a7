"""SNANA's text light curves, the files that list a release, and its .IGNORE file."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

from support.photometry import NANOJANSKY, head_and_phot, long_table, points_of, read, snana_text, table_of
from tauprobe import InputError
from tauprobe.lightcurves.dataset_reader import PEAK, Request
from tauprobe.lightcurves.matched import MatchedCurves, Rows
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.tables import read_table

TEXT = """DOCUMENTATION:
  NOTE: an example has SNID: other
DOCUMENTATION_END:
SURVEY: TOY   SNID: 007   # two keys on a line
FILTERS: gr
SEARCH_PEAKMJD: 60003
REDSHIFT_HELIO: 0.031 +- 9e-05 (Helio)
HOSTGAL_LOGMASS: 10.5 +- 0.1
NOBS: 2
VARLIST: MJD FLT FIELD MAG MAGERR FLUXCAL FLUXCALERR
OBS: 60002.0 r NULL 24.2 0.1 2.0e+01 1.0  # a remark
DETECTION: 2 bands at 60002.0

OBS: 60001.0 g NULL 25.0 0.1 1.0e+01 1.0
END_PHOTOMETRY:
NSPECTRA: 1
VARNAMES_SPEC: LAMMIN LAMMAX FLAM FLAMERR
SPEC: 4000 4010 1e-17 1e-18
END:
"""
POINTS = table_of(
    ("a", 60_001.0, "g", 10.0, 1.0),
    ("a", 60_001.0, "r", 20.0, 1.0),
    ("a", 60_001.003, "g", 30.0, 1.0),
    ("b", 60_001.0, "g", 40.0, 1.0),
)
SNANA = pytest.mark.parametrize("write", [head_and_phot, snana_text])


def fluxes(observed):
    return sorted(observed.curves.flux.round(3).tolist())


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_text_file_is_one_object_with_the_columns_of_its_header(tmp_path, encode):
    (file := tmp_path / "toy.dat").write_bytes(encode(TEXT))
    observed = read(file, Request(columns=("HOSTGAL_LOGMASS", "HOSTGAL_LOGMASS_ERR")))
    assert (points_of(observed), observed.notes) == ({"007": [(60_001, "g", 10), (60_002, "r", 20)]}, ())
    columns = {name: values.item() for name, values in observed.columns.items()}
    assert columns == {"HOSTGAL_LOGMASS": 10.5, "HOSTGAL_LOGMASS_ERR": 0.1, PEAK: 60_003}
    assert observed.identities.redshifts[0, 0] == 0.031


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: TEXT.index("OBS: 60001")], "1 OBS: lines, but its NOBS: is 2.*truncated"),
        (TEXT + "SNID: 008\n", "line 20: a second object"),
        (TEXT.replace("VARLIST", "#"), "no VARLIST"),
        (TEXT.replace("SNID: 007", "SNID:"), "no SNID: with a name"),
        (TEXT.replace("1.0e+01", "ten"), "line 14: column 'FLUXCAL' is 'ten'"),
        (TEXT.replace("OBS: 60001", "60001"), "line 14.*does not start with a row key"),
    ],
    ids=["truncated", "joined", "no names", "no object", "no number", "no key"],
)
def test_a_damaged_text_file_is_refused(tmp_path, text, message):
    (file := tmp_path / "toy.dat").write_text(text)
    with pytest.raises(InputError, match=message):
        read(file)


def test_a_wrong_count_of_points_draws_a_warning(tmp_path):
    (file := tmp_path / "toy.dat").write_text(TEXT.replace("OBS: 60001", "OSB: 60001"))
    assert "has 1 OBS: lines, but its NOBS: is 2" in read(file).notes[0]


def test_the_text_files_of_a_folder_are_judged_together(tmp_path):
    """One object may lack the study's bands, be far fainter than its fit, or have its own zero point."""
    rows = [("a", 1, "g", 1000, 1), ("b", 1, "i", 1000, 1), ("c", 1, "r", 10, 1), ("d", 1, "r", 1000, 1)]
    files = snana_text(table_of(*rows), tmp_path)
    snana_text(table_of(("bb", 1, "g", 1000 * NANOJANSKY, 1)), tmp_path, "ZP_FLUXCAL: 31.4")
    (tmp_path / "unneeded.dat").write_text(TEXT.replace("OBS: 60001", "60001"))
    fitted, magnitude = Rows(read_table({"CID": ["a", "b", "bb", "c", "d"]})), np.full(5, 20.0)
    curves = MatchedCurves(fitted, [files], LightcurvesSection(), Request(), magnitude, False)
    ((_, photometry),) = curves.batches(np.arange(5))
    assert photometry.flux == pytest.approx([1000, 1000, 10, 1000])
    assert [note[:9] for note in curves.notes] == ["1 objects"]
    with pytest.raises(InputError, match="assumed zero point"):
        MatchedCurves(fitted, [files], LightcurvesSection(), Request(), magnitude + 3.9, False)
    (tmp_path / "copy.dat").write_text((tmp_path / "toy_d.dat").read_text())
    with pytest.raises(InputError, match=r"ambiguous.*copy\.dat.*toy_d\.dat"):
        MatchedCurves(fitted, [files], LightcurvesSection(), Request(), None, False)


def test_a_release_is_named_by_its_list_its_folder_or_a_pattern(tmp_path):
    snana_text(POINTS, tmp_path)
    with pytest.raises(InputError, match=r"folder with no SNANA \.LIST files"):
        read(tmp_path)
    (listing := tmp_path / "toy.LIST").write_text("toy_b.dat  # not a\n")
    (tmp_path / "toy.README").write_text("A release.\n")
    (tmp_path / "toy_b.dat.gz").write_bytes(gzip.compress((tmp_path / "toy_b.dat").read_bytes()))
    (tmp_path / "toy_b.dat").unlink()
    named = (listing, tmp_path, tmp_path / "*.LIST", tmp_path / "*")
    assert [read(path).ids.tolist() for path in named] == [["b"], ["b"], ["b"], ["a", "b"]]


@SNANA
def test_only_other_forms_than_snanas_draw_the_warning_of_an_assumed_zero_point(tmp_path, write):
    assert read(write(POINTS, tmp_path)).notes == ()
    assert "assumed to be at 27.5" in read(long_table(POINTS, tmp_path)).notes[0]


def test_the_datas_zero_point_is_not_applied_to_a_simulation_that_snana_wrote(tmp_path):
    head, simulated = (
        head_and_phot(POINTS.assign(FLUXCAL=POINTS.FLUXCAL * NANOJANSKY), tmp_path),
        Request(simulated=True),
    )
    assert fluxes(read(head, simulated, zero_point=31.4)) == [10, 20, 30, 40]
    fits.setval(head := head_and_phot(POINTS, tmp_path, "own"), "HIERARCH SNANA_VERSION", value="v11_05")
    assert fluxes(read(head, simulated, zero_point=31.4)) == [10, 20, 30, 40]
    assert "SNANA wrote FLUXCAL at zero point 27.5" in read(head, zero_point=31.4).notes[0]


@SNANA
def test_the_epochs_of_an_ignore_file_are_dropped(tmp_path, write):
    file, ignore = write(POINTS, tmp_path), tmp_path / "survey.IGNORE"
    listed = "May 6: a remark\nIGNORE: a 60001.0009 g  chi2=20\n#IGNORE: b 60001 g\nIGNORE: c 60001 g\n"
    ignore.write_text(listed + "Total number of IGNORE epochs: 2\n")
    observed = read(file)
    assert fluxes(observed) == [20, 30, 40]
    assert [("1 points" in note, "survey.IGNORE" in note) for note in observed.notes] == [(True, True)]
    ignore.write_text("IGNORE: b 60001.0021 g\n")
    observed = read(file)
    assert (fluxes(observed), "1 epochs" in observed.notes[0]) == ([10, 20, 30, 40], True)
    ignore.write_text("\nIGNORE: a g\n")
    with pytest.raises(InputError, match="line 2: IGNORE: must be followed by an identifier, an MJD"):
        read(file)


def test_an_ignore_file_knows_a_filter_by_its_alias(tmp_path):
    head = head_and_phot(POINTS.assign(BAND=["CSP-g/r", "CSP-r/s", "CSP-g/r", "CSP-g/r"]), tmp_path)
    (tmp_path / "survey.IGNORE").write_text("IGNORE: a 60001 r\n")
    assert fluxes(read(head)) == [20, 30, 40]


@pytest.mark.parametrize("line", ["PHOTFLAG_MSKREJ: 24", "PHOTFLAG_BITLIST_REJECT: 3,4"])
def test_an_ignore_files_mask_holds_unless_the_study_has_one(tmp_path, line):
    head = head_and_phot(POINTS.assign(PHOTFLAG=[8, 17, 1, 0]), tmp_path)
    (tmp_path / "survey.IGNORE").write_text(line)
    assert fluxes(read(head)) == [30, 40]
    assert fluxes(read(head, photflag_reject=1)) == [10, 40]
    assert fluxes(read(head, photflag_reject=0)) == [10, 20, 30, 40]


def test_an_ignore_file_holds_only_for_its_own_release(tmp_path):
    one, two, three = (head_and_phot(POINTS, tmp_path, version) for version in ("one", "two", "three"))
    (tmp_path / "one.IGNORE").write_text("IGNORE: a 60001 g\n")
    (tmp_path / "second.IGNORE").write_text("IGNORE: a 60001 r\n")
    (tmp_path / "second.LIST").write_text(two.name)
    (tmp_path / f"{tmp_path.name}.IGNORE").write_text("IGNORE: b 60001 g\n")
    assert [fluxes(read(head)) for head in (one, two, three)] == [[20, 30], [10, 30], [10, 20, 30]]


@pytest.mark.slow
def test_foundations_ignore_file_removes_epochs_from_a_third_of_its_objects(public_data):
    head = public_data / "snana/DES-SN5YR_Foundation_HEAD.FITS.gz"
    observed = read(head, Request(every_band=True))
    lost = fits.getdata(head, 1)["NOBS"] - observed.curves.count
    assert (len(lost), np.count_nonzero(lost), lost.sum()) == (185, 62, 126)
