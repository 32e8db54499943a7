import numpy as np
import pytest

from support import surveys
from tauprobe.config.loading import load
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.fit import fit
from tauprobe.inference.fitting.objective import MANY_PARAMETERS
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.problem import Problem
from tauprobe.sampling.points import draw_population
from tauprobe.sampling.sample import Sample


def test_a_subsample_whose_hessian_is_not_positive_gives_way_to_all_the_draws(monkeypatch):
    model = load(surveys.study(surveys.catalogue(), fixed=[])).model
    assert len(model.parameters) > MANY_PARAMETERS
    rng = np.random.default_rng(0)
    data, draws = (
        draw_population(model, 0, rng.random((size, model.dimensions)), model.fiducial)
        for size in (500, 2**16)
    )
    problem = Problem.of(model, Catalogue.of({name: data.objects[name] for name in model.required}), ())
    sample = Sample.of(model.fiducial, draws)
    usual, hessian = fit(problem, sample), Likelihood.hessian
    assert len(usual.for_hessian) < len(sample)

    def spoilt(likelihood, theta, central=True):
        """Only the subsample's Hessian is from forward differences."""
        return hessian(likelihood, theta, central) * (1 if central else -1)

    monkeypatch.setattr(Likelihood, "hessian", spoilt)
    mended = fit(problem, sample)
    assert mended.positive
    assert mended.for_hessian is None
    assert mended.theta[0] == pytest.approx(usual.theta[0], abs=0.02 * usual.sigma[0])
    assert mended.sigma[0] == pytest.approx(usual.sigma[0], rel=0.05)
