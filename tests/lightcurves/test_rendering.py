from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sncosmo
from pydantic import ValidationError
from scipy import stats

from tauprobe import DataError, StudyError
from tauprobe.arrays import take
from tauprobe.lightcurves import library, rendering
from tauprobe.lightcurves.dataset_reader import Request
from tauprobe.lightcurves.keyed import Dice
from tauprobe.lightcurves.matched import MatchedCurves, Rows
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.lightcurves.visits import Cadence, Visits, VisitTable
from tauprobe.tables import read_table

DICE = Dice.of([np.arange(4000.0)], seed=0)
REGULAR = {"cadence": 3, "depth": 20.5}


@pytest.fixture(scope="module")
def renderer(files):
    def make(populations=("Ia", "cc"), **keys):
        return rendering.Renderer(LightcurvesSection(**{**files, **REGULAR, **keys}), populations, Path)

    with pytest.MonkeyPatch.context() as patch:
        # Reading SALT3 takes most of a second.
        patch.setattr(rendering, "load_salt", cache(library.load_salt))
        yield make


def draws(count, **columns):
    rng = np.random.default_rng(1)
    made = {"z": rng.uniform(0.05, 0.06, count), "m": rng.normal(18.5, 0.3, count)}
    made |= {"x1": rng.normal(0, 1, count), "c": rng.normal(0, 0.1, count), "true_type": np.arange(count) % 2}
    return made | {name: np.resize(value, count) for name, value in columns.items()}


def same(first, second):
    return all(np.array_equal(a, b) for a, b in zip(vars(first).values(), vars(second).values(), strict=True))


def test_a_light_curve_is_a_function_of_its_draw(renderer):
    keys, objects = {"clear_fraction": 0.7, "depth_scatter": 0.3, "min_snr": 5}, draws(300)
    whole, rows = renderer(**keys).render(objects), np.random.default_rng(0).permutation(300)[:77]
    other = renderer(**keys)
    assert same(other.render(take(objects, rows[:1])), whole.take(rows[:1]))
    assert same(other.render(take(objects, rows) | {"unused": np.ones(77)}), whole.take(rows))
    assert not same(renderer(**keys, seed=1).render(objects), whole)
    assert len(other.render(take(objects, slice(0)))) == 0


def test_noise_about_sncosmos_flux_has_the_stated_errors(renderer, files):
    objects = draws(150, true_type=0)
    curves = renderer(depth={"g": 21, "r": 20}, error_floor=0.03).render(objects)
    model, pulls = sncosmo.Model(library.load_salt(files["salt"], Path).source), []
    bands = {ord(letter): library.load_bandpass(file, Path) for letter, file in files["bands"].items()}
    for row in range(150):
        one = curves.take(np.array([row]))
        model.set(t0=60_000, x0=10 ** (-0.4 * (objects["m"][row] - 10.635 + 0.27)))
        model.set(**{name: objects[name][row] for name in ("z", "x1", "c")})
        true = model.bandflux([bands[code] for code in one.band], one.mjd, zp=27.5, zpsys="ab")
        sky = 10 ** (0.4 * (27.5 - np.where(one.band == ord("g"), 21, 20))) / 5
        assert one.error == pytest.approx(np.hypot(sky, 0.03 * true), rel=1e-3)
        pulls.append(((one.flux - true) / one.error)[:46])
    pulls = np.array(pulls)
    assert stats.kstest(pulls.ravel(), "norm").pvalue > 1e-3
    for first, second in (pulls[:, 1:], pulls[:, :-1]), (pulls[1:], pulls[:-1]):
        assert abs(np.mean(first * second)) < 4 / np.sqrt(first.size)


