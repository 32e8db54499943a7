"""Classifiers and thresholds, judged by the cosmology that a survey would get with each."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tauprobe.config.by_parameter import error_target, parameter_index
from tauprobe.config.compare import NONE, PERFECT, CandidateSection, CompareSection
from tauprobe.config.loading import LoadedStudy, StudySource, load
from tauprobe.config.schema import ComparisonStudy, IntegrationSection, Study
from tauprobe.errors import StudyError, TauprobeError, nearest
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.inference.comparison.appraisal import Appraisal, appraise
from tauprobe.inference.comparison.biases import Biases
from tauprobe.inference.comparison.survey import ExpectedSurvey, Selection
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.querying import DEFAULT_CACHE
from tauprobe.report.progress import progress_bars
from tauprobe.results.comparison import Comparison, Entry, conclude_comparison
from tauprobe.results.provenance import provenance
from tauprobe.workflows.cluster.scheduler import Scheduler, connect
from tauprobe.workflows.comparison.candidates import Answered, Asker
from tauprobe.workflows.comparison.common_draws import prepare_survey
from tauprobe.workflows.comparison.common_table import CommonTable
from tauprobe.workflows.forecast import cost_of
from tauprobe.workflows.session import CacheFile

_USUAL_SHIFT = {"m": -0.2}


def compare(
    study: StudySource,
    cache: CacheFile = DEFAULT_CACHE,
    *,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    offline: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
) -> Comparison:
    """Rank candidate classifiers and thresholds by the error that a survey can expect with each.

    The study's [compare] table lists the candidates. One that fails is listed in the comparison's `failed`, and its
    error is raised only if every candidate fails.

    Parameters
    ----------
    study, cache, seed, overrides, offline, progress, scheduler
        As for `run`.

    Returns
    -------
    Comparison
        Each candidate's efficiency, purity, errors and biases at each of its thresholds, and its rank.

    Examples
    --------
    >>> comparison = tauprobe.compare("compare.toml")
    >>> comparison.summary()
    >>> comparison.plot("thresholds")
    """
    started, loaded = time.perf_counter(), with_photoz(load(study, seed, overrides, ComparisonStudy))
    section, model = loaded.study.compare, loaded.model
    assert section is not None
    # Mistakes that need no classifier to be found are reported before any is started.
    target = error_target(IntegrationSection(target=loaded.study.integration.target), model)
    assert target is not None
    parameter, shift = _ranked_parameter(loaded, section), _contaminant_shift(model, section)
    table = None if loaded.study.simulations is None else CommonTable.of(loaded, section.detected)
    make_survey = prepare_survey(loaded, section.detected) if table is None else lambda _: table.survey

    with connect(scheduler, loaded) as connected, threadpool_limits(1):
        survey = make_survey(connected.executor)
        asker = Asker(loaded, survey, table, cache, offline, progress, connected.executor)
        own, answered, failed = asker.ask_own(), {}, {}
        for candidate in section.candidates:
            try:
                answered[candidate.name] = asker.ask(candidate, after=own)
            except TauprobeError as error:
                failed[candidate.name] = error
        if not answered:
            name, first = next(iter(failed.items()))
            kind = next(kind for kind in type(first).__mro__ if kind.__module__ == TauprobeError.__module__)
            raise kind(f"no candidate could be compared. '{name}': {first}") from None

        trials = _trials(section.candidates, answered, own, survey)
        each = partial(appraise, Biases(survey, own.selection(), shift), target)
        appraisals = connected.executor.map(each, (selection for *_, selection in trials))
        method = "plain" if loaded.study.integration.method == "plain" or not survey.draw_at else "sobol"
        with progress_bars(progress) as bars:
            entries = [
                Entry(
                    name,
                    threshold,
                    selection.passed[: len(survey.draws)],
                    found,
                    _needs(found, method, stages),
                )
                for (name, threshold, stages, selection), found in zip(
                    trials, bars.track(appraisals, len(trials), "expected fits"), strict=True
                )
            ]

    data = Data(Catalogue(survey.draws.objects, survey.draws.weight), "expected", {})
    seconds = time.perf_counter() - started
    return conclude_comparison(
        survey,
        entries,
        parameter,
        shift,
        method,
        failed,
        asker.counts,
        [
            *_about_unused_tables(loaded.study),
            *loaded.notes,
            *(table.notes if table else ()),
            *connected.warnings,
            *asker.warnings,
        ],
        provenance(loaded.study, loaded.label, data, asker.counts, seconds),
    )


def _trials(
    candidates: Sequence[CandidateSection],
    answered: Mapping[str, Answered],
    own: Answered,
    survey: ExpectedSurvey,
) -> list[tuple[str, float | None, Answered, Selection]]:
    """Each candidate at each threshold, the two references, and then each candidate's score as evidence."""
    trials: list[tuple[str, float | None, Answered, Selection]] = [
        (candidate.name, threshold, stages, stages.selection(threshold))
        for candidate in candidates
        if (stages := answered.get(candidate.name))
        for threshold in dict.fromkeys(candidate.thresholds or [stages.counts[-1].threshold])
    ]
    none, objects = own.selection(), survey.queried.objects
    wanted = (objects[TRUE_TYPE] == 0) | protocols.exempt(survey.model, objects)
    perfect = Selection(none.passed & wanted, (*none.seen, TRUE_TYPE), none.asked)
    trials += [(PERFECT, None, own, perfect), (NONE, None, own, none)]
    if len(survey.model.populations) > 1:
        trials += [(name, None, stages, stages.as_evidence()) for name, stages in answered.items()]
    return trials


def _needs(appraisal: Appraisal, method: str, stages: Answered) -> dict[str, float]:
    prices = [stage.cost_per_query for stage in stages.stages]
    return cost_of(
        appraisal.draws_needed.get(method, np.nan), appraisal.share_asked.tolist(), stages.counts, prices
    )


def _about_unused_tables(study: Study) -> Iterator[str]:
    if study.data.file is not None and study.simulations is None:
        yield (
            "data.file is not read. The objects are drawn from [model], so in a survey check that each sample's "
            "redshifts, share and errors describe yours."
        )
    if study.systematics:
        yield "[[systematics]] are not included: the errors are statistical, and the biases those of selection."


def _ranked_parameter(loaded: LoadedStudy, section: CompareSection) -> str:
    model = loaded.model
    if section.parameter is not None:
        return model.names[parameter_index(model, section.parameter, "compare.parameter")]
    primary = [parameter.name for parameter in model.parameters if parameter.primary]
    return [*(loaded.study.integration.target or ()), *{"w0"} & set(primary), *primary, *model.names][0]


def _contaminant_shift(model: Model, section: CompareSection) -> dict[str, float]:
    predicted = protocols.column_roles(model).predicted
    if section.contaminant_shift is None:
        usable = len(model.populations) > 1 and set(_USUAL_SHIFT) <= set(predicted)
        return dict(_USUAL_SHIFT) if usable else {}
    for name in section.contaminant_shift:
        if name not in predicted:
            raise StudyError(
                f"compare.contaminant_shift: the model predicts no column '{name}'; {nearest(name, predicted)}"
            )
    return section.contaminant_shift
