"""Draws that were made for one catalogue, reweighted to another, against draws made for that other."""

import numpy as np
import pytest

import dusty_surveys
from support import simulated
from tauprobe.config.loading import load
from tauprobe.inference.fitting.quick import quick_fit
from tauprobe.inference.problem import Problem
from tauprobe.inference.shared_draws import SharedDraws, block_deviations_of, pooled
from tauprobe.inference.solution import Integral, Outcome, solve
from tauprobe.inputs.catalogue_file import CatalogueFile
from tauprobe.models import protocols
from tauprobe.sampling.plain import Plain
from tauprobe.sampling.selector import Selector

CUTS = {"x1": [-3, 3], "c": [-0.3, 0.3]}
SAMPLES = [
    {
        "name": "nearby",
        "where": {"IDSURVEY": [dusty_surveys.NEARBY]},
        "detection": {"limit": 18.2, "width": 0.3},
    },
    {"name": "distant", "detection": {"limit": 23.6, "width": 0.3}},
]
EVERYTHING = Selector((), np.empty(0), lambda objects: np.empty((len(objects["m"]), 0)))


def model_and_catalogue(table, cuts=CUTS, **keys):
    samples = [one | {"cuts": cuts} for one in SAMPLES]
    model = {"kind": "survey", "samples": samples, "group_width": 1.0, **keys}
    loaded = load({"model": model, "data": {"file": dusty_surveys.observed(table), "select": True}})
    data = CatalogueFile(loaded, loaded.model.required).selected(lambda rows, _: np.ones(len(rows), bool))
    return loaded.model, data.catalogue


def drawn(model, catalogue, size, seed):
    problem = Problem.of(model, catalogue, ())
    return problem, Plain(problem.model, model.fiducial, EVERYTHING, np.random.SeedSequence(seed)).extend(
        size
    )


def shared(problem, sample):
    """At the centre where they were drawn."""
    no_fit = type("NoFit", (), {"converged": False})
    return SharedDraws.of(problem, Outcome(no_fit, None, Integral("plain", sample, sample, len(sample), ())))


def means(problem, sample):
    """Of z, ln m_err, ln x1_err and c over the distant draws, with each group given its catalogue's share."""
    draws = sample.selected
    group, objects = protocols.groups(problem.model, draws.objects), draws.objects
    weight = (
        draws.weight * (problem.counts / np.bincount(group, draws.weight))[group] * (objects["sample"] == 1)
    )
    values = np.array(
        [objects["z"], np.log(objects["m_err"]), np.log(objects["x1_err"] / objects["m_err"]), objects["c"]]
    )
    mean = values @ weight / weight.sum()
    centred = (
        values
        - (
            np.array([np.bincount(group, draws.weight * v) for v in values])
            / np.bincount(group, draws.weight)
        )[:, group]
    )
    return mean, sample.error(centred * weight / weight.sum())


@pytest.mark.parametrize("errors_at", ["true", "fitted"])
def test_reweighted_draws_follow_the_other_catalogue(errors_at):
    first, second = simulated.survey(1, 1500), simulated.survey(1, 1500).copy()
    # Larger errors, a tighter cut on colour, and fewer of the further objects in every group.
    second[["mBERR", "x1ERR", "cERR"]] *= 1.08
    second[["cov_m_x1", "cov_m_c", "COV_x1_c"]] *= 1.08**2
    second = second[np.random.default_rng(0).random(len(second)) > second["zHD"]]
    model, catalogue = model_and_catalogue(second, CUTS | {"c": [-0.3, 0.1]}, errors_at=errors_at)
    source = drawn(*model_and_catalogue(first, errors_at=errors_at), 30_000, 0)

    wanted, error = means(*drawn(model, catalogue, 30_000, 1))
    problem, sample, warnings = shared(*source).for_catalogue(model, catalogue)
    found, other_error = means(problem, sample)
    # The shapes of the errors are those of the first catalogue's rows, which differ by their sampling error.
    allowed = 4 * np.hypot(error, other_error) + [0, 0, 0.15 * 3 / np.sqrt(catalogue.size), 0]
    assert np.all(np.abs(found - wanted) < allowed)
    assert not warnings
    assert np.all((np.abs(means(*source)[0] - wanted) > allowed)[[0, 1, 3]])


def test_a_pooled_catalogue_has_the_mean_size_and_covers_every_object():
    pairs = [model_and_catalogue(simulated.survey(seed, 100)) for seed in range(10, 18)]
    model, catalogues = pairs[0][0], [catalogue for _, catalogue in pairs]
    one = pooled(model, catalogues)
    conditioned = model.given(one.objects, one.weight)
    assert one.size == pytest.approx(100, abs=2)
    assert len(one.weight) < 450
    assert all(conditioned.covers(catalogue.objects).all() for catalogue in catalogues)


def test_the_quick_fit_is_the_ordinary_one():
    model, catalogue = model_and_catalogue(simulated.survey(2, 400), fixed=["x1_mean", "x1_sd"])
    problem, sample, _ = shared(*drawn(model, catalogue, 24_000, 0)).for_catalogue(model, catalogue)
    ordinary, quick = solve(problem, sample), quick_fit(problem, sample, sample.thinned(8192))
    assert np.all(np.abs(quick.theta - ordinary.fit.theta) < 0.05 * quick.sigma)
    assert quick.sigma == pytest.approx(ordinary.fit.sigma, rel=0.05)
    error = np.linalg.norm(block_deviations_of(problem, sample, quick), axis=1)
    assert error == pytest.approx(ordinary.mc_error.of_value, rel=0.1)
