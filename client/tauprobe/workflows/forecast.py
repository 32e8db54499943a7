"""What a target will cost with each method, from a small pilot."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tauprobe.config.by_parameter import error_target
from tauprobe.config.loading import StudySource, load
from tauprobe.config.schema import IntegrationSection, Method
from tauprobe.errors import CacheError, StudyError
from tauprobe.inference.catalogue import Data
from tauprobe.inference.errors.selection_fraction import stage_efficiencies
from tauprobe.inference.planning.displacement import (
    displaced_fits,
    error_ratios,
    may_meet_pole,
    near_pole,
    noise,
    pilot_needs_final_fit,
)
from tauprobe.inference.planning.extrapolation import Need, draws_needed, learnable, plain_draws_needed
from tauprobe.inference.planning.recentring import better_centre
from tauprobe.inference.planning.targets import FEWEST_TO_STOP, ErrorTarget
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome, Solution
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.querying import DEFAULT_CACHE, StageCounts
from tauprobe.results.forecast import Forecast
from tauprobe.results.record import query_totals
from tauprobe.workflows import budget
from tauprobe.workflows.cluster.scheduler import Scheduler
from tauprobe.workflows.integration import integrate
from tauprobe.workflows.session import CacheFile, Session, integrate_data, open_session
from tauprobe.workflows.table_forecast import Range, forecast_table

DEFAULT_PILOT = 8192
_LARGER_PILOT = 4 * DEFAULT_PILOT
_USEFUL_WIDTH = 4
"""A default pilot is enlarged unless the ends of its range differ by less than this factor."""
_WARNED_WIDTH = 10
_MOST_BEYOND_PLAIN = 2
"""At worst `sobol` and `adaptive` do about as well as `plain`. Their ranges end at this multiple of its upper end."""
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
    """Predict the queries and hours that a study's target needs with each sampling method.

    Parameters
    ----------
    study, cache, seed, overrides, offline, progress, scheduler
        As for `run`.
    pilot : int, optional
        The most draws that `sobol` and `adaptive` each get. They are the first draws of a run with that method, which
        finds their answers in the cache. The default is 8,192. If the range of the study's own method then spans a
        factor of four or more, that method goes on until it meets the target or has 32,768.

    Returns
    -------
    Forecast
        For each method, the likely queries with a 90% range, and their hours and cost.

    Examples
    --------
    >>> forecast = tauprobe.forecast("study.toml", overrides={"integration.target.Om": 0.001})
    >>> forecast.methods.auto.queries_high
    >>> forecast.summary()
    """
    loaded = with_photoz(load(study, seed, overrides))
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

    def using(method: Method) -> IntegrationSection:
        return section.model_copy(update={"method": method})

    size = DEFAULT_PILOT if pilot is None else pilot
    with open_session(loaded, cache, offline, progress, scheduler) as session:
        data, problem, first = integrate_data(session, using("adaptive"), root, size)

        def pilot_of(method: Method, most: int) -> _Pilot:
            outcome = integrate(problem, session.selector, using(method), root, most)
            return _Pilot(problem, target, method, outcome, most, section.redraw)

        pilots = {
            "sobol": pilot_of("sobol", size),
            "adaptive": _Pilot(problem, target, "adaptive", first, size, section.redraw),
        }
        draws, own = _ranges(pilots), budget.choose_method(section, loaded.model)
        # Only the study's own method gets more, since the run would not use the answers of another.
        larger = min(_LARGER_PILOT, budget.budget(section)) if pilot is None and own in pilots else size
        if larger > size and not draws[own].high < _USEFUL_WIDTH * draws[own].low:
            try:
                pilots[own] = pilot_of(own, larger)
            except CacheError:
                # An offline cache may hold only the smaller pilot, whose forecast then stands.
                if not offline:
                    raise
            draws = _ranges(pilots)
        warnings = _warnings(draws, pilots["adaptive"])
        draws["auto"] = draws["adaptive"]
        return _conclude(session, data, draws, _share_asked(session, pilots["sobol"].outcome), warnings)


@dataclass(frozen=True)
class _Pilot:
    """The start of a run, stopped at `most` draws or at the target, and what it predicts."""

    problem: Problem
    target: ErrorTarget
    method: Method
    outcome: Outcome
    most: int
    redraw: bool
    """Whether the study lets a run start afresh at a better centre."""

    @property
    def met(self) -> bool:
        return self.target.met(self.outcome.integral.sample, self.outcome)

    def plain_draws(self) -> Range:
        """The draws that `plain` needs, which follow from the influences of any method's draws."""

        def gap(solution: Solution) -> float:
            return self.target.ratio(solution.fit.sigma, *solution.mc_error.plain)

        return self._range(plain_draws_needed(gap(self.outcome)), gap)

    def own_draws(self, patterned: bool | None, plain: Range) -> Range:
        """The draws at which a run with this pilot's method stops. `patterned` is as for `draws_needed`."""
        outcome, integral = self.outcome, self.outcome.integral
        size = len(integral.sample)
        abandoned, fewest = integral.draws - size, self._fewest()
        if near_pole(outcome) or math.isnan(self.target.shortfall(outcome)):
            # This pilot has no usable error, but the other may still tell what plain draws need.
            high = float(np.maximum(plain.high, fewest))
            return Range(math.sqrt(fewest * high), fewest, high)
        need = draws_needed(self.target, outcome, patterned)
        if self.met:
            here = Range(size, size, need.limits(_NINETY_PERCENT, size)[1])
        else:
            here = self._range(need, self.target.shortfall)
            ceiling = _MOST_BEYOND_PLAIN * plain.high
            here = Range(*(ceiling if one > ceiling else one for one in here))
        likely, low, high = np.maximum(abandoned + np.array(here), fewest).tolist()
        if self.redraw and better_centre(self.problem, integral.sample, outcome) is not None:
            # A run can afford to start afresh where the pilot could not, and then loses its draws so far.
            return Range(
                integral.planned + here.likely, min(low, integral.planned), integral.planned + here.high
            )
        if self._is_whole_run():
            return Range(fewest, fewest, fewest)
        # The run's last fit may just miss the target, which costs one more of the smallest rounds. A fit near a pole
        # seems to miss it by far, which costs one of the largest.
        shortfall = math.inf if may_meet_pole(self.problem, outcome, low - abandoned) else 1.01
        last = fewest if math.isnan(low) else math.ceil(low)
        one_more = abandoned + budget.next_size(last - abandoned, shortfall, self.method)
        return Range(likely, low, float(np.maximum(high, one_more)))

    def _is_whole_run(self) -> bool:
        """Whether the pilot met the target by the same rounds and fits that the run will make."""
        integral = self.outcome.integral
        if pilot_needs_final_fit(self.problem):
            return self.met and integral.draws < self.most
        return self.met and integral.draws == integral.planned

    def _fewest(self) -> int:
        """The first number of draws at which the run could stop, since it tests its target only after a round."""
        integral = self.outcome.integral
        if self.met or integral.draws < integral.planned or pilot_needs_final_fit(self.problem):
            return integral.planned
        # The run makes the same fit as the pilot's last, and sizes its next round by that fit.
        size, shortfall = len(integral.sample), self.target.shortfall(self.outcome)
        return integral.draws - size + budget.next_size(size, shortfall, self.method)

    @cached_property
    def _displaced(self) -> tuple[Solution, list[Solution]]:
        return displaced_fits(self.problem, self.outcome, _NINETY_PERCENT)

    def _range(self, need: Need, gap: Callable[[Solution], float]) -> Range:
        need, size = replace(need, draws=_OVERSHOOT * need.draws), len(self.outcome.integral.sample)
        return Range(need.draws, *need.limits(_NINETY_PERCENT, size, error_ratios(*self._displaced, gap)))


