"""Tests of the evidence about each object's type: its classifier's score, and any known type.

A calibration from draws holds only if the classifier treats real objects as it treats simulated ones. So the catalogue
is set against the accepted draws, reweighted to the fit, in bins of the score:

- `distribution`: the number of objects in each bin.
- `types`: in each bin, the sum of the chances of not being of the first population that the other data give. This fails
  if the scores have the expected distribution but tell less, or more, about the type.

Both are conditional moment tests, as in `residuals.py`. Whatever the fitted parameters could absorb, such as another
share of contaminants, is regressed out, and the variance counts the draws' noise and a small tolerance.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc

from tauprobe.arrays import Columns, Floats, Integers, Mask, length, take
from tauprobe.inference.catalogue import KNOWN_TYPE
from tauprobe.inference.checks.assumptions import expected_catalogue
from tauprobe.inference.checks.residuals import FALSE_ALARM, ChiSquare, expected_moments
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.inference.scores.from_catalogue import CatalogueCalibration
from tauprobe.inference.scores.from_draws import FEWEST_OF_A_KIND, sample_index
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE
from tauprobe.sampling.sample import Draws, Sample

_QUANTILES = 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 0.95
"""The edges of the bins, which are narrow among the low scores where the contaminants are."""
_OF_DOUBT = 0.1, 0.3, 0.5, 0.7
"""Further edges, as quantiles of the objects whose type is in doubt. With a good classifier those are few."""
_FEWEST_IN_BIN = 15
"""Of objects, and of effective draws."""
_TOLERANCE = 0.03
"""The error of the simulation that a bin is allowed, as a share of its sum."""
_LEAST_LEFT = 0.03
_DRIFT = 2.0
"""The factor by which a calibration from the catalogue may change the number of contaminants."""
_CHUNK = 2**14
_OTHER_BEHAVIOUR = (
    "The classifier behaves differently on the data than on the simulated objects, or the contaminants are not as "
    "simulated. The scores are then miscalibrated, which may bias the fit, and so may any threshold on them. Compare "
    "with a fit that does not use the score, and see the report's figure of the scores."
)


@dataclass(frozen=True)
class ScoreCheck:
    """`source` says what calibrated the scores: "draws", "catalogue", or None if they are not used."""

    source: str | None
    scored: int
    """The objects whose score counts in the fit."""
    tests: dict[str, ChiSquare]
    bins: Columns
    """A row for each bin of the score, for the report."""
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem, sample: Sample, fit: Fit) -> Self:
        catalogue, term = problem.catalogue, fit.efficiency.score
        has_score = np.isfinite(catalogue.objects[SCORE])
        used = np.zeros_like(has_score) if term is None else term.applies(catalogue.objects)
        tests, bins = dict[str, ChiSquare](), dict[str, Any]()
        source = None if term is None else "draws"
        if isinstance(term, CatalogueCalibration):
            source = "catalogue"
            weight = catalogue.weight[used]
            edges = _edges(problem, fit, take(catalogue.objects, used), weight, weight.sum())
            bins = _observed_bins(problem, fit, edges, used)
        elif SCORE in sample.queried.objects and fit.converged and not fit.at_range_edge.any():
            tests, bins = _compared(problem, fit, expected_catalogue(problem, sample, fit))
        scored, unused = (round(float(catalogue.weight @ rows)) for rows in (used, has_score & ~used))
        warnings = *_about_use(problem, sample, source, scored, unused), *_about_tests(tests)
        if isinstance(term, CatalogueCalibration):
            warnings = *warnings, *_about_drift(fit, term.others_without_scores)
        return cls(source, scored, tests, bins, warnings)

    @property
    def figures(self) -> dict[str, Any]:
        tests = {name: asdict(test) for name, test in self.tests.items()}
        return {"calibration": self.source, "objects": self.scored, "tests": tests}


def _about_use(
    problem: Problem, sample: Sample, source: str | None, scored: int, unused: int
) -> Iterator[str]:
    live = SCORE in sample.queried.objects
    if len(problem.model.populations) == 1:
        yield "The score has no effect, since the model has one population. Add the contaminants that it tells apart."
    elif source == "catalogue":
        yield Note(
            f"No simulated object has a score, so the scores of {scored:,} objects were calibrated from the catalogue "
            "itself, by a monotone function of their rank. That finds only the contaminants that the model tells from "
            "Ia, adds no precision, and cannot test the classifier. A simulation with the same "
            "scores has none of these limits."
        )
    elif source == "draws":
        if protocols.declared_efficiencies(problem.model) is not None:
            yield Note("The declared efficiencies were not used: with a score, they are measured.")
        if unused:
            yield f"The scores of {unused:,} objects were not used, since no simulated object of their sample has one."
    elif live and problem.treatment is Treatment.CANCELS:
        yield Note(
            "The score has no effect. The classifiers see only columns that are fitted, so under the model it tells "
            "nothing more about an object's type."
        )
    elif live:
        yield (
            f"The score was not used, since it takes {FEWEST_OF_A_KIND} accepted draws of "
            f"{problem.model.populations[0]} and as many of the contaminants, with scores that differ, to calibrate "
            "it. Lower the threshold, or make more draws."
        )
    else:
        yield "The score was not used, since it is the same for all the objects that may be contaminants."


def _about_drift(fit: Fit, without: float) -> Iterator[str]:
    """The parameters and a calibration from the catalogue are fitted in turn, and can lead each other astray."""
    found = float(fit.likelihood.weight @ (1 - fit.likelihood.density.log_and_posterior(fit.theta)[1][0]))
    low, high = sorted((found, without))
    if high > _DRIFT * low and high - low > 3 * math.sqrt(high):
        yield Reason(
            f"The fit finds {found:.0f} contaminants with the score and {without:.0f} without it, though the two "
            "should agree, so the catalogue has failed to calibrate this score. That happens when a score mostly "
            "repeats the fitted values. Remove data.score, or give a simulation that has the same scores."
        )


def _about_tests(tests: dict[str, ChiSquare]) -> Iterator[str]:
    findings = {
        "distribution": "The data's scores are not distributed as the fit expects",
        "types": "The data's scores do not go with their brightness and colour as the fit expects",
    }
    for name, test in tests.items():
        if test.p < FALSE_ALARM:
            chance = f"p = {test.p:.0e}" if test.p > 1e-99 else "p < 1e-99"
            yield Reason(
                f"{findings[name]} (χ² = {test.chi2:.0f} for {test.dof} degrees of freedom, {chance}). "
                + _OTHER_BEHAVIOUR
            )
            return


def _density(problem: Problem, fit: Fit, objects: Columns, evidence: tuple[str, ...]) -> MixtureDensity:
    """R with only these columns of `evidence`."""
    used = {name: objects[name] for name in problem.catalogue.columns}
    factors = fit.efficiency.log({**used, **{name: objects[name] for name in evidence if name in objects}})
    return MixtureDensity.mixed(problem.model, used, factors)


def _edges(problem: Problem, fit: Fit, objects: Columns, weight: Floats, size: float) -> Floats:
    """The highest score in each bin but the last, for `size` objects. Equal scores always share a bin."""
    values, index = np.unique(objects[SCORE], return_inverse=True)
    chance = _density(problem, fit, objects, (SCORE,)).log_and_posterior(fit.theta)[1][0]
    doubt = np.cumsum(np.bincount(index, weight * chance * (1 - chance)))
    upto, least = np.cumsum(np.bincount(index, weight)) / weight.sum(), _FEWEST_IN_BIN / size
    places = np.append(
        np.searchsorted(upto, _QUANTILES), np.searchsorted(doubt, doubt[-1] * np.array(_OF_DOUBT))
    )
    places = places.clip(max=len(values) - 1)
    edges, last = [], 0.0
    # A pile of equal scores also begins a bin.
    for k in np.union1d(places, places[np.diff(upto, prepend=0)[places] > least] - 1):
        if k >= 0 and upto[k] - last >= least and 1 - upto[k] >= least:
            edges.append(values[k])
            last = upto[k]
    return np.array(edges)


def _members(edges: Floats, scores: Floats, rows: Mask) -> Mask:
    return np.asarray((np.searchsorted(edges, scores) == np.arange(len(edges) + 1)[:, None]) & rows)


def _observed_bins(problem: Problem, fit: Fit, edges: Floats, rows: Mask) -> dict[str, Any]:
    objects = problem.catalogue.objects
    weights = _members(edges, objects[SCORE], rows) * problem.catalogue.weight
    count, scores = weights.sum(axis=1), objects[SCORE][rows]
    first = _density(problem, fit, objects, (SCORE,)).log_and_posterior(fit.theta)[1][0]
    ends = np.concatenate([[np.min([*scores, *edges])], edges, [np.max([*scores, *edges])]])
    with np.errstate(invalid="ignore"):
        return {
            "population": np.full(len(count), problem.model.populations[0]),
            "low": ends[:-1],
            "high": ends[1:],
            "objects": count,
            "mean_score": weights[:, rows] @ scores / count,
            "probability": weights @ first / count,
        }


def _compared(problem: Problem, fit: Fit, draws: Draws) -> tuple[dict[str, ChiSquare], dict[str, Any]]:
    """The tests and the table of bins, in the samples where both have scores. `draws` are the expected catalogue."""
    catalogue, model = problem.catalogue, problem.model
    # Only objects with a score are compared, so it does not matter how many of either lack one.
    group, own_group = protocols.groups(model, draws.objects), protocols.groups(model, catalogue.objects)
    scored = np.isfinite(catalogue.objects[SCORE])
    drawn = np.isfinite(draws.objects[SCORE]) & (draws.weight > 0)
    drawn &= np.isin(sample_index(draws.objects), sample_index(catalogue.objects)[scored])
    scored &= np.isin(own_group, group[drawn])
    drawn &= np.isin(group, own_group[scored])
    if not scored.any():
        return {}, {}
    draws, (present, group) = draws.take(drawn), np.unique(group[drawn], return_inverse=True)
    counts = np.bincount(own_group, catalogue.weight * scored)[present].astype(float)
    weight = draws.weight * (counts / np.bincount(group, draws.weight))[group]
    edges = _edges(
        problem, fit, draws.objects, weight, 1 / (1 / counts.sum() + weight @ weight / counts.sum() ** 2)
    )
    size = len(edges) + 1

    def terms(objects: Columns) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, length(objects), _CHUNK):
            some = take(objects, rows := slice(start, start + _CHUNK))
            member = _members(edges, some[SCORE], np.ones(length(some), dtype=bool))
            other = 1 - _density(problem, fit, some, ()).log_and_posterior(fit.theta)[1][0]
            gradient = _density(problem, fit, some, (SCORE,)).log_and_gradient(fit.theta)[1]
            yield rows, np.vstack([member, member * other, gradient])

    own_weight = catalogue.weight[scored]
    observed = sum(values @ own_weight[rows] for rows, values in terms(take(catalogue.objects, scored)))
    expected, covariance, noise = expected_moments(terms(draws.objects), weight, group, counts)
    # A group's covariance is estimated about its own mean, which few draws would follow too closely.
    shortfall = np.sum(np.bincount(group, weight**2) / counts) / counts.sum()
    covariance, noise = (matrix / max(1 - shortfall, 0.1) for matrix in (covariance, noise))

    counted, gradient = np.arange(size), np.arange(2 * size, len(expected))
    # The sums of chances are skewed where next to no contaminant is expected, so those bins are not tested.
    common = (
        size + counted[np.diag(covariance)[size : 2 * size] * _FEWEST_IN_BIN < expected[size : 2 * size] ** 2]
    )
    tested = {"distribution": (counted, gradient), "types": (common, np.append(counted, gradient))}
    allowed, difference = np.diag((_TOLERANCE * expected) ** 2), observed - expected
    tests = {
        name: _chi_square(difference, covariance, noise, allowed, *rows) for name, rows in tested.items()
    }

    weights = _members(edges, draws.objects[SCORE], np.ones(len(draws), dtype=bool)) * weight
    first = draws.objects[TRUE_TYPE] == 0
    share = weights @ first / expected[:size]
    bins = _observed_bins(problem, fit, edges, scored) | {
        "expected": expected[:size],
        "expected_error": np.sqrt(np.diag(covariance + noise)[:size].clip(min=0)),
        "share": share,
        "share_error": np.linalg.norm(weights * (first - share[:, None]), axis=1) / expected[:size],
    }
    return {name: test for name, test in tests.items() if test.dof}, bins


def _chi_square(
    difference: Floats, covariance: Floats, noise: Floats, allowed: Floats, rows: Integers, given: Integers
) -> ChiSquare:
    """Of these `rows` of the difference, once the `given` ones are regressed out."""
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-12 * np.diag(covariance).max() + 1e-300))
    scaled, projection = covariance / np.outer(units, units), np.eye(len(units))[rows]
    projection[:, given] = -scaled[np.ix_(rows, given)] @ np.linalg.pinv(
        scaled[np.ix_(given, given)], 1e-10, True
    )
    projection /= units
    sizes, axes = np.linalg.eigh(projection @ covariance @ projection.T)
    axes = axes[:, sizes > _LEAST_LEFT]
    tolerance = axes.T @ (allowed[np.ix_(rows, rows)] / units[rows] ** 2) @ axes
    projection = axes.T @ projection
    along = projection @ difference
    chi2 = float(along @ np.linalg.solve(projection @ (covariance + noise) @ projection.T + tolerance, along))
    return ChiSquare(chi2, len(along), float(chdtrc(len(along), chi2)) if len(along) else 1.0)


def about_known_types(problem: Problem, fit: Fit) -> Iterator[str]:
    """Who gets a spectrum may depend on the data and the score. If it depends on the type too, the fit is biased.

    The known objects of the first population are then more, or fewer, than their other data lead one to expect.
    """
    objects = problem.catalogue.objects
    if KNOWN_TYPE not in objects or len(problem.model.populations) == 1:
        return
    known = take(objects, (objects[KNOWN_TYPE] >= 0) & ~protocols.exempt(problem.model, objects))
    if not length(known):
        return
    chance = _density(problem, fit, known, (SCORE,)).log_and_posterior(fit.theta)[1][0]
    found, expected = int(np.sum(known[KNOWN_TYPE] > 0)), float(np.sum(1 - chance))
    # The fit has followed these objects a little, which only makes the test more lenient.
    variance = float(chance @ (1 - chance)) + (_TOLERANCE * expected) ** 2 + 1
    if math.erfc(abs(found - expected) / math.sqrt(2 * variance)) < FALSE_ALARM:
        yield Reason(
            f"Of the {length(known):,} objects of known type, {found:,} are not {problem.model.populations[0]}, but "
            f"their other data suggest {expected:.0f}. If a type is recorded more often for some kinds than for "
            "others, the remaining objects are no fair sample and the fit is biased. Keep every object that had a "
            "spectrum, and list each kind in data.known_types."
        )
