"""p(score | type, data), measured from the classifier's answers about draws whose type is known.

With a score s, an object's density is

    R(d, s; θ) = Σ_T p(T, d | θ) ε_T(d) p(s | T, d, selected).

Only ratios between populations matter, as for ε. So ln p(s | T, d) is a multinomial regression of the accepted draws'
types, with ln p(T, d) ε_T(d) as an offset. The regressors are splines in the score's rank, in the columns on which ε
may depend, and in the log odds that the data give without the score. The last removes whatever the classifier has
read from those data, which would otherwise be counted twice. The slope in the rank may change with each column, and
from sample to sample.

The draws enter S̄ with their own scores, so the fit sets the data's mean ∇ ln R(d, s) equal to the draws'. That
equation is unbiased whatever the error of the regression, provided that the classifier treats data and draws alike.

A draw that only serves as a control variate was never put to the classifier. It is given a guess (`guess.py`), and
the queried draws correct for the difference.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from tauprobe.arrays import Columns, Floats, Integers, Mask, length, take
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.likelihood.efficiency import Efficiency, Regression, Splines, regress
from tauprobe.inference.scores.baseline import DECISIVE, Baseline
from tauprobe.inference.scores.guess import ScoreGuess
from tauprobe.inference.scores.ranks import ScoreScale
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.sampling.sample import NOT_ASKED, Draws

FEWEST_OF_A_KIND = 10
"""With fewer scores than this of the first population, or of the others, nothing is calibrated."""
_RANK, _LOG_ODDS = "rank of the score", "log odds without the score"
_SLOPE, _BY_SAMPLE = 0.5, 1.0
"""Prior standard deviations: of the change in slope over half a column's range, and of each sample's own level."""


def sample_index(objects: Columns) -> Integers:
    """Each object's sample. A model with no samples has one."""
    return np.asarray(objects.get("sample", np.zeros(length(objects))), dtype=np.intp)


@dataclass(frozen=True)
class _Regressors:
    baseline: Baseline
    splines: Splines
    scale: ScoreScale
    samples: Integers
    guess: ScoreGuess

    def basis(self, objects: Columns) -> Floats:
        rank = self.scale(objects[SCORE])
        if (unasked := objects[SCORE] == NOT_ASKED).any():
            rank[unasked] = self.guess(take(objects, unasked))
        values = {**objects, _RANK: rank, _LOG_ODDS: self.baseline.log_odds(objects)}
        rank = np.clip(rank, *self.splines.ranges[_RANK])
        slopes = [
            rank * np.clip((2 * values[name] - low - high) / (high - low), -1, 1)
            for name, (low, high) in self.splines.ranges.items()
            if name != _RANK
        ]
        member = sample_index(objects) == self.samples[1:, None]
        return np.vstack([self.splines.basis(values).T, slopes, member * rank, member]).T

    def penalty(self) -> Floats:
        further = len(self.samples) - 1
        widths = np.repeat([_SLOPE, _BY_SAMPLE], [len(self.splines.ranges) - 1 + further, further])
        return np.asarray(block_diag(self.splines.penalty(), np.diag(widths**-2.0)))


@dataclass(frozen=True)
class DrawCalibration:
    """A `ScoreTerm`. It holds in the samples where both the catalogue and the draws have scores."""

    regressors: _Regressors
    coefficients: Floats
    covariance: Floats

    def applies(self, objects: Columns) -> Mask:
        return ~np.isnan(objects[SCORE]) & np.isin(sample_index(objects), self.regressors.samples)

    def log(self, objects: Columns) -> Floats:
        log, rows = np.zeros((len(self.coefficients), length(objects))), np.flatnonzero(self.applies(objects))
        for some in np.array_split(rows, len(rows) // 2**14 + 1) if len(rows) else ():
            log[:, some] = self.coefficients @ self.regressors.basis(take(objects, some)).T
        return log

    def regression(self, draws: Draws) -> Regression:
        basis, rows = self._basis(draws.objects), self.applies(draws.objects)
        rows &= draws.objects[SCORE] != NOT_ASKED
        logs = self.regressors.baseline.log_densities(draws.objects) + self.coefficients @ basis.T
        return Regression.of(
            self.covariance,
            lambda objects: basis if objects is draws.objects else self._basis(objects),
            basis,
            logs,
            replace(draws, weight=draws.weight * rows),
        )

    def _basis(self, objects: Columns) -> Floats:
        basis = np.zeros((length(objects), self.coefficients.shape[1]))
        if (rows := self.applies(objects)).any():
            basis[rows] = self.regressors.basis(take(objects, rows))
        return basis


def calibrate(
    model: Model,
    catalogue: Catalogue,
    efficiency: Efficiency,
    draws: Draws,
    centre: Floats,
    inputs: tuple[str, ...],
) -> DrawCalibration | None:
    """From the selected `draws`, given their measured `efficiency`. None if too few of some kind have a score.

    `inputs` are the columns of the draws that the classifiers read.
    """
    assert efficiency.splines is not None
    scored = sample_index(catalogue.objects)[np.isfinite(catalogue.objects[SCORE])]
    usable = (
        np.isfinite(draws.objects[SCORE]) & (draws.weight > 0) & np.isin(sample_index(draws.objects), scored)
    )
    draws = draws.take(usable & np.isfinite(efficiency.level)[draws.objects[TRUE_TYPE]])
    types, scores = draws.objects[TRUE_TYPE], draws.objects[SCORE]
    if min(np.sum(types == 0), np.sum(types > 0)) < FEWEST_OF_A_KIND or not np.ptp(scores):
        return None
    scale = ScoreScale.of(scores, draws.weight, types == 0)
    rank = scale(scores)
    # The draws count as their effective number, which is well below their number if a sampler chose them unevenly.
    unit = float(draws.weight @ draws.weight / draws.weight.sum())
    ranges = {**efficiency.splines.ranges, _RANK: (rank.min(), rank.max()), _LOG_ODDS: (-DECISIVE, DECISIVE)}
    regressors = _Regressors(
        Baseline(model, catalogue.columns, centre, efficiency),
        Splines(ranges),
        scale,
        np.unique(sample_index(draws.objects)),
        ScoreGuess.of(draws, rank, (*efficiency.splines.ranges, *inputs)),
    )
    offset, basis = regressors.baseline.log_densities(draws.objects), regressors.basis(draws.objects)
    fitted = np.flatnonzero(np.isfinite(efficiency.level))[1:]
    return DrawCalibration(regressors, *regress(offset, basis, regressors.penalty(), fitted, draws, unit))
