"""From an open session to a finished analysis: query, fit, and gather what was said along the way."""

import numpy as np

from tauprobe.config.blinding import Key
from tauprobe.inference.checks.assumptions import about_dropped_rows
from tauprobe.results.analysis import Analysis
from tauprobe.workflows.budget import section_for_run
from tauprobe.workflows.session import Session, integrate_data
from tauprobe.workflows.simulations import integrate_simulations, recorded_stages


def analyse(session: Session, key: Key | None = None) -> Analysis:
    """With a `key`, the result of the analysis will be blinded."""
    loaded, data, pipeline, simulations = session.loaded, session.data, session.pipeline, None
    if session.simulations is None:
        root = np.random.SeedSequence(loaded.study.seed)
        data, problem, outcome = integrate_data(session, section_for_run(loaded.study, loaded.model), root)
    else:
        problem, outcome, simulations = integrate_simulations(session)
    pipeline.confirm()
    stages = *recorded_stages(simulations), *pipeline.counts()
    notes = (
        *loaded.notes,
        *about_dropped_rows(problem.model, data.kept, outcome.integral.sample),
        *(simulations.notes if simulations else ()),
        *pipeline.warnings,
    )
    return Analysis(loaded.study, data, problem, outcome, stages, notes, key)
