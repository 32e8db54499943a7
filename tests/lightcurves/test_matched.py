"""Finding, checking and trimming the light curves of a table's rows."""

import numpy as np
import pandas as pd
import pytest

from tauprobe import InputError
from tauprobe.lightcurves import matched
from tauprobe.lightcurves.dataset_reader import Request
from tauprobe.lightcurves.matched import MatchedCurves, Rows
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.tables import read_table


@pytest.fixture
def match(tmp_path):
    def match(catalogue, *files, windowed=False, **keys):
        for number, columns in enumerate(files):
            defaults = {"MJD": 6e4, "BAND": "g", "FLUXCAL": 1000.0, "FLUXCALERR": 1.0}
            pd.DataFrame(defaults | columns).to_csv(tmp_path / f"part{number}.csv", index=False)
        paths, magnitude = [tmp_path / "part*.csv"], np.array(catalogue["mB"]) if "mB" in catalogue else None
        request, section = Request(every_band="bands" not in keys), LightcurvesSection(**keys)
        return MatchedCurves(Rows(read_table(catalogue)), paths, section, request, magnitude, windowed)

    return match


def fluxes(curves, rows):
    found = {}
    for places, photometry in curves.batches(np.arange(rows)):
        found |= {int(row): photometry.flux[photometry.owner == k].tolist() for k, row in enumerate(places)}
    return [found[row] for row in range(rows)]


def test_long_identifiers_are_matched_exactly(match):
    ids = np.array([3229390645815015016, 3229390645815015015])
    assert fluxes(match({"CID": ids}, {"SNID": ids[::-1], "FLUXCAL": [1, 2]}), 2) == [[2], [1]]


def test_repeated_identifiers_are_told_apart_by_redshift(match, monkeypatch):
    monkeypatch.setattr(matched, "_POINTS_AT_ONCE", 3)
    one = {"SNID": [7, 7, 8], "REDSHIFT_HELIO": [0.300004, 0.05, 0.4], "FLUXCAL": [1, 2, 3]}
    other = {"SNID": [7, 9], "REDSHIFT_HELIO": [0.0502, 0.4], "FLUXCAL": [4, 5]}
    catalogue = {"CID": [7, 8, 7, 7], "zHEL": [0.0502, 0.401, 0.3, 0.05]}
    assert fluxes(match(catalogue, one, other), 4) == [[4], [3], [1], [2]]


@pytest.mark.parametrize(
    ("catalogue", "files", "message"),
    [
        ({"CID": [7, 8]}, [{"SNID": [7]}], r"row 2: CID = '8' has no light curve .*1 of 2 rows"),
        ({"CID": [8]}, [{"SNID": [7]}], "CID = '8' has no light curve"),
        ({"CID": [7], "zHD": [0.3]}, [{"SNID": [7], "z": [0.5]}], "There is only '7' at z = 0.50000 in"),
        ({"CID": [7]}, [{"SNID": [7], "z": [0.3]}, {"SNID": [7], "z": [0.5]}], "ambiguous.*part0.*part1"),
        ({"CID": [7], "zHD": [0.3]}, [{"SNID": [7], "z": [0.3]}, {"SNID": [7]}], "ambiguous"),
        ({"CID": [7], "zHD": [0.3]}, [{"SNID": [7, 7], "z": [0.301, 0.302]}], "ambiguous"),
        ({"CID": [7, 7], "zHD": [0.3, 0.5]}, [{"SNID": [7]}], "ambiguous.*also matches '7' at z = 0.3"),
        ({"CID": [7, 7], "zHD": [0.3, 0.301]}, [{"SNID": [7], "z": [0.3]}], "also matches"),
        ({"CID": [7]}, [], "no file of light curves matches"),
    ],
)
def test_a_row_without_exactly_one_light_curve_is_refused(match, catalogue, files, message):
    with pytest.raises(InputError, match=message):
        match(catalogue, *files)


