"""Warnings that the data or the classifiers' answers contradict what the study assumes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import bdtr, bdtrc, chdtrc, kolmogorov

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.normaliser import effective_draws, reweight
from tauprobe.inference.problem import Problem
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.sample import Draws, Sample

_FALSE_ALARM = 1e-4
_LARGE_DISTANCE = 0.05


def expected_catalogue(problem: Problem, sample: Sample, fit: Fit) -> Draws:
    """The accepted draws, weighted to be the catalogue that the best fit expects."""
    accepted = sample.accepted
    weight, group = (
        reweight(problem.model, accepted, sample.centre, fit.theta),
        protocols.groups(problem.model, accepted.objects),
    )
    return replace(accepted, weight=weight * (problem.counts[group] / np.bincount(group, weight)[group]))


def about_declared_efficiencies(problem: Problem, sample: Sample) -> Iterator[str]:
    model = problem.model
    if len(model.populations) == 1 or problem.scored or set(protocols.efficiencies(model)) == {None}:
        return
    if (efficiencies := protocols.declared_efficiencies(model)) is None:
        yield "Only some populations declare an efficiency, so none was used. Declare it for all, or for none."
        return
    for t, (name, declared) in enumerate(zip(model.populations, efficiencies, strict=True)):
        rows = sample.queried.objects[TRUE_TYPE] == t
        draws, passed = sample.queried.take(rows), sample.passed[rows]
        if not rows.any():
            continue
        # If the declaration holds, the answers are coin tosses wherever the draws were placed.
        tails = (
            bdtr(passed.sum(), len(passed), declared),
            bdtrc(passed.sum() - 1, len(passed), declared),
        )
        measured = np.average(passed, weights=draws.weight)
        advice = "R is then wrong, and so is the fit: remove `efficiency`, and it is measured."
        if min(tails) < _FALSE_ALARM / 10:
            yield Reason(
                f"'{name}' declares an efficiency of {declared:g}, but {measured:.3g} of its draws pass. {advice}"
            )
        elif varying := [c for c in problem.catalogue.columns if _depends(draws.objects[c], passed)]:
            yield Reason(
                f"'{name}' declares a constant efficiency, but it varies with {', '.join(varying)}. {advice}"
            )


def _depends(values: Floats, passed: Mask) -> bool:
    """Pearson's test that the pass rate is the same in up to ten equal bins."""
    rate = passed.mean()
    bins = int(min(10, len(passed) * min(rate, 1 - rate) / 10))
    if bins < 2:
        return False
    parts = np.array_split(passed[np.argsort(values)], bins)
    statistic = sum(len(part) * (part.mean() - rate) ** 2 for part in parts) / (rate * (1 - rate))
    return bool(chdtrc(bins - 1, statistic) < _FALSE_ALARM / 10)


def about_the_data(problem: Problem, sample: Sample, fit: Fit, judged: bool) -> Iterator[str]:
    """Each column against the fitted model. If `judged`, the tests of the residuals say how much a misfit matters."""
    catalogue = problem.catalogue
    if fit.at_range_edge.any() or not fit.converged:
        return
    accepted = expected_catalogue(problem, sample, fit)
    weight = accepted.weight
    effective = 1 / (1 / catalogue.size + 1 / effective_draws(weight))
    for name in (
        name
        for name in protocols.column_roles(problem.model).predicted
        if name in catalogue.columns and name in accepted.objects
    ):
        values, expected = catalogue.objects[name], accepted.objects[name]
        order = np.argsort(np.concatenate([values, expected]))
        steps = np.concatenate([catalogue.weight / catalogue.weight.sum(), -weight / weight.sum()])
        distance = np.abs(np.cumsum(steps[order])).max()
        span = np.ptp(expected)
        strays = np.flatnonzero(np.abs(values - expected.min() - span / 2) > 1.25 * span)
        if len(accepted) >= 200 and catalogue.weight[strays].sum() >= 1:
            yield Reason(
                f"{len(strays):,} of the objects lie far outside all that the model selects, the first with "
                f"{name} = {values[strays[0]]:g}, and may pull the fit. Check for placeholder values, or add a "
                "population that explains them."
            )
        elif (chance := kolmogorov(distance * np.sqrt(effective))) < _FALSE_ALARM:
            finding = (
                f"The data's {name} does not follow the fitted model (Kolmogorov–Smirnov distance {distance:.2g}, "
                f"p = {chance:.1g})"
            )
            advice = "Check the populations, and that the study's selection is the one that made the sample."
            # With no Hubble residuals to test, nothing bounds the effect. A distance D can move a mean by 2.5 D
            # standard deviations, which is over five errors whenever this test fails.
            if not judged:
                yield Reason(f"{finding}, so the fit may be biased. {advice}")
            else:
                yield (
                    f"{finding}. {advice}"
                    if distance > _LARGE_DISTANCE
                    else Note(f"{finding}, but is near it.")
                )


def about_dropped_rows(
    model: Model, kept: Mapping[str, tuple[float, float]], sample: Sample
) -> Iterator[str]:
    """Dropping rows by a column that the model draws is a selection, unless the study's own makes the same cut."""
    accepted = sample.accepted
    kinds, absorbed = (
        protocols.column_roles(model).kinds,
        protocols.absorbs_error_cuts(model, accepted.objects),
    )
    for name, (low, high) in kept.items():
        if name in accepted.objects:
            values = accepted.objects[name]
            lost = ((values < low) | (values > high)) & ~(absorbed & (kinds.get(name) == "error"))
            if (outside := np.average(lost, weights=accepted.weight)) > 1e-3:
                yield Reason(
                    f"The fit is biased: data.keep cuts on {name}, but the selection does not, and {outside:.1%} "
                    "of what it selects lies outside that range. Make the cut with the detection limit or a `cuts` "
                    "classifier, and select = true."
                )
