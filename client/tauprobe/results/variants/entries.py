"""The entries of a result's `variants`. docs/variants.md describes each key."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tauprobe.config.variants import VariantSection
from tauprobe.messages import Note
from tauprobe.results.analysis import Analysis
from tauprobe.results.conclusion import about_the_fit, with_reasons
from tauprobe.results.record import plain
from tauprobe.results.systematics import reported


def fitted_variant(
    section: VariantSection,
    analysis: Analysis,
    main: Analysis,
    shift_errors: Mapping[str, float],
    shared: bool,
) -> dict[str, Any]:
    """`shared` says whether the variant used the main study's draws."""
    model, fit, final = analysis.problem.model, analysis.outcome.fit, reported(analysis)
    mc_error, systematic = np.sqrt(np.abs([np.diag(final.monte_carlo), np.diag(final.systematic)]))
    error = np.linalg.norm([fit.sigma, mc_error, systematic, analysis.checks.sigma_model], axis=0)
    messages = [*about_the_fit(analysis), *final.warnings, *analysis.data.notes, *analysis.notes]
    messages, reasons = with_reasons(messages, model, error)
    before = dict(zip(main.problem.model.names, (main.marginal or main.outcome.fit).theta, strict=True))
    known = dict(zip(before, np.isfinite(main.outcome.fit.sigma), strict=True))
    parameters = {
        name: {
            "value": final.theta[k],
            "error": error[k],
            "sigma": fit.sigma[k],
            "mc_error": mc_error[k],
            "shift": final.theta[k] - before.get(name, np.nan),
            "shift_error": shift_errors[name] if known.get(name) and np.isfinite(fit.sigma[k]) else None,
        }
        for k, name in enumerate(model.names)
    }
    return _entry(section) | {
        "objects": analysis.data.catalogue.size,
        "reliable": not reasons,
        "reasons": reasons,
        "warnings": [str(one) for one in messages if not isinstance(one, Note)],
        "shared_draws": shared,
        "parameters": plain(parameters),
    }


def failed_variant(section: VariantSection, cause: str) -> dict[str, Any]:
    return _entry(section) | {"failure": cause}


def _entry(section: VariantSection) -> dict[str, Any]:
    return {
        "name": section.name,
        "failure": None,
        "objects": None,
        "reliable": False,
        "reasons": [],
        "warnings": [],
        "shared_draws": False,
        "parameters": {},
    }
