"""Warns of cuts on a survey's catalogue that neither the model nor a simulation repeats, so that none corrects them.

The usual one is a cut on a classifier's recorded probability, in one of SNANA's `PROB_` columns. The study may make it
with `keep`, or the file may have had it already, which shows as a sharp lower edge to the probabilities.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import logit

from tauprobe.arrays import Floats, Mask
from tauprobe.config.schema import Study
from tauprobe.errors import DataError
from tauprobe.inputs.recommended.cuts import edge
from tauprobe.inputs.simulated_fits import SimulatedFits
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason
from tauprobe.models.survey.section import SampleSection, SurveySection
from tauprobe.models.survey.tables.reading import assign_samples
from tauprobe.row_filter import matching, spelled

_FEWEST = 150
_LEAST_CUT = 0.02
"""Probabilities that reach below this have had no cut that matters."""
_USUAL_THRESHOLDS = {0.1: 0.01, 0.2: 0.01, 0.3: 0.01, 0.5: 0.02, 0.7: 0.005, 0.8: 0.005, 0.9: 0.003}
"""Each with how far above it the lowest probability may lie."""
_NOTABLE = 0.002
"""The share of a sample that a cut must remove to be warned of."""
_CORRECT_IT = (
    "To correct it, add that classifier under [[classifiers]], or give [simulations] a table of simulated fits that "
    "has its scores and make the cut in the sample's `keep`."
)


def about_uncorrected_cuts(
    study: Study, uncut: TableSource, fitted: TableSource, simulated: SimulatedFits | None
) -> Iterator[str]:
    """`uncut` holds every row of the catalogue's files, and `fitted` those that are left to fit."""
    section = study.model
    if not isinstance(section, SurveySection) or (study.simulations and study.simulations.flag):
        return
    found = [] if simulated else list(_about_keep(study, section, _quiet(uncut)))
    yield from (warning for _, _, warning in found)
    members = assign_samples(section, _quiet(fitted))
    for index, sample in enumerate(section.samples):
        if (study.classifiers and sample.classified) or not (members == index).any():
            continue
        told = {name.upper() for own, name, _ in found if own in (index, None)}
        others = None
        if simulated:
            others = simulated.source.subset(simulated.objects["sample"] == index)
            # A test that the simulation has no column for is warned of when the simulation is read.
            told = {name.upper() for name in (*study.data.keep, *sample.keep) if not others.has(name)}
        for name in _score_columns(fitted):
            if name.upper() not in told:
                yield from _about_edge(sample, index, name, fitted.subset(members == index), others)


def _about_keep(
    study: Study, section: SurveySection, rows: TableSource
) -> Iterator[tuple[int | None, str, str]]:
    """With no simulated fits, a test under `keep` acts on the catalogue alone.

    Yields the index of the sample, or None for `data.keep`, with the column and the warning.
    """
    # Without `select`, the recorded scores may stand for the study's own classifier.
    classified = bool(study.classifiers) and not study.data.select
    if not classified:
        for name, warning in _uncorrected_tests(rows, study.data.keep, "data.keep", None):
            yield None, name, warning
    for index, sample in enumerate(section.samples):
        if sample.keep and not (classified and sample.classified):
            kept = rows.subset(matching(rows, study.data.keep))
            members = kept.subset(assign_samples(section, kept) == index)
            for name, warning in _uncorrected_tests(
                members, sample.keep, f"model.samples.{index}.keep", sample
            ):
                yield index, name, warning


def _uncorrected_tests(
    rows: TableSource, tests: Mapping[str, Any], key: str, sample: SampleSection | None
) -> Iterator[tuple[str, str]]:
    """The tests on a score that remove rows, and those of a `sample` on m, x1 or c that its own cuts do not repeat.

    A range of m, x1 or c in `data.keep` is checked later, against the draws.
    """
    for name, test in tests.items():
        passed, own = matching(rows, {name: test}), rows.own(name)
        lost, remedy = np.zeros(len(rows), dtype=bool), _CORRECT_IT
        if name.upper().startswith("PROB_"):
            lost = ~passed & (_scores(rows, name) >= 0)
        elif sample is not None and own in ("m", "x1", "c"):
            lost = ~passed & _within_cuts(sample, own, rows.numbers(name, allow_missing=True))
            remedy = f"Make the cut with the sample's {'`detection`' if own == 'm' else '`cuts`'} too."
        if lost.sum() > _NOTABLE * len(rows):
            warning = Reason(
                f"{key}.{name} = {spelled(test)} removes {lost.sum():,} of {len(rows):,} rows, but the model does not "
                f"make that cut, so this selection is not corrected and may bias the cosmology. {remedy}"
            )
            yield name, warning
        rows = rows.subset(passed)


def _within_cuts(sample: SampleSection, name: str, values: Floats) -> Mask:
    """Which values of m, x1 or c the sample's own cuts and hard limit allow."""
    low, high = next((ends for key, ends in sample.cuts.items() if key == name), (-math.inf, math.inf))
    if name == "m" and sample.detection.limit is not None and not sample.detection.width:
        high = sample.detection.limit
    return (values > low) & (values < high)


def _about_edge(
    sample: SampleSection, index: int, name: str, rows: TableSource, simulated: TableSource | None
) -> Iterator[str]:
    scores = _scores(rows, name)
    if (threshold := lower_cut(scores[scores >= 0])) is None:
        return
    found = f"The sample '{sample.name}' seems to have been cut at {name} = {threshold:g}"
    if simulated is None or not len(simulated) or not simulated.has(name):
        cause = (
            "no classifier or simulation repeats that cut"
            if simulated is None
            else f"the simulation has no {name}"
        )
        yield Reason(
            f"{found}, but {cause}, so this selection is not corrected and may bias the cosmology. {_CORRECT_IT}"
        )
        return
    others = _scores(simulated, name)
    if (below := np.mean((others >= 0) & (others < threshold))) * len(scores) > 10:
        yield Reason(
            f"{found}, but {below:.1%} of its simulated rows lie below that, so this selection is not corrected "
            f"and may bias the cosmology. To correct it, set model.samples.{index}.keep.{name} = "
            f"{{ start = {threshold:g} }}."
        )


def lower_cut(scores: Floats) -> float | None:
    """The threshold at which these probabilities were cut from below, or None if their lower end is a natural tail.

    In log odds a tail thins out, and its lowest 20 values span over twice the range of the next 40. At a cut the
    density is about level, and they span half of that range. In between, a lowest value just above a usual threshold
    decides.
    """
    if len(scores) < _FEWEST or (least := float(scores.min())) < _LEAST_CUT:
        return None
    lowest, middle, inner = logit(np.sort(scores)[[0, 20, 60]].clip(max=1 - 1e-6))
    for threshold, room in _USUAL_THRESHOLDS.items():
        if threshold <= least < threshold + room and middle - lowest < 2 * (inner - middle):
            return threshold
    return -edge(-scores) if middle - lowest < 0.7 * (inner - middle) else None


def _score_columns(source: TableSource) -> list[str]:
    return [name for name in source.table.names if name.upper().startswith("PROB_")]


def _scores(source: TableSource, name: str) -> Floats:
    """−1 for a row with no probability. No fit needs this column, so a fault in it is no error."""
    try:
        scores = source.numbers(name, allow_missing=True)
    except DataError:
        return np.full(len(source), -1.0)
    return np.where((scores >= 0) & (scores <= 1), scores, -1.0)


def _quiet(source: TableSource) -> TableSource:
    """A copy that repeats no note, and allows rows that belong to no sample, as a table of simulated fits does."""
    copy = source.detached()
    copy.simulated = True
    return copy
