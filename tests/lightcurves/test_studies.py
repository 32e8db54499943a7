"""Whole studies whose classifier, the alert cut, reads light curves."""

import pytest

import tauprobe
from support.commands import tauprobe as command
from support.real_service import serving
from tauprobe.lightcurves import rendering

IA = {"name": "Ia", "M": -19.2, "sigma": 0.2}


@pytest.fixture(scope="module")
def stage():
    with serving(plugin="alert-cut", options={"min_detections": 6}) as url:
        yield {"url": url, "name": "alert-cut"}


@pytest.fixture
def study(files, stage):
    return {
        "model": {"kind": "candles", "mu": 39.9, "populations": [IA]},
        "lightcurves": {
            **files,
            "templates": {},
            "redshift": 0.18,
            "cadence": 3,
            "depth": 20.77,
            "min_snr": 5,
        },
        "classifiers": [stage],
        "data": {"simulate": 1500, "truth": {"mu": 39.93}},
        "integration": {"method": "sobol", "queries": 8192},
    }


def test_the_fit_undoes_the_bias_and_is_cached_and_replayed(study, tmp_path, monkeypatch):
    cache = tmp_path / "cache.sqlite"
    result = tauprobe.run(study, cache)
    mu, naive = result.parameters["mu"], result.uncorrected["mu"]
    assert abs(mu.value - 39.93) < 4 * (mu.sigma**2 + mu.mc_error**2) ** 0.5 < 0.04
    assert naive.value < 39.93 - 8 * naive.sigma
    assert not any("rendered" in warning for warning in result.warnings)

    monkeypatch.setattr(rendering, "_POINTS_AT_ONCE", 100_000)
    again = tauprobe.run(study, cache, offline=True)
    assert (again.parameters, again.queries["sent"]) == (result.parameters, 0)
    result.write(tmp_path / "out")
    assert tauprobe.replay(tmp_path / "out").parameters == result.parameters


def test_the_type_reaches_the_renderer_and_not_the_classifier(study, files):
    study["model"]["populations"] = [IA | {"fraction": 0.6}, {"fraction": 0.4, "M": -18.9, "sigma": 0.5}]
    study["lightcurves"]["templates"] = files["templates"]
    result = tauprobe.run(study, cache=None)
    assert result.integration["efficiency"] == "measured"
    assert not result.queries["stages"][0]["sees_true_type"]
    p0 = result.parameters["p0"]
    assert abs(p0.value - 0.6) < 4 * (p0.sigma**2 + p0.mc_error**2) ** 0.5 < 0.3


def test_visits_that_are_left_out_reach_the_result(study, tmp_path):
    rows = "".join(f"{59000 + day},{band},20.5\n" for day in range(0, 300, 3) for band in "gr")
    (visits := tmp_path / "visits.csv").write_text(f"mjd,band,depth\n58999,g,20.5\n#58999,r,20.5\n{rows}")
    del study["lightcurves"]["cadence"], study["lightcurves"]["depth"]
    study["lightcurves"]["visits"] = str(visits)
    result = tauprobe.run(study | {"data": {"simulate": 100}, "integration": {"queries": 500}}, cache=None)
    assert any("line 3 starts with #" in warning for warning in result.warnings)


def test_a_survey_is_rendered_at_each_objects_redshift(study):
    sample = {"redshifts": [0.1, 0.21], "errors": {"at": 20.0}}
    fixed = ["alpha", "beta", "sigma_int", "x1_mean", "x1_sd", "c_mean", "c_sd"]
    study["model"] = {
        "kind": "survey",
        "cosmology": "bins",
        "bins": [0.1, 0.17, 0.21],
        "samples": [sample],
        "fixed": fixed,
    }
    study["data"] = {"simulate": 1500}
    with pytest.raises(tauprobe.StudyError, match=r"leave lightcurves\.redshift out"):
        tauprobe.run(study, cache=None)
    del study["lightcurves"]["redshift"]
    result = tauprobe.run(study, cache=None)
    far = result.parameters["mu_2"]
    # Flat ΛCDM at the middle of the bin, from astropy.
    assert abs(far.value - 39.8321) < 4 * (far.sigma**2 + far.mc_error**2) ** 0.5 < 0.04
    assert result.uncorrected["mu_2"].value < far.value - 0.01


def test_a_catalogue_is_judged_on_its_own_light_curves(study, tmp_path):
    points = [f"sn{k},{60_000 + day},g,900,{100 * (day > 0)}" for k in range(40) for day in range(k % 10 + 1)]
    (tmp_path / "points.csv").write_text("\n".join(["SNID,MJD,FLT,FLUXCAL,FLUXCALERR", *points]))
    catalogue = {"CID": [f"sn{k}" for k in reversed(range(40))], "m": [20.4 + k / 100 for k in range(40)]}
    study["data"] = {"file": catalogue, "select": True}
    with pytest.raises(tauprobe.StudyError, match="Name the file that holds theirs"):
        tauprobe.run(study, cache=None)
    study["lightcurves"]["file"] = tmp_path / "points.csv"
    result = tauprobe.run(study, cache=None)
    passing = [m for k, m in zip(reversed(range(40)), catalogue["m"], strict=True) if k % 10 >= 6]
    assert result.data["objects"] == len(passing) == 16
    assert result.uncorrected["mu"].value == pytest.approx(sum(passing) / 16 + 19.2, abs=1e-4)
    assert any(note.startswith("40 points") for note in result.notes)
    assert any("corrected with rendered ones" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"lightcurves": None}, r"Add a \[lightcurves\] table"),
        ({"lightcurves.redshift": None}, "draws no redshift"),
        ({"lightcurves.cadense": 3}, "did you mean 'cadence'"),
        ({"lightcurves.depth": "deep"}, r"lightcurves\.depth.*valid number"),
        ({"classifiers": [{"plugin": "cuts", "options": {"m": [0, 30]}}]}, "has no effect"),
    ],
)
def test_a_study_that_does_not_fit_its_light_curves_is_refused(study, overrides, message):
    with pytest.raises(tauprobe.StudyError, match=message):
        tauprobe.run(study, cache=None, overrides=overrides)


def test_check_makes_up_light_curves(stage):
    done = command("check", stage["url"], "--objects", 200, "--bands", "griz")
    assert (done.status, done.out.count("yes"), done.err) == (0, 3, "")
    assert command("check", stage["url"], "--bands", "g,r").status == 2
