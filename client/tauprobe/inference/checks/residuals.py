"""Conditional moment tests (Newey 1985) of the Hubble residuals.

With ψ an object's pull, the moments f are ψ and ψ² − 1 in bins of one variable, weighted by the chance of being an Ia.
The data's sums of f are set against those that the fit expects of selected objects. The part of f that the fitted
parameters could absorb is first regressed out on the score s, as in Neyman's C(α) test:

    D = Σ_data (f − B s) − N E[f − B s],        χ² = Dᵀ V⁻¹ D,

where V is N Cov(f − B s) plus the Monte Carlo variance of the expectation. No model is exact, and a large sample
shows it. So each single test also adds a small tolerance to V; the overall χ² does not.

A p-value says only whether a misfit can be seen. To say how far it may move the fit, let the true density be the
model's times exp(φᵀf), with each φ drawn from N(0, τ²) and τ from the excess of χ². The fit then moves by
I⁻¹ Cov(s, f) φ, where I is the information. The root mean square of that, given the data, is the Hausman (1978) shift
where the data measure φ. It also allows for as large a misfit in the directions that look like the parameters.

Hausman (1978), Econometrica 46, 1251; Newey (1985), Econometrica 53, 1047.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from tauprobe.arrays import Columns, Floats, Integers, length, take
from tauprobe.inference.checks.bins import Binning, binnings
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample
from tauprobe.sampling.thinning import golden_sequence

FALSE_ALARM = 1e-3
"""The chance that one test of the residuals fails for a right model. There are up to fifteen."""
_LARGEST_PULL = 3.5
"""Pulls are clipped here, so that no test rests on one outlier."""
_LEAST_LEFT = 0.03
"""A combination of moments is tested if the parameters leave this share of its variance."""
_CHUNK = 2**14
_KINDS = "count", "mean", "width"
_TOLERANCE = 0.05, 0.03, 0.05
"""The error of the model that a bin is allowed: 5% in count, 0.03 of a pull (about 0.004 mag) and 2.5% in width."""


@dataclass(frozen=True)
class ChiSquare:
    chi2: float
    dof: int
    p: float


@dataclass(frozen=True)
class ResidualTest(ChiSquare):
    against: str
    of: str
    """"mean" or "width"."""


@dataclass(frozen=True)
class Misfit:
    """A test that fails. Besides the means and the widths, it may be of the "count" of objects in each bin."""

    test: ResidualTest
    shift: Floats
    """The root mean square by which the misfit may move each parameter."""


@dataclass(frozen=True)
class Residuals:
    overall: ChiSquare
    tests: tuple[ResidualTest, ...]
    misfits: tuple[Misfit, ...]
    bins: Columns
    """A row for each bin: the mean and the root mean square of its pulls, as observed and as expected."""


def check_residuals(problem: Problem, sample: Sample, fit: Fit, covariates: Columns) -> Residuals | None:
    """None if the model gives no distances, or the catalogue is too small to bin."""
    model, catalogue = problem.model, problem.catalogue
    if not (variables := binnings(model, catalogue, covariates, fit.theta)):
        return None
    size = max(2**15, 8 * catalogue.size)
    draws = (fit.for_hessian or (sample.thinned(size) if len(sample.selected) > size else sample)).selected
    normaliser = Normaliser.of(problem, fit.efficiency, draws, sample.centre, fit.anchor)
    weight = problem.counts[normaliser.group] * normaliser.shares_at(fit.theta)
    if not np.isfinite(weight).all():
        return None

    in_catalogue = np.array([variable.of_catalogue for variable in variables])
    observed = np.sum(
        [
            terms @ catalogue.weight[rows]
            for rows, terms in _terms(problem, fit, catalogue.objects, variables, in_catalogue)
        ],
        axis=0,
    )
    donors = _donors(protocols.groups(model, catalogue.objects), normaliser.group)
    in_draws = np.array([variable.of_draws(draws.objects, donors) for variable in variables])
    expected, covariance, noise = expected_moments(
        _terms(problem, fit, draws.objects, variables, in_draws), weight, normaliser.group, problem.counts
    )

    bins = sum(variable.size for variable in variables)
    moments, scores = slice(len(_KINDS) * bins), slice(len(_KINDS) * bins, None)
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    scaled = covariance / np.outer(units, units)
    regression = scaled[moments, scores] @ np.linalg.pinv(scaled[scores, scores], 1e-10, hermitian=True)
    projection = np.hstack([np.eye(moments.stop), -regression]) / units
    difference, left = projection @ (observed - expected), projection @ covariance @ projection.T
    variance = left + projection @ noise @ projection.T
    allowed = (np.outer(_TOLERANCE, expected[:bins]).ravel() / units[moments]) ** 2

    def tested(rows: Integers) -> Floats:
        sizes, axes = np.linalg.eigh(left[np.ix_(rows, rows)])
        return np.asarray(axes[:, sizes > _LEAST_LEFT])

    def chi_square(rows: Integers, tolerant: bool = False) -> ChiSquare:
        axes = tested(rows)
        along, total = (
            axes.T @ difference[rows],
            variance[np.ix_(rows, rows)] + tolerant * np.diag(allowed[rows]),
        )
        chi2 = float(along @ np.linalg.solve(axes.T @ total @ axes, along))
        return ChiSquare(chi2, len(along), float(chdtrc(len(along), chi2)) if len(along) else 1.0)

    ends = np.cumsum([0, *(variable.size for variable in variables)])
    # The moments and the scores in their own units, with the priors, for the shifts of the fit.
    information = covariance[scores, scores] + fit.likelihood.priors.information
    response = (
        np.nan_to_num(invert(information, np.isfinite(fit.sigma), fit.at_bound)[0])
        @ covariance[scores, moments]
    )
    tests, misfits = [], []
    for variable, (start, stop) in zip(variables, pairwise(ends), strict=True):
        for k, kind in enumerate(_KINDS):
            # The likelihood is conditional on redshift, sample and host, so it says nothing of their counts. These may
            # have no variance at all, as in a sample that is pure.
            if kind == "count" and variable.name not in ("c", "x1", "c_by_host"):
                continue
            rows = k * bins + np.arange(start, stop)
            test = ResidualTest(**vars(chi_square(rows, tolerant=True)), against=variable.name, of=kind)
            tests += [test] * bool(k and test.dof)
            if test.p < FALSE_ALARM:
                block, scale = np.ix_(rows, rows), units[rows]
                slopes = left[block] * scale
                shift = _shift(
                    difference[rows],
                    variance[block] + np.diag(allowed[rows]),
                    slopes,
                    response[:, rows],
                    tested(rows),
                )
                misfits.append(Misfit(test, shift))
    sums = (
        one[moments].reshape(len(_KINDS), bins) for one in (observed, expected, np.diag(covariance + noise))
    )
    return Residuals(
        chi_square(np.arange(bins, moments.stop)), tuple(tests), tuple(misfits), _bin_table(variables, *sums)
    )


def _shift(difference: Floats, variance: Floats, slopes: Floats, response: Floats, axes: Floats) -> Floats:
    """The root mean square of `response @ φ`, if `difference` is `slopes @ φ` plus noise along the tested `axes`."""
    whitening = np.linalg.solve(np.linalg.cholesky(axes.T @ variance @ axes), axes.T)
    observed, design = whitening @ difference, whitening @ slopes
    spread = max(float(observed @ observed) - len(observed), 0) / np.sum(design**2)
    # Along each singular vector, φ is measured independently, and is shrunk towards zero by its prior.
    along, sizes, directions = np.linalg.svd(design)
    signal, projected = spread * sizes**2, response @ directions.T
    mean = projected[:, : len(sizes)] @ (spread * sizes / (1 + signal) * (observed @ along))
    left = spread / (1 + np.pad(signal, (0, len(directions) - len(sizes))))
    return np.asarray(np.sqrt(mean**2 + projected**2 @ left))


def _terms(
    problem: Problem, fit: Fit, objects: Columns, variables: list[Binning], bins: Integers
) -> Iterator[tuple[slice, Floats]]:
    """A few objects at a time: the three moments in each bin, then the score."""
    model = problem.model
    for start in range(0, length(objects), _CHUNK):
        rows = slice(start, start + _CHUNK)
        some = take({name: objects[name] for name in problem.catalogue.columns}, rows)
        density = MixtureDensity.mixed(model, some, fit.efficiency.log(take(objects, rows)))
        hubble = protocols.hubble_diagram(model, some, fit.theta)
        assert hubble is not None
        pull = np.clip((hubble.mu - hubble.fitted) / hubble.mu_error, -_LARGEST_PULL, _LARGEST_PULL)
        member = np.vstack(
            [
                index == np.arange(one.size)[:, None]
                for one, index in zip(variables, bins[:, rows], strict=True)
            ]
        )
        ia = member * (density.log_and_posterior(fit.theta)[1][0] if len(model.populations) > 1 else 1.0)
        yield rows, np.vstack([ia, ia * pull, ia * (pull**2 - 1), density.log_and_gradient(fit.theta)[1]])


def _donors(of_catalogue: Integers, of_draws: Integers) -> Integers:
    """For each draw, an object of its own group, from which it takes the covariates that the model lacks."""
    order, sizes = np.argsort(of_catalogue, kind="stable"), np.bincount(of_catalogue)
    position = golden_sequence(len(of_draws)) * sizes[of_draws]
    return np.asarray(order[(np.cumsum(sizes) - sizes)[of_draws] + position.astype(np.intp)])


def expected_moments(
    chunks: Iterator[tuple[slice, Floats]], weight: Floats, group: Integers, counts: Floats
) -> tuple[Floats, Floats, Floats]:
    """The expected sums, their covariance given the counts of the groups, and the covariance from the draws' noise."""
    sums: list[Floats] = []
    for rows, terms in chunks:
        parts = []
        for factor in weight[rows], weight[rows] ** 2:
            by_group = csr_array((factor, (group[rows], np.arange(len(factor)))), (len(counts), len(factor)))
            parts += [by_group @ terms.T, (terms * factor) @ terms.T]
        sums = [total + part for total, part in zip(sums, parts, strict=True)] if sums else parts
    first, second, first_of_squares, second_of_squares = sums
    mean = first / counts[:, None]
    cross = first_of_squares.T @ mean
    noise = second_of_squares - cross - cross.T + (mean.T * np.bincount(group, weight**2, len(counts))) @ mean
    return first.sum(axis=0), second - first.T @ mean, noise


def _bin_table(variables: list[Binning], observed: Floats, expected: Floats, variance: Floats) -> Columns:
    count = np.maximum(observed[0], 1e-9)
    table = {
        "against": np.concatenate([[one.name] * one.size for one in variables]),
        "label": np.concatenate([one.labels for one in variables]),
        "centre": np.concatenate([one.centres for one in variables]),
        "objects": observed[0],
    }
    for name, sums in ("", observed), ("expected_", expected):
        mean, square = sums[1:] / np.maximum(sums[0], 1e-9)
        table |= {f"{name}mean": mean, f"{name}width": np.sqrt(np.maximum(square + 1, 0))}
    errors = np.sqrt(np.maximum(variance[1:], 0)) / count
    return table | {"mean_error": errors[0], "width_error": errors[1] / 2}
