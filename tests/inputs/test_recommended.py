"""The starting values that `tauprobe init` takes from a user's tables, against those that generated the tables."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from support import surveys
from support.commands import tauprobe
from tauprobe.inputs.recommended.cuts import sample_cuts
from tauprobe.inputs.recommended.rows import Rows
from tauprobe.inputs.recommended.samples import find_samples

SIZE, M, COLOUR = 2000, -19.1, 0.1
CONTAMINANTS = [
    {
        "weight": 0.7,
        "offset": 1.0,
        "sigma": 0.3,
        "alpha": 0.2,
        "beta": 1.5,
        "x1": (-1.0, 0.4),
        "c": (0.1, 0.05),
    },
    {
        "weight": 0.3,
        "offset": 3.5,
        "sigma": 0.2,
        "alpha": -0.3,
        "beta": 3.0,
        "x1": (1.5, 0.3),
        "c": (-0.1, 0.04),
    },
]


def objects(rng, size, offset, sigma, alpha, beta, x1, c, kind=20):
    z, x1, c = rng.uniform(0.2, 0.6, size), rng.normal(*x1, size), rng.normal(*c, size)
    m = rng.normal(M + offset + surveys.modulus(z) - alpha * x1 + beta * c, sigma)
    errors = {"mBERR": 0.01, "x1ERR": 0.05, "cERR": 0.005, "cov_m_x1": 0.0, "cov_m_c": 0.0, "cov_x1_c": 0.0}
    return pd.DataFrame({"zHD": z, "mB": m, "x1": x1, "c": c, **errors, "SIM_GENTYPE": kind})


def ia(rng, size=SIZE):
    return objects(rng, size, 0.0, 0.05, 0.15, 3.1, (0.4, 0.8), (COLOUR, 0.04), kind=1)


def recommended(folder, catalogue, simulation=None):
    arguments = []
    for flag, table in ("--catalogue", catalogue.drop(columns="SIM_GENTYPE")), ("--simulations", simulation):
        if table is not None:
            table.to_csv(path := folder / f"{flag[2:]}.csv", index=False)
            arguments += [flag, path]
    outcome = tauprobe("init", folder / "study", *arguments)
    assert outcome.status == 0, outcome.err
    return tomllib.loads((folder / "study" / "study.toml").read_text("utf-8"))["model"]


def test_the_starting_values_describe_the_catalogue(tmp_path):
    """They are rounded, and a mean reddening of 0.1 takes over 0.06 of the median colour."""
    model = recommended(tmp_path, ia(np.random.default_rng(0)))
    assert model["c"]["mean"] == pytest.approx(COLOUR - 0.06, abs=0.005)
    assert (model["x1"]["mean"], model["x1"]["sd"]) == pytest.approx((0.4, 0.7), abs=0.05)
    # An object with no dust has the same m under the intrinsic β of 2.1 as under Tripp's 3.1.
    assert model["M"] + 2.1 * model["c"]["mean"] == pytest.approx(M + 3.1 * model["c"]["mean"], abs=0.03)


def test_the_contaminants_are_those_of_the_simulation(tmp_path):
    rng, parts = np.random.default_rng(1), []
    for one in CONTAMINANTS:
        law = {key: value for key, value in one.items() if key != "weight"}
        parts.append(objects(rng, round(one["weight"] * SIZE), **law))
    catalogue = pd.concat([ia(rng), *(part[::10] for part in parts)])
    model = recommended(tmp_path, catalogue, pd.concat([ia(rng, 3 * SIZE), *parts]))
    (found,) = model["contaminants"]
    assert found["fraction"] == 0.25
    for fitted, true in zip(
        sorted(found["components"], key=lambda one: one["offset"]), CONTAMINANTS, strict=True
    ):
        root = np.sqrt(true["weight"] * SIZE)
        assert fitted["weight"] == true["weight"]
        assert fitted["sigma"] == pytest.approx(true["sigma"], abs=0.03)
        for name, slope in ("x1", "alpha"), ("c", "beta"):
            mean, sd = true[name]
            assert fitted[name]["mean"] == pytest.approx(mean, abs=0.005 + 3.5 * sd / root)
            # The fit adds 0.001 to each variance, which flattens the slopes.
            flattening = sd**2 / (sd**2 + 0.001)
            error = true["sigma"] / sd / root
            assert fitted[slope] == pytest.approx(flattening * true[slope], abs=0.005 + 3.5 * error)
        centre = [1, -true["x1"][0], true["c"][0]]
        found_m, true_m = (
            np.dot(centre, [one["offset"], one["alpha"], one["beta"]]) for one in (fitted, true)
        )
        assert model["M"] + found_m == pytest.approx(M + true_m, abs=0.02 + 3.5 * true["sigma"] / root)


@pytest.mark.parametrize(("fainter", "contaminated"), [(1.0, True), (0.55, False), (-1.0, False)])
def test_only_objects_far_too_faint_for_their_stretch_and_colour_count_as_contaminants(
    tmp_path, fainter, contaminated
):
    rng = np.random.default_rng(2)
    unusual = objects(rng, 30, fainter, 0.05, 0.15, 3.1, (2.0, 0.1), (-0.1, 0.01))
    assert ("contaminants" in recommended(tmp_path, pd.concat([ia(rng, 500), unusual]))) == contaminated


@pytest.mark.parametrize(("own", "written"), [(0.6, 0.6), (1.3, 1.5)])
def test_a_sample_gets_its_own_cut_on_an_error_only_if_that_is_plainly_tighter(tmp_path, own, written):
    table = ia(np.random.default_rng(3), 1000).assign(IDSURVEY=np.repeat([10, 15], 500))
    table["x1ERR"] = np.concatenate([np.linspace(0.1, end, 500) for end in (1.5, own)])
    table.to_csv(tmp_path / "fits.csv", index=False)
    rows = Rows.read([tmp_path / "fits.csv"], "data")
    cuts = {one.name: sample_cuts(rows.take(one.rows), rows, None)["x1_err"] for one in find_samples(rows)}
    assert cuts == {"DES": [0, 1.5], "PS1": [0, written]}
