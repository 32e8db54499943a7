"""A guess at the score of a draw that was not queried, for the control variate of `Sample.selected`.

Any guess leaves the fit unbiased, and a good one lowers its Monte Carlo error. For each population this is a
single-index model: an additive spline regression of the score's normal quantile, and a spline that turns that
prediction into the wanted scale. It has few coefficients, so it does not follow the noise of the queried draws.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from tauprobe.arrays import Columns, Floats, length, take
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.likelihood.efficiency import Splines
from tauprobe.inference.scores.ranks import MidRanks
from tauprobe.models.model import SCORE, TRUE_TYPE
from tauprobe.sampling.sample import Draws

_INDEX = "index"


@dataclass(frozen=True)
class _Smooth:
    splines: Splines
    coefficients: Floats

    @classmethod
    def of(cls, objects: Columns, values: Floats, weight: Floats) -> Self:
        """Penalized least squares, in which the objects count as their effective number."""
        splines = Splines.around(Catalogue(objects, weight), tuple(objects))
        basis = splines.basis(objects)
        weighted = basis.T * (weight * weight.sum() / (weight @ weight))
        return cls(splines, np.linalg.solve(weighted @ basis + splines.penalty(), weighted @ values))

    def __call__(self, objects: Columns) -> Floats:
        return np.asarray(self.splines.values(self.coefficients[None], objects)[0])


@dataclass(frozen=True)
class ScoreGuess:
    """Draws of known type ↦ the value that each one's score is expected to have, on some scale."""

    by_population: dict[int, tuple[_Smooth, _Smooth]]

    @classmethod
    def of(cls, draws: Draws, values: Floats, columns: tuple[str, ...]) -> Self:
        """`values` are the draws' scores on that scale, and the guess is a function of these `columns`."""
        fits, types = {}, draws.objects[TRUE_TYPE]
        for t in np.unique(types).tolist():
            own = draws.take(types == t)
            objects, scores = {name: own.objects[name] for name in (*columns, TRUE_TYPE)}, own.objects[SCORE]
            index = _Smooth.of(objects, ndtri(MidRanks.of(scores, own.weight)(scores)), own.weight)
            fits[t] = index, _Smooth.of({_INDEX: index(objects)}, values[types == t], own.weight)
        return cls(fits)

    def __call__(self, objects: Columns) -> Floats:
        values = np.zeros(length(objects))
        for t, (index, link) in self.by_population.items():
            if (rows := objects[TRUE_TYPE] == t).any():
                values[rows] = link({_INDEX: index(take(objects, rows))})
        return values
