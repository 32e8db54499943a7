from dataclasses import replace

import numpy as np
import pytest

from support import surveys
from tauprobe.config.loading import load
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.likelihood.nuisances import Nuisances
from tauprobe.inputs.catalogue_file import CatalogueFile

CONTAMINANT = {"offset": 0.5, "sigma": 0.5, "x1": {"mean": 0, "sd": 2}, "c": {"mean": 0.1, "sd": 0.2}}


@pytest.fixture(scope="module", params=[{}, {"dust": {}}], ids=["tripp", "dust"])
def base(request):
    """A likelihood with contaminants and a fitted curve. Any objects serve as draws for checking derivatives."""
    contaminants = [{"name": "cc", "fraction": 0.2, "components": [CONTAMINANT]}]
    study = surveys.study(surveys.catalogue(400), contaminants=contaminants, **request.param)
    study["model"]["samples"][1]["detection"] |= {"width": 0.2, "fit": True}
    loaded = load(study)
    objects = CatalogueFile(loaded, loaded.model.required).selected(None).catalogue.objects
    model, rng = loaded.model.given(objects, np.ones(400)), np.random.default_rng(1)
    drawn = {**objects, "m": rng.normal(objects["m"], 0.1), "c": rng.normal(objects["c"], 0.03)}
    data, draws = (MixtureDensity(model, one, np.zeros((2, 1))) for one in (objects, drawn))
    counts = np.bincount(group := model.groups(objects)).astype(float)
    normaliser = Normaliser(draws, rng.uniform(0.5, 1, 400), draws.log(model.fiducial), group, len(counts))
    return Likelihood(data, np.ones(400), counts, normaliser)


def test_a_shift_of_m_is_a_change_of_the_populations_and_not_of_the_detection(base):
    model = base.density.model
    brighter = model.fiducial - 0.07 * (np.array(model.names) == "M")
    shifted = base.density.shifted({"m": np.full(400, 0.07)})
    assert shifted.log(model.fiducial) == pytest.approx(base.density.log(brighter), abs=1e-9)


def test_the_derivatives_by_the_nuisances_are_those_of_the_value(base):
    model, objects = base.density.model, base.density.objects
    shifts = np.random.default_rng(2).normal(0, [[[0.02]], [[0.1]], [[0.01]]], (3, 400, 3))
    shifts[:, :, 1] = np.outer([0.03, 0.1, -0.02], objects["z"])
    shifts[:, :, 2] = np.outer([0, 0, 0.02], objects["c"])
    nuisances, theta, nu = (
        Nuisances.of(base, base.normaliser.group, shifts),
        model.fiducial,
        np.array([0.5, -1, 0.7]),
    )
    assert [slope.any(axis=(0, 1)).tolist() for slope in nuisances.regressions.values()] == 2 * [[0, 0, 1]]
    joint, x = nuisances.added_to(base, theta), np.append(theta, nu)
    steps = np.append(1e-4 * model.scales, [1e-3] * 3)

    def differences(function):
        return np.array([function(x + step) - function(x - step) for step in np.diag(steps)]).T / (2 * steps)

    value, gradient = joint.value_and_gradient(x)
    assert value == pytest.approx(joint.value(x), abs=1e-9)
    assert gradient == pytest.approx(differences(joint.value), rel=1e-4, abs=1e-4)
    second = differences(lambda at: joint.value_and_gradient(at)[1])
    assert -joint.hessian(x)[:, -3:] == pytest.approx(second[:, -3:], rel=1e-3, abs=1e-3)


def test_a_draws_influence_is_the_change_of_the_gradient_with_its_weight(base):
    shifts = np.random.default_rng(3).normal(0, 0.02, (3, 400, 2))
    theta, draws = base.model.fiducial, base.normaliser
    joint, x = Nuisances.of(base, draws.group, shifts).added_to(base, theta), np.append(theta, [0.5, -1])
    heavier = replace(draws, weight=draws.weight * (1 + 1e-5 * (np.arange(400) == 7)))
    change = replace(joint, normaliser=heavier).value_and_gradient(x)[1] - joint.value_and_gradient(x)[1]
    assert joint.influence(x, np.eye(len(x)))[:, 7] == pytest.approx(change / 1e-5, rel=1e-3, abs=1e-5)


def test_each_object_has_the_normaliser_of_its_own_shift_to_second_order(base):
    theta, normaliser = base.density.model.fiducial, base.normaliser
    shifts = np.zeros((3, 400, 1))
    shifts[0, ::2], shifts[2, ::2] = 0.004, 0.002
    moved = normaliser.density.shifted({"m": np.full(400, 0.004), "c": np.full(400, 0.002)})
    rise = normaliser.shares(moved.log(theta))[1] - normaliser.shares(normaliser.density.log(theta))[1]
    data = base.density.shifted({"m": shifts[0, :, 0], "c": shifts[2, :, 0]})
    exact = replace(base, density=data).value(theta) - rise[normaliser.group[::2]].sum() - 0.5

    joint = Nuisances.of(base, normaliser.group, shifts).added_to(base, theta)
    without = replace(joint, shifts=replace(joint.shifts, precision=np.eye(1)))
    errors = [abs(one.value(np.append(theta, 1)) - exact) for one in (joint, without)]
    assert errors[0] < 0.1 * errors[1]