def test_real_light_curves_are_matched_from_their_published_fits(public_data):
    """Foundation's, with the fits, the SALT model and the filters of the DES-Dovekie release."""
    fits = read_table(public_data / "des/DES-Dovekie_Metadata.csv")
    fits = fits.take(fits.numbers("IDSURVEY") == 150)
    bands = {band: f"{public_data}/filters/ps1_{band}.txt" for band in "griz"}
    section = LightcurvesSection(**REGULAR, bands=bands, salt=f"{public_data}/des/SALT3.DOVEKIE")
    head = public_data / "snana/DES-SN5YR_Foundation_HEAD.FITS.gz"
    ((rows, real),) = MatchedCurves(Rows(fits), [head], section, Request(), None, False).batches(
        np.arange(117)
    )
    fits, owner = fits.take(rows), real.owner
    objects = {
        own: fits.numbers(name) for own, name in {"z": "zHEL", "m": "mB", "x1": "x1", "c": "c"}.items()
    }
    days, band = (
        real.mjd - fits.numbers("PKMJD")[owner],
        np.array([b"griz".index(code) for code in real.band]),
    )
    visits = Visits(owner, owner, real.mjd, days, band, np.zeros(len(owner)), fits.numbers("MWEBV")[owner])
    flux = rendering.Renderer(section, ["Ia"], Path).true_flux(objects | {"true_type": np.zeros(117)}, visits)
    bright = (days > -10) & (days < 30) & (flux > 5 * real.error)
    excess = {
        letter: 2.5 * np.log10(np.median((flux / real.flux)[bright & (band == k)]))
        for k, letter in enumerate(bands)
    }
    print(excess, np.bincount(band[bright]))
    assert excess == pytest.approx(dict.fromkeys(bands, 0), abs=0.03)


def test_objects_take_their_dust_from_the_study_or_from_their_field(renderer):
    quiet, objects = {"depth": 39, "error_floor": 0}, draws(200, true_type=0)
    clear, dusty = (renderer(**quiet, mwebv=mwebv).render(objects) for mwebv in (0, [0, 0.1]))
    near_peak = (np.abs(clear.mjd - 60_000) < 1.5) & (clear.band == ord("g"))
    dimming = 2.5 * np.log10(clear.flux[near_peak] / dusty.flux[near_peak])
    # Schlafly and Finkbeiner (2011) give 3.2 to 3.3 for g, in units that are 1.14 of E(B−V).
    assert dimming[dimming > 0] == pytest.approx(0.37, abs=0.015)
    assert stats.binomtest(int(np.sum(dimming > 0)), len(dimming)).pvalue > 1e-3
    table = {"mjd": [0, 50, 0, 50], "band": [*"ggrr"], "depth": [21] * 4, "field": [1, 1, 2, 2]}
    visits = VisitTable(LightcurvesSection(visits="any"), read_table(table | {"MWEBV": [0.1, 0.1, 0, 0]}))
    assert np.array_equal(visits.visits(DICE).mwebv, 0.1 * (visits.visits(DICE).band == 0))


def test_min_snr_keeps_the_detections_of_the_same_light_curves(renderer):
    forced, alerts = (renderer(min_snr=snr).render(draws(50, m=20.0)) for snr in (None, 5))
    assert same(alerts, forced.where(forced.flux / forced.error >= 5))
    assert 0 < len(alerts.mjd) < len(forced.mjd) / 2


def test_each_population_takes_its_own_templates_in_equal_shares(renderer, files):
    one = files["templates"][0].replace("*", "000")
    quiet = {"depth": 39, "error_floor": 0, "cadence": 0.1, "window": (30, 30.1)}
    made = renderer(("Ia", "a", "b"), templates={"a": [one], "b": files["templates"]}, **quiet)
    curves = made.render(draws(1200, z=0.05, m=18.0, true_type=[1, 2]))
    late = curves.flux[curves.band == ord("g")]
    assert np.ptp(late[::2]) < 0.02 * late[0]
    assert stats.binomtest(np.isclose(late[1::2], late[0], rtol=0.02).sum(), 600).pvalue > 1e-3


def test_a_cadence_loses_whole_nights_and_puts_the_peak_anywhere():
    section = LightcurvesSection(**REGULAR, clear_fraction=0.6, depth_scatter=0.4, window=(-10, 30))
    visits = Cadence(section, 3).visits(DICE)
    g, r = visits.band == 0, visits.band == 1
    assert np.array_equal(visits.depth[g], visits.depth[r])
    assert g.sum() / 4000 == pytest.approx(0.6 * 40 / 3, abs=0.12)
    assert stats.kstest(visits.days[g], "uniform", (-10, 40)).pvalue > 1e-3
    assert stats.kstest(visits.depth[g], "norm", (20.5, 0.4)).pvalue > 1e-3