def _ranges(pilots: Mapping[str, _Pilot]) -> dict[str, Range]:
    """The draws that `plain` and each pilot's own method need."""
    plain = min(pilots.values(), key=lambda one: noise(one.outcome)).plain_draws()
    patterned = learnable(pilots["adaptive"].outcome.integral.sample)
    return {"plain": plain} | {method: one.own_draws(patterned, plain) for method, one in pilots.items()}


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
    return Forecast._of(
        methods=methods,
        queries=query_totals(stages),
        warnings=[*warnings, *data.notes, *session.pipeline.warnings],
        provenance=session.provenance(data),
    )


def _share_asked(session: Session, pilot: Outcome) -> list[float]:
    """The share of the draws that each stage sees."""
    sample = pilot.integral.sample
    stages = stage_efficiencies(session.loaded.model, sample, session.selector.thresholds, sample.centre)
    return [math.prod(stage["efficiency"] for stage in stages[:k]) for k in range(len(stages))]


def cost_of(
    draws: float, share_asked: Sequence[float], stages: Sequence[StageCounts], prices: Sequence[float | None]
) -> dict[str, float]:
    """The queries, hours and cost of so many draws, of which each stage sees its `share_asked`."""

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


def _warnings(draws: Mapping[str, Range], adaptive: _Pilot) -> list[str]:
    warnings = []
    if problems := adaptive.outcome.fit.flags:
        warnings.append(
            f"The pilot's fit is not an ordinary one ({', '.join(problems).replace('_', ' ')}), so the forecast may "
            "be far off. Try a larger --pilot; `tauprobe run` explains the cause."
        )
    if learnable(adaptive.outcome.integral.sample) and draws["adaptive"].likely > 30 * adaptive.most:
        warnings.append(
            "The figures for sobol and adaptive reach more than 30 times beyond the pilot, and may be off by a "
            "factor of two. A larger --pilot narrows their ranges, and its answers are kept for the run."
        )
    if wide := [method for method, one in draws.items() if one.high > _WARNED_WIDTH * one.low]:
        warnings.append(
            f"The pilot is so uncertain that the range spans more than a factor of ten for: {', '.join(wide)}. "
            "A larger --pilot narrows it, and its answers are kept for the run."
        )
    return warnings
