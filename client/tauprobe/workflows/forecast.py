"""What a target will cost with each method, from a small pilot."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tauprobe.config.by_parameter import error_target
from tauprobe.config.loading import StudySource, load
from tauprobe.config.schema import IntegrationSection, Method
from tauprobe.errors import StudyError
from tauprobe.inference.catalogue import Data
from tauprobe.inference.errors.selection_fraction import stage_efficiencies
from tauprobe.inference.planning.displacement import Displaced, displaced_fits
from tauprobe.inference.planning.extrapolation import Need, draws_needed, learnable, plain_draws_needed
from tauprobe.inference.planning.targets import FEWEST_TO_STOP, ErrorTarget
from tauprobe.inference.solution import Outcome, Solution
from tauprobe.querying import DEFAULT_CACHE, StageCounts
from tauprobe.results.forecast import Forecast
from tauprobe.results.record import query_totals
from tauprobe.workflows.cluster.scheduler import Scheduler
from tauprobe.workflows.integration import integrate
from tauprobe.workflows.session import CacheFile, Session, integrate_data, open_session
from tauprobe.workflows.table_forecast import Range, forecast_table

DEFAULT_PILOT = 8192
_FEWEST_ROWS = 100
"""In the pilot on a table of simulations."""
_OVERSHOOT = 1.05
"""A run grows by at least a tenth at a time, so on average it passes its target by half of that."""
_NINETY_PERCENT = 1.645


def forecast(
    study: StudySource,
    cache: CacheFile = DEFAULT_CACHE,
    *,
    pilot: int | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    offline: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
) -> Forecast:
    """Predict the queries and hours that a study's target needs. The other arguments are those of `run`.

    `sobol` and `adaptive` each get at most `pilot` draws. They are the first draws of the real run, so the
    cache saves paying for them again.
    """
    loaded = load(study, seed, overrides)
    section, root = loaded.study.integration, np.random.SeedSequence(loaded.study.seed)
    target = error_target(section, loaded.model)
    if target is None:
        raise StudyError(
            f"{loaded.label} has a fixed number of queries, so there is nothing to forecast. Give it a target, "
            f"as with --set integration.target.{loaded.model.names[0]}=0.001"
        )
    fewest = FEWEST_TO_STOP if loaded.study.simulations is None else _FEWEST_ROWS
    if pilot is not None and pilot < fewest:
        raise StudyError(f"a pilot needs at least {fewest} queries; found {pilot}")
    if loaded.study.simulations is not None:
        with open_session(loaded, cache, offline, progress, scheduler) as session:
            return _conclude(session, session.data, *forecast_table(session, pilot))
    pilot = DEFAULT_PILOT if pilot is None else pilot

    def limited(method: Method) -> IntegrationSection:
        return section.model_copy(update={"method": method, "max_queries": pilot})

    with open_session(loaded, cache, offline, progress, scheduler) as session:
        data, problem, adaptive = integrate_data(session, limited("adaptive"), root)
        sobol = integrate(problem, session.selector, limited("sobol"), root)
        patterned = learnable(adaptive.integral.sample)
        near_sobol, near_adaptive = (
            displaced_fits(problem, one, _NINETY_PERCENT) for one in (sobol, adaptive)
        )
        draws = {
            # The adaptive pilot knows the integrand best, and so also how plain draws would fare.
            "plain": _plain_draws(target, adaptive, near_adaptive),
            "sobol": _draws(target, sobol, near_sobol, patterned, pilot),
            "adaptive": _draws(target, adaptive, near_adaptive, patterned, pilot),
        }
        draws["auto"] = draws["adaptive"]
        return _conclude(session, data, draws, _reach(session, sobol), _warnings(draws, adaptive, pilot))


def _conclude(
    session: Session,
    data: Data,
    draws: Mapping[str, Range],
    share_asked: Sequence[float],
    warnings: Sequence[str],
) -> Forecast:
    session.pipeline.confirm()
    stages = session.pipeline.counts()
    prices = [stage.cost_per_query for stage in session.loaded.study.classifiers]
    methods = {}
    for method, numbers in draws.items():
        likely, low, high = (cost_of(number, share_asked, stages, prices) for number in numbers)
        methods[method] = {**likely, "queries_low": low["queries"], "queries_high": high["queries"]}
    return Forecast(
        methods,
        query_totals(stages),
        [*warnings, *data.notes, *session.pipeline.warnings],
        session.provenance(data),
    )


def _plain_draws(target: ErrorTarget, pilot: Outcome, displaced: Displaced) -> Range:
    def gap(solution: Solution) -> float:
        return target.ratio(solution.fit.sigma, *solution.mc_error.plain)

    return _with_range(plain_draws_needed(gap(pilot)), gap, pilot, displaced)


def _draws(
    target: ErrorTarget, pilot: Outcome, displaced: Displaced, patterned: bool | None, most: int
) -> Range:
    integral = pilot.integral
    if target.met(integral.sample, pilot):
        # A last round that the pilot's limit cut short goes further in the run.
        cut_short = integral.draws == most and len(integral.steps) > 1
        return Range(
            integral.draws, integral.draws, 4 * integral.steps[-2].draws if cut_short else integral.draws
        )
    need, abandoned = draws_needed(target, pilot, patterned), integral.draws - len(integral.sample)
    numbers = _with_range(need, target.shortfall, pilot, displaced)
    return Range(*np.maximum(abandoned + np.array(numbers), integral.draws + 1).tolist())


def _with_range(need: Need, gap: Callable[[Solution], float], pilot: Outcome, displaced: Displaced) -> Range:
    need = replace(need, draws=_OVERSHOOT * need.draws)
    return Range(need.draws, *need.limits(_NINETY_PERCENT, len(pilot.integral.sample), displaced.ratios(gap)))


def _reach(session: Session, pilot: Outcome) -> list[float]:
    """The share of the draws that each stage sees."""
    sample = pilot.integral.sample
    stages = stage_efficiencies(session.loaded.model, sample, session.selector.thresholds, sample.centre)
    return [math.prod(stage["efficiency"] for stage in stages[:k]) for k in range(len(stages))]


def cost_of(
    draws: float, share_asked: Sequence[float], stages: Sequence[StageCounts], prices: Sequence[float | None]
) -> dict[str, float]:
    """`share_asked` is the share of the draws that each stage sees."""

    def total(each: Sequence[float | None], unknown: float) -> float:
        return draws * sum(
            share * (unknown if one is None else one) for share, one in zip(share_asked, each, strict=True)
        )

    queries = total([1] * len(stages), 0)
    return {
        "draws": math.ceil(draws) if math.isfinite(draws) else math.nan,
        "queries": math.ceil(queries) if math.isfinite(queries) else math.nan,
        "hours": total([stage.seconds_per_query for stage in stages], math.nan) / 3600,
        "cost": total(prices, 0) if any(price is not None for price in prices) else math.nan,
    }


def _warnings(draws: dict[str, Range], adaptive: Outcome, pilot: int) -> list[str]:
    warnings = []
    if problems := adaptive.fit.flags:
        warnings.append(
            f"The pilot's fit is not an ordinary one ({', '.join(problems).replace('_', ' ')}), so the forecast may "
            "be far off. Try a larger --pilot; `tauprobe run` explains the cause."
        )
    if learnable(adaptive.integral.sample) and draws["adaptive"].likely > 30 * pilot:
        warnings.append(
            "The figures for sobol and adaptive reach more than 30 times beyond the pilot, and may be off by a "
            "factor of two. A larger --pilot narrows their ranges, and its answers are kept for the run."
        )
    elif draws["adaptive"].high > 10 * draws["adaptive"].low:
        warnings.append(
            "The pilot leaves the fit so uncertain that the range for adaptive spans more than a factor of ten. "
            "A larger --pilot narrows it, and its answers are kept for the run."
        )
    return warnings