def test_a_table_gives_each_object_the_visits_of_one_field():
    mjd = np.concatenate([np.arange(59_000, 59_101.0), np.arange(59_000, 59_301.0, 2), [59_050]])
    field = np.repeat([7, 8, 7], [101, 151, 1])
    table = {"observationStartMJD": mjd, "filter": [*"g" * 101, *"r" * 151, "y"], "fieldId": field}
    table = read_table(table | {"fiveSigmaDepth": field + 15.0})
    section = LightcurvesSection(visits="any", window=(-5, 10))
    schedule = VisitTable(section, table)
    visits = schedule.visits(DICE)
    for owner in range(200):
        own = visits.owner == owner
        peak, (band,) = (visits.mjd - visits.days)[own][0], set(visits.band[own])
        wanted = mjd[:-1][field[:-1] == 7 + band]
        assert visits.mjd[own].tolist() == wanted[(wanted >= peak - 5) & (wanted < peak + 10)].tolist()
        assert set(visits.depth[own]) == {22 + band}
    assert stats.binomtest(len(set(visits.owner[visits.band == 0])), 4000, 0.25).pvalue > 1e-3
    assert np.bincount(visits.owner).max() <= schedule.most_visits <= 16
    assert np.array_equal(VisitTable(section, table.take(slice(None, None, -1))).visits(DICE).mjd, visits.mjd)


def test_julian_dates_of_visits_are_converted_as_those_of_real_light_curves_are():
    table = read_table({"jd": 2_459_000.5 + np.arange(100), "band": ["g", "r"] * 50, "depth": [21.0] * 100})
    visits = VisitTable(LightcurvesSection(visits="any"), table).visits(DICE)
    assert (visits.mjd.min(), visits.mjd.max()) == (59_000, 59_099)


def test_a_band_with_no_visit_is_refused():
    table = read_table({"mjd": np.arange(100.0), "band": ["g", "R"] * 50, "depth": [21.0] * 100})
    with pytest.raises(DataError, match=r"no row in the band r; its column 'band' holds R, g"):
        VisitTable(LightcurvesSection(visits="any", bands=["lsstg", "lsstr"]), table)


def test_visits_that_are_left_out_are_reported(renderer, tmp_path, files):
    file = tmp_path / "visits.csv"
    file.write_text("mjd,band,depth\n59000,g,22\n#59001,g,22\n59002,r,22\n")
    (note,) = rendering.Renderer(LightcurvesSection(**files, visits=str(file)), ["Ia", "cc"], Path).notes
    assert "line 3 starts with #" in note
    assert renderer().notes == ()


def test_a_table_of_visits_is_rendered(renderer, tmp_path, files):
    file = tmp_path / "visits.csv"
    file.write_text("mjd,band,depth\n" + "".join(f"{59_000 + k},ztf{'gr'[k % 2]},22\n" for k in range(400)))
    section = LightcurvesSection(**files, visits=str(file), error_floor=0)
    curves = rendering.Renderer(section, ["Ia", "cc"], Path).render(draws(20))
    assert curves.error == pytest.approx(10 ** (0.4 * 5.5) / 5)
    assert np.array_equal(curves.band == ord("g"), curves.mjd % 2 == 0)
    file.write_text("mjd,band,depth\n59000,g,0.3\n59001,r,22\n")
    with pytest.raises(DataError, match=r"line 2: a depth of 0\.3"):
        rendering.Renderer(section, ["Ia", "cc"], Path)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"m": 0.1}, "apparent magnitudes"), ({"z": 9.0}, "z = 9"), ({"true_type": 2}, "0 to 1")],
)
def test_impossible_objects_are_refused(renderer, columns, message):
    with pytest.raises(StudyError, match=message):
        renderer().render(draws(3, **columns))


def test_templates_must_match_the_populations(renderer):
    with pytest.raises(StudyError, match="none for the population 'cc'"):
        renderer(templates={})
    with pytest.raises(StudyError, match="names 'II'"):
        renderer(templates={"II": ["x"]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cadence": 3}, "give cadence"),
        ({"visits": "v.csv", "depth": 20}, "depth goes with a regular cadence"),
        ({"cadence": 3, "depth": {"g": 20}}, "needs g, r"),
        ({**REGULAR, "bands": ["ztfg", "lsstg"]}, "same letter"),
        ({**REGULAR, "bands": {"green": "ztfg"}}, "one letter"),
        ({**REGULAR, "window": [5, 5]}, "window must be"),
        ({**REGULAR, "zero_point": 25}, "go with file"),
    ],
)
def test_inconsistent_keys_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        LightcurvesSection(**keys)
