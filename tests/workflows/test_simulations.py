"""A user's own table of generated objects, in place of our draws."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tauprobe
from support.toys import model_table

EXAMPLES = Path(__file__).parents[2] / "examples"
GENERATED, MU = 40_000, 0.03


def curve(m):
    return stats.norm.sf(m, 0, 0.1)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    m = rng.normal(0, 0.15, GENERATED)
    return {"m": m, "q": stats.norm.pdf(m, 0, 0.15), "found": (rng.random(GENERATED) < curve(m)).astype(int)}


def run(table, limit=np.inf, sd=0.1, stages=(), **simulations):
    """The catalogue is evenly spaced quantiles, so the exact fit is MU."""
    grid = np.linspace(-1, min(limit, 1), 200_001)
    cumulative = np.cumsum(stats.norm.pdf(grid, MU, sd) * curve(grid))
    m = np.interp((np.arange(2000) + 0.5) / 2000, cumulative / cumulative[-1], grid)
    study = {"model": model_table(1, np.inf), "data": {"file": {"m": m}}, "classifiers": list(stages)}
    study["model"]["populations"][0]["sigma"] = sd
    return tauprobe.run(
        {**study, "simulations": {"file": table, "density": "q", "flag": "found", **simulations}}, None
    )


def test_a_recorded_flag_with_a_column_of_densities(table, tmp_path):
    result = run(table)
    mu, sbar = result.parameters["mu"], result.selection.sbar
    assert abs(mu.value - MU) < 4 * mu.mc_error < 0.004
    assert abs(sbar.value - 0.25) < 4 * sbar.mc_error < 0.01
    assert (result.queries["requested"], result.warnings) == (0, [])
    result.write(tmp_path)
    assert tauprobe.replay(tmp_path).parameters == result.parameters


def test_selected_events_with_their_total_give_the_same(table):
    whole = run(table)
    selected = {name: values[table["found"] == 1] for name, values in table.items()}
    with pytest.raises(tauprobe.DataError, match=r"only selected events.*no denominator"):
        run(selected)
    part = run(selected, generated=GENERATED)
    for key, figure in vars(whole.parameters["mu"]).items():
        assert part.parameters["mu"][key] == pytest.approx(figure, rel=1e-5)
    assert vars(part.selection.sbar) == pytest.approx(vars(whole.selection.sbar))


def test_a_live_classifier_sees_only_the_flagged(table):
    result = run(table, limit=-0.02, stages=[{"plugin": "cuts", "options": {"m": [-9.0, -0.02]}}])
    assert abs(result.parameters["mu"].value - MU) < 4 * result.parameters["mu"].mc_error < 0.01
    assert result.queries["requested"] == table["found"].sum()


@pytest.mark.parametrize("density", [{"mu": 0.0}, "fit"])
def test_the_density_may_be_the_models_own(table, density):
    result, exact = run(table, sd=0.15, density=density), run(table, sd=0.15)
    assert result.parameters["mu"].value == pytest.approx(
        exact.parameters["mu"].value, abs=1e-9 if density != "fit" else 0.003
    )


def test_draws_that_do_not_cover_the_data(table):
    narrow = {name: values[table["m"] > -0.12] for name, values in table.items()}
    assert "do not cover the data" in run(narrow, generated=GENERATED).warnings[0]


def test_a_flag_with_other_values_must_be_explained(table):
    with pytest.raises(tauprobe.DataError, match=r"passing = \[3\]"):
        run({**table, "found": 3 * table["found"]})


@pytest.mark.slow
def test_the_low_redshift_dump(public_data, tmp_path):
    result = tauprobe.run(EXAMPLES / "lowz_dump.toml", None)
    assert result.integration["simulations"] == {
        "generated": 35_558,
        "flagged": 403,
        "fraction": 403 / 35_558,
    }
    table = tauprobe.read_table(public_data / "snana/lowz_all_generated.DUMP.gz")
    x1 = table.numbers("S2x1")[table.numbers("S2mb") > 0]
    assert result.parameters["x1_mean"].value == pytest.approx(x1.mean(), abs=0.005)
    assert result.uncorrected["x1_mean"].value > x1.mean() + 0.3
    result.write(tmp_path)
    rows = tauprobe.read_table(tmp_path / "efficiency.csv")
    efficiency = rows.numbers("efficiency")[rows.text("column") == "m"]
    assert efficiency[0] > 0.3 > 0.002 > efficiency[-1]


def test_the_dump_of_selected_events_is_refused(public_data):
    overrides = {
        "simulations.file": str(public_data / "snana/des_selected_only.DUMP.gz"),
        "simulations.flag": None,
    }
    with pytest.raises(
        tauprobe.DataError, match=r"only selected events \(its header says 'SELECTION: Pass Trigger"
    ):
        tauprobe.run(EXAMPLES / "lowz_dump.toml", None, overrides=overrides)


def test_a_density_that_the_table_does_not_follow(table):
    assert "they suggest another width of m" in " ".join(run(table, density="fit").warnings)
    assert "do not follow" not in " ".join(run(table, sd=0.15, density="fit").warnings)


def test_features_that_were_simulated_differently_are_reweighted():
    rng, model = np.random.default_rng(1), model_table(1, np.inf, features=True)
    m, c = rng.normal(0, [[0.15], [0.2]], (2, GENERATED))
    table = {
        "m": m,
        "c": c,
        "q": stats.norm.pdf(m, 0, 0.15) * stats.norm.pdf(c, 0, 0.2),
        "found": (m + c < 0) * 1,
    }
    real = rng.normal(0, 0.1, (2, 20_000))
    study = {"model": model, "data": {"file": {"m": real[0, real.sum(axis=0) < 0]}}}
    mu = tauprobe.run(
        {**study, "simulations": {"file": table, "density": "q", "flag": "found"}}, None
    ).parameters["mu"]
    assert abs(mu.value) < 3.5 * np.hypot(mu.sigma, mu.mc_error) < 0.008


def test_generated_rows_given_twice_are_refused(table):
    with pytest.raises(tauprobe.DataError, match="40,000 simulated rows have the values of earlier ones"):
        run([table, dict(table)])
    assert run({**table, "m": table["m"].round(3)}).warnings == []


def test_a_catalogue_from_the_generated_rows_is_warned_of(table):
    study = {
        "model": model_table(1, np.inf),
        "data": {"file": {"m": table["m"][table["found"] == 1][:500]}},
        "simulations": {"file": table, "density": "q", "flag": "found"},
    }
    assert any("500 of the catalogue's 500 objects" in one for one in tauprobe.run(study, None).warnings)


def test_a_density_is_fitted_only_to_a_table_that_holds_nearly_all_that_were_generated(table):
    assert run(table, sd=0.15, density="fit", generated=round(GENERATED / 0.995)).parameters
    with pytest.raises(tauprobe.StudyError, match="needs the values of all generated objects"):
        run(table, sd=0.15, density="fit", generated=round(GENERATED / 0.985))
