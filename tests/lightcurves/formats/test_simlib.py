import numpy as np
import pytest
from astropy.io import fits

from tauprobe import DataError
from tauprobe.lightcurves.formats.simlib import read_simlib
from tauprobe.lightcurves.keyed import Dice
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.lightcurves.visits import read_visits

VISIT = "S: 61000.0 7*2 g 2.0 6.0 40.0 2.0 0 0 30.0 0.01 99"
AREA = 4 * np.pi * 2.0**2
VARIANCE = 40.0**2 + (6.0 / 2.0) ** 2
"""Of one pixel, in ADU²."""


@pytest.fixture
def simlib(tmp_path):
    def simlib(*lines, header="", keys="MWEBV: 0.02", end="END_LIBID: 1\nEND_OF_SIMLIB:\n"):
        opening = "DOCUMENTATION:\n S: no visit\nDOCUMENTATION_END:\n"
        opening += f"SURVEY: TOY  FILTERS: rg\n{header}\nBEGIN LIBGEN\n"
        (file := tmp_path / "cadence.txt").write_text(
            f"{opening}LIBID: 1\n{keys}\n" + "\n".join([*lines, end])
        )
        return file

    return simlib


def signal_to_noise(file, background):
    """Of a source at the depth that is read, by the CCD equation with this variance of the background."""
    counts = 10 ** (0.4 * (30.0 - read_simlib(file, True).numbers("depth").item()))
    return counts / np.sqrt(counts / 2.0 + background)


@pytest.mark.parametrize(
    ("header", "visit"),
    [
        ("", VISIT),
        ("", VISIT.removesuffix(" 99") + " # no magnitude"),
        ("PIXSIZE: 0.25 PSF_UNIT: ARCSEC_FWHM", VISIT.replace("2.0 0 0", "1.17741 0 0")),
        ("PIXSIZE: 0.25 SKYSIG_UNIT: ADU_PER_SQARCSEC", VISIT.replace("40.0", "160.0")),
        ("PSF_UNIT: NEA_PIXEL", VISIT.replace("2.0 0 0", f"{AREA}")),
        ("PIXSIZE: 0.25 PSF_UNIT: NEA_ARCSECSQ", VISIT.replace("2.0 0 0", f"{AREA / 16}")),
    ],
)
def test_a_source_at_the_depth_is_seen_at_five_sigma_in_any_units(simlib, header, visit):
    assert signal_to_noise(simlib(visit, header=header), AREA * VARIANCE) == pytest.approx(5, 1e-5)


def test_the_wings_of_the_psf_and_a_template_add_noise(simlib):
    squared = np.add.outer(*[np.arange(-60.0, 61) ** 2] * 2)
    psf = np.exp(-squared / (2 * 2.0**2)) + 0.1 * np.exp(-squared / (2 * 5.0**2))
    winged = simlib(VISIT.replace("2.0 0 0", "2.0 5.0 0.1"))
    assert signal_to_noise(winged, psf.sum() ** 2 / (psf**2).sum() * VARIANCE) == pytest.approx(5)
    # The template's counts are ten times the visit's.
    subtracted = simlib("TEMPLATE_ZPT: 29 32.5", "TEMPLATE_SKYSIG: 1 200", VISIT)
    assert signal_to_noise(subtracted, AREA * (VARIANCE + 20.0**2)) == pytest.approx(5)


def test_each_libid_is_a_field_with_its_own_dust(simlib):
    def season(band):
        return [VISIT.replace("61000.0", str(61_000 + day)).replace(" g ", f" {band} ") for day in (0, 9, 18)]

    file = simlib(
        *season("g"), "END_LIBID: 1", "LIBID: 1", "RA: 1.0 MWEBV: 0.1", *season("Y"), "FIELD: B", *season("i")
    )
    schedule = read_visits(LightcurvesSection(visits="any", bands=["lsstg", "lssty"]), file)
    visits = schedule.visits(Dice.of([np.arange(50.0)], seed=0))
    assert set(zip(visits.band.tolist(), visits.mwebv.tolist(), strict=True)) == {(0, 0.02), (1, 0.1)}
    assert len(set(zip(visits.owner, visits.band, strict=True))) == 50
    assert ["y is Y" in note for note in schedule.notes] == [True]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"header": "FLUXERR_COR: rg 0.1 1.2 1.3"}, "corrections to the errors"),
        ({"keys": "MWEBV: 0.02 REDSHIFT: 0.1"}, "redshifts"),
        ({"keys": "MWEBV: 0.02 NOBS: 2"}, "number of S: lines is not NOBS"),
        ({"keys": "MWEBV: 0.0"}, "no MWEBV above 0"),
    ],
)
def test_what_is_not_followed_draws_a_warning(simlib, parts, message):
    assert [message in note for note in read_simlib(simlib(VISIT, **parts), True).notes] == [True]
    assert read_simlib(simlib(VISIT, keys="MWEBV: 0.02 NOBS: 1"), True).notes == ()
    assert read_simlib(simlib(VISIT, keys="MWEBV: 0.0"), False).notes == ()


@pytest.mark.parametrize(
    ("lines", "parts", "message"),
    [
        ([], {}, "no S: line"),
        ([VISIT.replace("2.0 0 0", "50")], {}, "line 9: the visit has 10 values.*PSF_UNIT"),
        ([VISIT, VISIT.replace("30.0", "-9")], {}, "line 10: ZPT is '-9'"),
        ([VISIT.replace("40.0", "dark")], {}, "line 9: SKYSIG is 'dark'"),
        ([VISIT], {"header": "PSF_UNIT: FWHM"}, "must be one of PIXEL_SIGMA"),
        ([VISIT], {"header": "PSF_UNIT: ARCSEC_FWHM"}, "no number for PIXSIZE"),
        (["TEMPLATE_ZPT: 30", VISIT], {}, "a number for each band"),
        ([VISIT], {"keys": "NOBS: 9", "end": ""}, "after 1 of its 9 visits.*truncated"),
        ([VISIT, "END_LIBID: 1", VISIT], {}, "line 11: this visit is in no LIBID"),
    ],
)
def test_a_simlib_that_could_be_misread_is_refused(simlib, lines, parts, message):
    with pytest.raises(DataError, match=message):
        read_simlib(simlib(*lines, **parts), True)


@pytest.mark.slow
def test_the_depths_are_those_of_snanas_own_simulation(simlib, public_data):
    """The observing conditions of simulated points near 5σ, as a SIMLIB, against the errors that SNANA gave them."""
    excess = {}
    for survey in "PS1", "DES", "FOUND":
        points = fits.getdata(public_data / f"mocks/pantheon/{survey}_0001_PHOT.FITS.gz", 1)
        points = points[points["MJD"] > 0]
        points = points[np.abs(10 ** (0.4 * (27.5 - points["SIM_MAGOBS"])) / points["FLUXCALERR"] - 5) < 1]
        names = [
            "MJD",
            "CCDNUM",
            "BAND",
            "GAIN",
            "RDNOISE",
            "SKY_SIG",
            "PSF_SIG1",
            "PSF_SIG2",
            "PSF_RATIO",
            "ZEROPT",
        ]
        file = simlib(*(f"S: {' '.join(str(point[name]) for name in names)} 0" for point in points))
        theirs = 27.5 - 2.5 * np.log10(5 * points["FLUXCALERR"])
        excess[survey] = float(np.median(read_simlib(file, True).numbers("depth") - theirs))
    print(excess)
    assert abs(excess["PS1"]) < 0.03 < min(excess["DES"], excess["FOUND"])