def test_fluxes_that_contradict_the_fits_are_refused_file_by_file(match):
    catalogue, right, in_njy = (
        {"CID": [1, 2], "mB": [20.3, 20]},
        {"SNID": [1]},
        {"SNID": [2], "FLUXCAL": 36307.8},
    )
    with pytest.raises(InputError, match=r"part1\.csv peak 3\.9 mag brighter.*near 31\.4"):
        match(catalogue, right, in_njy)
    assert "probably wrong" in match(catalogue, right, in_njy, zero_point=27.5).notes[-1]
    assert len(match(catalogue, right, in_njy | {"ZP_FLUXCAL": 31.4}).notes) == 1


def test_points_are_trimmed_by_window_band_and_signal(match):
    points = {
        "SNID": 1,
        "MJD": 6e4 + np.array([-16, -15, 0, 1, 15, 16]),
        "BAND": [*"ggzgrg"],
        "PEAKMJD": 60_016,
    }
    points["FLUXCAL"] = [10, 20, 30, 4, 50, 60]
    keys = {"windowed": True, "window": (-15, 15)}
    fitted = {"CID": [1], "PKMJD": [6e4]}
    assert fluxes(match(fitted, points, **keys), 1) == [[20, 30, 4, 50]]
    assert fluxes(match(fitted, points, **keys, bands=["g", "r"], min_snr=5), 1) == [[20, 50]]
    assert fluxes(match({"CID": [1]}, points, **keys), 1) == [[4, 50, 60]]
    with pytest.raises(InputError, match="no time of peak"):
        match({"CID": [1], "SIM_PKMJD": [6e4]}, {"SNID": [1]}, **keys)
    with pytest.raises(InputError, match="nowhere near"):
        match({"CID": [1], "PKMJD": [5.0]}, points, **keys)


def test_a_summary_depends_on_its_own_light_curve_alone(match):
    rng = np.random.default_rng(0)
    points = {"SNID": rng.integers(0, 9, 40), "MJD": rng.uniform(0, 50, 40), "BAND": rng.choice([*"gr"], 40)}
    points["FLUXCAL"] = np.where(points["SNID"] == 3, -1, rng.uniform(-2, 20, 40))
    curves = match({"CID": np.arange(9)[::-1]}, points, min_snr=1)
    together = curves.summaries(np.arange(9))
    assert np.array_equal(together, [curves.summaries(np.array([row]))[0] for row in range(9)])
    assert np.isfinite(together).all()
    assert [not row.any() for row in together] == [
        not np.any(points["FLUXCAL"][points["SNID"] == 8 - row] >= 1) for row in range(9)
    ]


def test_a_photometric_redshift_need_not_be_that_of_its_light_curve(tmp_path):
    def matched_fluxes(photometric, **catalogue):
        rows, section = Rows(read_table(catalogue), photometric=np.array(photometric)), LightcurvesSection()
        curves = MatchedCurves(
            rows, [tmp_path / "curves.csv"], section, Request(every_band=True), None, False
        )
        return fluxes(curves, len(photometric))

    curves = {
        "SNID": [7, 7, 8, 9, 9],
        "REDSHIFT_HELIO": [0.5, 0.05, 0.9, 0.4, 0.45],
        "FLUXCAL": [1, 2, 3, 4, 5],
    }
    pd.DataFrame(curves | {"MJD": 6e4, "BAND": "g", "FLUXCALERR": 1.0}).to_csv(
        tmp_path / "curves.csv", index=False
    )
    catalogue = {"CID": [7, 7, 8, 9], "zHEL": [0.56, 0.05, 0.3, 0.41], "zPRIOR": [-9, -9, -9, 0.45]}
    assert matched_fluxes([True, False, True, True], **catalogue) == [[1], [2], [3], [5]]
    with pytest.raises(InputError, match="has no light curve"):
        matched_fluxes([False], CID=[8], zHEL=[0.3])
    with pytest.raises(InputError, match="is ambiguous"):
        matched_fluxes([True], CID=[9], zHEL=[0.41])
