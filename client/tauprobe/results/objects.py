"""What the fit says about each object of the catalogue."""

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.catalogue import Data
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import reweight
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE
from tauprobe.sampling.sample import Sample


def probabilities(problem: Problem, data: Data, fit: Fit) -> Floats:
    """Each object's chance of belonging to each population, with shape (populations, objects)."""
    objects = data.catalogue.objects
    return MixtureDensity.mixed(problem.model, objects, fit.efficiency.log(objects)).log_and_posterior(
        fit.theta
    )[1]


def population_shares(problem: Problem, data: Data, fit: Fit) -> dict[str, float]:
    """Each population's share of the selected sample, which is the mean of the objects' probabilities."""
    populations, weight = problem.model.populations, data.catalogue.weight
    if len(populations) == 1:
        return {populations[0]: 1.0}
    shares = probabilities(problem, data, fit) @ weight / weight.sum()
    return dict(zip(populations, shares.tolist(), strict=True))


def object_table(problem: Problem, data: Data, sample: Sample, fit: Fit) -> Columns:
    """Each one's chance of belonging to each population and, where the model has them, its distance."""
    model, objects = problem.model, data.catalogue.objects
    posterior = probabilities(problem, data, fit)
    table = {
        "id": np.arange(1, posterior.shape[1] + 1) if data.identifiers is None else data.identifiers,
        **{name: objects[name] for name in protocols.column_roles(model).predicted if name in objects},
        **({"score": objects[SCORE]} if problem.scored else {}),
        **{f"probability_{name}": row for name, row in zip(model.populations, posterior, strict=True)},
    }
    if (hubble := protocols.hubble_diagram(model, objects, fit.theta)) is None:
        return table
    ia = sample.selected.take(sample.selected.objects[TRUE_TYPE] == 0)
    drawn = protocols.hubble_diagram(model, ia.objects, fit.theta) or hubble
    # The mean residual that the fit expects of the selected Ia in each group, weighted as one would average them.
    weight, group = (
        reweight(model, ia, sample.centre, fit.theta) / drawn.mu_error**2,
        protocols.groups(model, ia.objects),
    )
    total, mass = (np.bincount(group, weight * f, len(problem.counts)) for f in (drawn.mu - drawn.fitted, 1))
    bias = np.divide(total, mass, out=np.zeros_like(total, dtype=float), where=mass > 0)[
        protocols.groups(model, objects)
    ]
    return table | {
        "sample": hubble.sample,
        "z": hubble.z,
        "z_hel": hubble.z_hel,
        **({} if hubble.photometric is None else {"photometric": hubble.photometric.astype(int)}),
        "mu": hubble.mu - bias,
        "mu_error": hubble.mu_error,
        "mu_bias": bias,
        "mu_fitted": hubble.fitted,
    }
