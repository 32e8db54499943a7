"""A catalogue and a simulation that both bring their light curves, and querying only some of a table's rows."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tauprobe
from support import photometry
from support.real_service import serving
from tauprobe.workflows import table_queries

MU, DAYS = 20.03, np.arange(-12.0, 40, 6)
MODEL = {"kind": "candles", "mu": 20.0, "populations": [{"M": 0.0, "sigma": 0.15}]}


def survey(folder, name, size, mu, seed):
    """Fits, and light curves in two files whose identifiers repeat. A host's light adds to the noise."""
    rng = np.random.default_rng(seed)
    m, host = rng.normal(mu, 0.15, size), rng.uniform(8, 12, size)
    fits = pd.DataFrame(
        {"CID": np.arange(size) // 2, "zHD": np.resize([0.1, 0.2], size), "m": m, "PKMJD": 6e4}
    )
    points = fits.loc[np.repeat(fits.index, len(DAYS))].rename(columns={"CID": "SNID", "zHD": "z"})
    points = points.assign(
        MJD=6e4 + np.tile(DAYS, size), BAND=np.resize([*"gri"], len(points)), HOSTGAL_MAG=host[points.index]
    )
    points["FLUXCALERR"] = 120 + 10 * points.HOSTGAL_MAG
    # A second peak, which only a failure to trim would show.
    shape = np.exp(-(((points.MJD - 6e4) / 15) ** 2)) + 2 * (points.MJD > 60_025)
    points["FLUXCAL"] = rng.normal(10 ** (0.4 * (27.5 - points.m + 0.4)) * shape, points.FLUXCALERR)
    for z, part in points.groupby("z"):
        part.drop(columns=["m", "PKMJD"]).to_parquet(folder / f"{name}-{z}.parquet")
    detected = (points.FLUXCAL >= 5 * points.FLUXCALERR) & (points.MJD < 60_020)
    return fits.assign(SIM_m=m, airmass=rng.uniform(1, 2, size)), detected.groupby(level=0).sum() >= 3, host


@pytest.fixture(scope="module")
def stage():
    with serving(plugin="alert-cut", options={"min_detections": 3, "min_snr": 0}) as url:
        yield {"url": url, "name": "alert-cut"}


@pytest.fixture(scope="module")
def surveys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photometry")
    return folder, survey(folder, "data", 2000, MU, 0), survey(folder, "sim", 12_000, 20.0, 1)


@pytest.fixture
def study(surveys, stage):
    folder, data, simulated = surveys
    return {
        "model": MODEL,
        "classifiers": [stage],
        "data": {"file": data[0], "select": True},
        "simulations": {"file": simulated[0], "density": {"mu": 20.0}, "lightcurves": f"{folder}/sim-*"},
        "lightcurves": {"file": f"{folder}/data-*", "window": [-20, 20], "min_snr": 5, "zero_point": 27.5},
    }


def run(study, cache=None, **integration):
    return tauprobe.run(study | {"integration": integration}, cache)


def test_data_and_simulation_are_trimmed_and_judged_alike(study, surveys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sncosmo", None)
    result, (_, data, simulated) = run(study, method="plain"), surveys
    mu = result.parameters["mu"]
    assert result.data["objects"] == data[1].sum()
    assert result.selection.sbar.value == pytest.approx(simulated[1].mean())
    assert (
        abs(mu.value - MU) < 3.5 * np.hypot(mu.sigma, mu.mc_error) < (MU - result.uncorrected["mu"].value) / 2
    )
    assert (result.warnings, result.integration["mc_error_parts"]["queries"]) == ([], {"mu": 0})


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_every_form_of_the_same_light_curves_gives_the_same_result(surveys, stage, tmp_path_factory, seed):
    rng, (folder, _, (simulated, _, _)) = np.random.default_rng(seed), surveys
    m, count = rng.normal(MU, 0.15, 40), rng.integers(1, 16, 40)
    fits = pd.DataFrame({"CID": 169813006680588319 + rng.permutation(40), "m": m})
    owner = rng.permutation(np.repeat(np.arange(40), count))
    days, error = rng.uniform(-20, 30, len(owner)).round(4), rng.uniform(100, 300, len(owner))
    points = pd.DataFrame({"SNID": fits.CID.to_numpy()[owner], "MJD": 6e4 + days})
    flux = rng.normal(10 ** (0.4 * (27.9 - m[owner])) * np.exp(-((days / 15) ** 2)), error)
    points = points.assign(BAND=rng.choice([*"gri"], len(owner)), FLUXCAL=flux, FLUXCALERR=error)
    passing = np.bincount(owner, (flux >= 5 * error) & (points.BAND != "i")) >= 3
    assert 3 < passing.sum() < 37

    results, curves = [], []
    for write in photometry.WRITERS:
        file = write(points, tmp_path_factory.mktemp("form"))
        curves.append(photometry.points_of(photometry.read(file)))
        study = {
            "model": MODEL,
            "classifiers": [stage],
            "data": {"file": fits, "select": True},
            "simulations": {
                "file": simulated[:600],
                "density": {"mu": 20.0},
                "lightcurves": f"{folder}/sim-*",
            },
            "lightcurves": {"file": file, "bands": ["g", "r"], "min_snr": 5},
        }
        results.append(run(study, method="plain"))
    assert results[0].data["objects"] == passing.sum()
    assert results[0].uncorrected["mu"].value == pytest.approx(m[passing].mean(), abs=1e-5)
    assert curves == [curves[0]] * len(curves)
    assert [(each.parameters, each.uncorrected) for each in results] == [
        (results[0].parameters, results[0].uncorrected)
    ] * len(results)


def test_auto_nears_the_error_of_every_row_and_replays_with_no_photometry(study, surveys, tmp_path):
    whole = run(study, method="plain").parameters["mu"]
    study["simulations"]["lightcurves"] = f"{shutil.copytree(surveys[0], tmp_path / 'copy')}/sim-*"
    forecast = tauprobe.forecast(study, cache := tmp_path / "cache.sqlite")
    result = run(study, cache)
    mu, parts, counts = (
        result.parameters["mu"],
        result.integration["mc_error_parts"],
        result.integration["simulations"],
    )
    assert result.queries["requested"] - 2000 == counts["rows_queried"] < counts["rows_to_query"] / 2
    assert np.hypot(parts["table"]["mu"], parts["queries"]["mu"]) == pytest.approx(mu.mc_error)
    assert parts["table"]["mu"] == pytest.approx(whole.mc_error, rel=0.1)
    assert mu.mc_error < 1.1 * parts["table"]["mu"]
    assert 0 < abs(mu.value - whole.value) < 4 * parts["queries"]["mu"]

    assert result.queries["cached"] >= forecast.queries["requested"] == 2000 + 1200
    assert forecast.methods["plain"]["queries"] == forecast.methods["plain"]["queries_low"] == 12_000
    assert (
        forecast.methods["auto"]["queries_low"]
        <= counts["rows_queried"]
        < forecast.methods["auto"]["queries_high"]
    )
    assert 0.7 < forecast.methods["auto"]["queries"] / counts["rows_queried"] < 1.5

    result.write(tmp_path / "out")
    shutil.rmtree(tmp_path / "copy")
    replayed = tauprobe.replay(tmp_path / "out")
    assert (replayed.parameters, replayed.integration["mc_error_parts"]) == (result.parameters, parts)


@pytest.mark.slow
def test_a_target_is_met_or_the_scarce_resource_is_named(study, monkeypatch):
    monkeypatch.setattr(table_queries, "_FIRST_ROUND", (128, 128))
    least = run(study, method="plain").parameters["mu"].mc_error
    loose, tight = (run(study, target={"mu": factor * least}) for factor in (1.5, 1.04))
    assert (loose.integration["target_reached"], tight.integration["target_reached"]) == (True, True)
    assert loose.queries["requested"] < tight.queries["requested"] < 14_000

    short = run(study, target={"mu": 1.04 * least}, max_queries=150)
    assert (short.integration["target_reached"], short.queries["requested"]) == (False, 2150)
    assert "Raise integration.max_queries" in short.warnings[0]
    small = run(study, target={"mu": least / 2})
    assert "generate about" in small.warnings[0]
    assert small.integration["queries_needed"] == pytest.approx(3.7 * 12_000, rel=0.25)
    assert small.queries["requested"] < 8000
    assert (
        "no number of queries"
        in tauprobe.forecast(study | {"integration": {"target": {"mu": least / 2}}}, None).warnings[0]
    )


@pytest.mark.slow
def test_a_fixed_number_of_queries_goes_further_with_a_surrogate(study, tmp_path):
    plain, adaptive = (run(study, method=method, queries=1000) for method in ("plain", "adaptive"))
    plain.write(tmp_path)
    assert tauprobe.replay(tmp_path).parameters == plain.parameters
    assert "Queried 1,000 of 12,000 simulated objects" in (tmp_path / "report.html").read_text("utf-8")
    assert plain.queries["requested"] == adaptive.queries["requested"] == 3000
    assert adaptive.parameters["mu"].mc_error < 0.7 * plain.parameters["mu"].mc_error
    assert abs(plain.parameters["mu"].value - MU) < 4 * np.hypot(plain.parameters["mu"].mc_error, 0.005)


@pytest.mark.slow
def test_further_columns_reach_a_classifier_and_the_truth_does_not(study, surveys):
    _, (fits, alerted, host), (simulated, passed, its_host) = surveys
    cuts = {"plugin": "cuts", "options": {"HOSTGAL_MAG": [9.0, 20.0], "airmass": [1.0, 1.8]}}
    result = run(study | {"classifiers": [*study["classifiers"], cuts]}, method="plain")
    assert result.data["objects"] == np.sum(alerted & (host > 9) & (fits.airmass < 1.8))
    assert result.selection.sbar.value == pytest.approx(
        np.mean(passed & (its_host > 9) & (simulated.airmass < 1.8))
    )
    for name, message in ("SIM_m", "truth.*withheld"), ("seeing", "needs seeing.*no such column"):
        with pytest.raises(tauprobe.InputError, match=message):
            run(
                study
                | {"classifiers": [*study["classifiers"], {"plugin": "cuts", "options": {name: [0.0, 99.0]}}]}
            )


def test_the_datas_light_curves_do_not_stand_in_for_the_simulations(study):
    study["simulations"]["lightcurves"] = study["lightcurves"]["file"]
    with pytest.raises(tauprobe.DataError, match="10,000 of 12,000 rows have none"):
        run(study)
    del study["simulations"]["lightcurves"]
    study["lightcurves"]["redshift"] = 0.1
    with pytest.raises(tauprobe.StudyError, match=r"give cadence.*or name a simulation's own"):
        run(study)


@pytest.mark.slow
def test_snanas_photometry_corrects_a_harsh_cut_on_outside_mocks(public_data, tmp_path):
    cut = {"plugin": "alert-cut", "options": {"min_detections": 3, "min_snr": 20}}
    simpler = {"classifiers": [cut], "model.x1": None, "model.dust": {}, "model.x1_drift": None}
    result = tauprobe.run(Path(__file__).parents[2] / "examples/broker.toml", None, overrides=simpler)
    om, counts = result.parameters["Om"], result.integration["simulations"]
    assert abs(om.value - 0.3) < 2.5 * np.hypot(om.sigma, om.mc_error) < result.uncorrected["Om"].value - 0.3
    assert counts["rows_queried"] < counts["rows_to_query"] / 3
    result.write(tmp_path)
    assert tauprobe.replay(tmp_path).parameters == result.parameters
