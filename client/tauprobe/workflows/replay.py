"""Compute a result again from its bundle, and say if it differs from the stored one."""

import os
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from tauprobe.config.own_model import PythonSection, checked
from tauprobe.config.schema import Study, built_in
from tauprobe.errors import DataError
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome, solve
from tauprobe.models.model import Model
from tauprobe.results.analysis import Analysis
from tauprobe.results.bundle.contents import read_bundle
from tauprobe.results.conclusion import conclude
from tauprobe.results.provenance import blinding_record, versions
from tauprobe.results.result import Result

# What another machine's rounding may change: a value, in units of its error, and an error, as a fraction.
_ROUNDING_OF_VALUE, _ROUNDING_OF_ERROR = 1e-6, 1e-4
# The same for a fit with systematics from a release that gave no verdict, whose solver stopped sooner.
_EARLIER_SYSTEMATICS = 0.02, 0.01


def replay(
    path: str | os.PathLike[str],
    model: Model | str | os.PathLike[str] | None = None,
    *,
    unblind: bool = False,
    key_file: str | os.PathLike[str] | None = None,
) -> Result:
    """Recompute a result from the bundle that a run wrote, with no classifier, cache or random number.

    Parameters
    ----------
    path : path
        The bundle, or the `--out` folder that holds it.
    model : Model or path, optional
        A bundle holds no code, so one made with a user's own model needs that object, or the folder of its module.
    unblind : bool
        Give the true values of a blinded bundle. Otherwise its result stays blinded.
    key_file : path, optional
        Where the key of a blinded bundle is, if it has moved. Such a bundle does not open without its key.

    Returns
    -------
    Result
        A warning tells if it differs from the stored result.

    Raises
    ------
    DataError
        If the bundle is damaged, or lacks its model or its key.

    Examples
    --------
    >>> tauprobe.run("study.toml").write("out")
    >>> result = tauprobe.replay("out")
    >>> result.summary()
    """
    bundle = read_bundle(Path(path), None if key_file is None else Path(key_file))
    if unblind and bundle.study.blinding is None:
        raise DataError("the bundle's study has no [blinding], so there is nothing to unblind")
    replayed = {"created": datetime.now(UTC).isoformat(timespec="seconds"), "versions": versions()}
    with threadpool_limits(1):
        problem = Problem.of(_model(bundle.study, model), bundle.data.catalogue, bundle.seen)
        if bundle.integral.of_simulated_fits:
            problem = problem.regrouped(bundle.integral.sample)[0]
        all_draws = bundle.result["diagnostics"].get("hessian_draws") is None
        outcome = Outcome.of(
            bundle.integral, solve(problem, bundle.integral.sample, start=bundle.start, all_draws=all_draws)
        )
        analysis = Analysis(
            bundle.study,
            bundle.data,
            problem,
            outcome,
            bundle.stages,
            bundle.notes,
            bundle.key,
            bundle.variants,
        )
        result = conclude(analysis, provenance := {**bundle.provenance, "replayed": replayed})
        disagreement = list(_disagreement(bundle.result, result.to_dict()))
        if unblind and bundle.key is not None:
            result = conclude(replace(analysis, key=None), provenance | blinding_record(bundle.key, unblind))
    return replace(result, warnings=[*disagreement, *result.warnings])


def _model(study: Study, supplied: Model | str | os.PathLike[str] | None) -> Model:
    if not isinstance(study.model, PythonSection):
        return built_in(study.model)
    if supplied is None:
        raise DataError(
            f"the bundle was made with the Python model {study.model.factory}, and replaying it runs that code. "
            "If you trust it, give the folder of its module with --model, or the object with model= in the library"
        )
    return checked(supplied) if isinstance(supplied, Model) else study.model.build(Path(supplied))


def _disagreement(stored: dict[str, Any], result: dict[str, Any]) -> Iterator[str]:
    differences = list(_differences(stored, result))
    if not differences:
        return
    then, now = stored["provenance"].get("replayed", stored["provenance"])["versions"], versions()
    changed = ", ".join(f"{name} {version}" for name, version in then.items() if now.get(name) != version)
    more = f", and {len(differences) - 3} more" if len(differences) > 3 else ""
    yield f"The replay differs from the stored result: {'; '.join(differences[:3])}{more}. " + (
        f"To get the stored numbers, install the versions that made them: {changed}."
        if changed
        else "The library versions are the same, so check that the bundle is as it was written."
    )


def _differences(stored: dict[str, Any], result: dict[str, Any]) -> Iterator[str]:
    now, of_value, of_error = _estimates(result), _ROUNDING_OF_VALUE, _ROUNDING_OF_ERROR
    if stored.get("systematics") and "reliable" not in stored["diagnostics"]:
        of_value, of_error = _EARLIER_SYSTEMATICS
    for name, before in _estimates(stored).items():
        size = abs(before["value"] or 0)
        scale = (before.get("sigma") or before.get("mc_error") or 1) + 1e-6 * size
        for key, old in before.items():
            if key == "interval":
                continue  # It follows from the other figures, on a grid that a later release may refine.
            new = now.get(name, {}).get(key)
            allowed = of_value * scale + (0 if key == "value" else of_error * (old or 0))
            if (old is None) != (new is None) or (old is not None and abs(new - old) > allowed):
                yield f"{name}.{key} is {_number(new)} and was {_number(old)}"
    flags, earlier = (one["diagnostics"]["flags"] for one in (result, stored))
    if flags != earlier:
        yield f"the flags are {flags} and were {earlier}"


def _estimates(result: dict[str, Any]) -> dict[str, dict[str, Any]]:
    groups = {
        "parameters": result["parameters"],
        "uncorrected": result["uncorrected"],
        "selection": {"sbar": result["selection"]["sbar"]},
        "selection.gradient": result["selection"]["gradient"],
    }
    return {f"{group}.{name}": one for group, members in groups.items() for name, one in members.items()}


def _number(value: float | None) -> str:
    return "null" if value is None else f"{value:.12g}"
