"""Opens pickled log-likelihoods of format 1, which name inner classes of that release.

Such a pickle first asks for `tauprobe.inference.callable.LogLikelihood`, which `tauprobe/__init__.py` directs
here. Importing this module supplies a bare record for each other class that is gone. The records' attributes are
then turned into the state of format 2. No method of an old object is ever called.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

from tauprobe.arrays import Columns, join
from tauprobe.models.model import TRUE_TYPE
from tauprobe.results import log_likelihood
from tauprobe.section import Section

_GONE = {
    "tauprobe.inference.likelihood": ("Likelihood", "Normaliser"),
    "tauprobe.inference.rates": ("Rates", "_Piece", "_Term"),
    "tauprobe.models.survey.parameters": ("Gaussian",),
}


class _Record:
    pass


for _name, _classes in _GONE.items():
    _module = import_module(_name) if find_spec(_name) else sys.modules.setdefault(_name, ModuleType(_name))
    vars(_module).update(dict.fromkeys(_classes, _Record))


class Span(Section):
    """A range in a sample's `where`, which is now a plain table."""

    start: float
    stop: float


vars(import_module("tauprobe.models.survey.section"))["Span"] = Span


class LogLikelihood(log_likelihood.LogLikelihood):
    def __setstate__(self, state: dict[str, Any]) -> None:
        old = vars(state["_likelihood"])
        draws, model = vars(old["normaliser"]), old["rates"].model
        self.__class__ = log_likelihood.LogLikelihood  # type: ignore[assignment]
        self.__setstate__(
            {
                "format": 2,
                "model": _model(model),
                "bounds": state["bounds"],
                "data": {**_density(old["rates"], typed=False), "weight": old["weight"]},
                "draws": {
                    **_density(draws["rates"], typed=_typed(draws["rates"])),
                    **{key: draws[key] for key in ("weight", "log_anchor", "group")},
                },
                "counts": old["counts"],
            }
        )


def _built_in(model: Any) -> str | None:
    return {"tauprobe.models.candles": "candles", "tauprobe.models.survey.model": "survey"}.get(
        type(model).__module__
    )


def _model(model: Any) -> Any:
    """A built-in one as its [model] table."""
    if _built_in(model) == "survey":
        return _plain(model._section)
    if _built_in(model) == "candles":
        mu, populations = model.parameters[0].value, _plain(model._populations)
        return {"kind": "candles", "mu": mu, "m_lim": model._m_lim, "populations": populations}
    return model


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    fields = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    return value if fields is None else {key: _plain(item) for key, item in fields.items()}


def _typed(rates: Any) -> bool:
    """Only draws of known type had a plain 0.0, and no numpy value, as their offset."""
    return type(rates.pieces[0].terms[0].offset) is float


def _density(rates: Any, typed: bool) -> dict[str, Any]:
    model, parts = rates.model, []
    offset = np.full((len(model.populations), rates.size), -np.inf)
    for piece in rates.pieces:
        size = piece.rows.stop - piece.rows.start
        columns = {name: np.empty(size, values.dtype) for name, values in piece.terms[0].objects.items()}
        columns[TRUE_TYPE] = np.empty(size, np.int8)
        for term in piece.terms:
            offset[term.population, piece.rows][term.rows] = term.offset
            for name, values in {**term.objects, TRUE_TYPE: term.population}.items():
                columns[name][term.rows] = values
        parts.append(columns)
    objects = join(parts)
    objects = _as_measured(objects, model._design.laws) if _built_in(model) == "survey" else objects
    kept = {name: values for name, values in objects.items() if typed or name != TRUE_TYPE}
    return {"objects": kept, "offset": None if typed else offset}


def _as_measured(old: Columns, laws: Any) -> Columns:
    """A survey's objects were stored after the Kalman update with the size of their errors. This undoes it."""
    z, sample = old["age"] + 0.5, old["sample"]
    intercept = np.empty(len(z))
    for index, law in enumerate(laws):
        intercept[sample == index] = law.intercept(z[sample == index])
    slope, scatter = np.array([(law.slope, law.scatter) for law in laws]).T[:, sample]
    gain = slope / (scatter**2 - slope**2 * old["mm"])
    first = {"m": old["mm"], "x": old["mx"], "c": old["mc"]}
    cov = {
        i + j: old[i + j] + gain * slope * first[i] * first[j]
        for i, j in ("mm", "mx", "mc", "xx", "xc", "cc")
    }
    innovation = np.log(cov["mm"]) / 2 - intercept - slope * old["measured_m"]
    return {
        **{"sample": sample, "z": z, "z_hel": 10 ** (old["hubble"] / 5) / z - 1, "host": 0.5 - old["step"]},
        **{
            "m": old["measured_m"],
            "x1": old["x1"] - old["mx"] * slope / scatter**2 * innovation,
            "c": old["measured_c"],
        },
        **{f"{name}_err": np.sqrt(cov[2 * name[0]]) for name in ("m", "x1", "c")},
        **{"cov_m_x1": cov["mx"], "cov_m_c": cov["mc"], "cov_x1_c": cov["xc"], TRUE_TYPE: old[TRUE_TYPE]},
    }
