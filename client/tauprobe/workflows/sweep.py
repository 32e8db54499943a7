"""Precision against queries, measured the paper's way: by repeating the whole integration on the same data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.limits import require_memory
from tauprobe.config.loading import StudySource, load
from tauprobe.config.schema import IntegrationSection, Method, Study
from tauprobe.inference.problem import Problem
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.querying import DEFAULT_CACHE
from tauprobe.results.blinding.offsets import read_offsets
from tauprobe.results.record import query_totals
from tauprobe.results.sweep import Sweep
from tauprobe.sampling.points import Stream, spawn
from tauprobe.sampling.selector import Selector
from tauprobe.workflows.budget import choose_method
from tauprobe.workflows.cluster.scheduler import Scheduler
from tauprobe.workflows.integration import integrate
from tauprobe.workflows.session import CacheFile, integrate_data, open_session


def sweep(
    study: StudySource,
    cache: CacheFile = DEFAULT_CACHE,
    *,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    offline: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
) -> Sweep:
    """Measure the Monte Carlo error directly, by repeating a study's integration at several sizes.

    The study's [sweep] table gives the numbers of queries, the methods and the repeats. Every repeat fits the same
    data with other draws.

    Parameters
    ----------
    study, cache, seed, overrides, offline, progress, scheduler
        As for `run`.

    Returns
    -------
    Sweep
        For each method and size, the scatter of each parameter beside the error that the fits reported.

    Examples
    --------
    >>> sweep = tauprobe.sweep("study.toml", overrides={"sweep.queries": [4096, 16384], "sweep.repeats": 10})
    >>> sweep.summary().loc["Om"]
    >>> sweep.plot()
    """
    loaded = with_photoz(load(study, seed, overrides))
    loaded.require_own_draws("sweep")
    plan, repeats = _plan(loaded.study), loaded.study.sweep.repeats
    require_memory("sweep.queries", max(section.queries or 0 for section in plan), loaded.model)
    seeds = [spawn(np.random.SeedSequence(loaded.study.seed), Stream.SWEEP, r) for r in range(repeats)]
    points, warnings, offsets = [], [], read_offsets(loaded)
    with open_session(loaded, cache, offline, progress, scheduler) as session:
        for section in plan:
            choose_method(section, loaded.model)
        data = session.data
        if data.expected_fit is not None:
            data = integrate_data(session, max(plan, key=lambda section: section.queries or 0), seeds[0])[0]
        problem = Problem.of(loaded.model, data.catalogue, session.selector.inputs)
        for section in plan:
            repeat = partial(_repeat, problem, session.selector, section)
            results = session.selector.executor.interleave(repeat, seeds)
            runs = list(
                session.bars.track(results, repeats, f"{section.method}, {section.queries:,} queries")
            )
            point = _summarise(section.method, section.queries or 0, loaded.model.names, runs, offsets)
            points.append(point)
            if point["irregular"]:
                warnings.append(
                    f"With {section.queries:,} {section.method} queries, {point['irregular']} of {repeats} fits "
                    "were not ordinary maxima (on a bound, say). They are included in the scatter; use more queries."
                )
        session.pipeline.confirm()
        return Sweep._of(
            points=points,
            queries=query_totals(session.pipeline.counts()),
            data={"objects": data.catalogue.size, "source": data.source},
            warnings=[*warnings, *data.notes, *session.pipeline.warnings],
            provenance=session.provenance(data),
            blinded=bool(offsets),
        )


def _plan(study: Study) -> list[IntegrationSection]:
    largest = study.integration.queries or 30_000
    default = [size for share in (30, 10, 3) if (size := int(float(f"{largest / share:.1g}"))) >= 300]
    sizes = sorted(set(study.sweep.queries or [*default, largest]))
    methods = dict.fromkeys(study.sweep.methods or [study.integration.method])
    return [
        IntegrationSection(method=method, queries=size, redraw=study.integration.redraw)
        for method in methods
        for size in sizes
    ]


def _repeat(
    problem: Problem, selector: Selector, section: IntegrationSection, seed: np.random.SeedSequence
) -> tuple[Floats, bool]:
    """The values, statistical errors and Monte Carlo errors, and whether the fit was irregular."""
    outcome = integrate(problem, selector, section, seed)
    fit = outcome.fit
    return np.array([fit.theta, fit.sigma, outcome.mc_error.of_value]), bool(fit.flags)


def _summarise(
    method: Method,
    queries: int,
    names: tuple[str, ...],
    runs: list[tuple[Floats, bool]],
    offsets: Mapping[str, float],
) -> dict[str, Any]:
    """The `offsets` blind the values."""
    table = np.ma.masked_invalid([figures for figures, _ in runs])
    table[:, 0] += [offsets.get(name, 0.0) for name in names]
    mean, sd = table.mean(axis=0).filled(np.nan), np.ma.filled(table.std(axis=0, ddof=1), np.nan)
    return {
        "method": method,
        "queries": queries,
        "repeats": len(runs),
        "irregular": sum(irregular for _, irregular in runs),
        "ordinary": [not irregular for _, irregular in runs],
        "parameters": {
            name: {
                "mean": mean[0, k],
                "sd": sd[0, k],
                "sigma": mean[1, k],
                "sd_sigma_over_sigma": sd[1, k] / mean[1, k],
                "mc_error": mean[2, k],
                "values": table.data[:, 0, k],
                "sigmas": table.data[:, 1, k],
                "mc_errors": table.data[:, 2, k],
            }
            for k, name in enumerate(names)
        },
    }
