"""A small dusty survey with a table of its simulated fits: fitted, or only read."""

from functools import cache
from types import SimpleNamespace

import numpy as np

import dusty_surveys
import tauprobe
from tauprobe.config.loading import load
from tauprobe.workflows.data import prepare
from tauprobe.workflows.session import read_table_of_simulations

SAMPLES = [
    {"name": "nearby", "where": {"IDSURVEY": [dusty_surveys.NEARBY]}, "contaminated": False},
    {"name": "distant"},
]
MODEL = {
    "kind": "survey",
    "dust": {},
    "fixed": ["x1_mean", "x1_sd", "x1_skew", "c_mean", "c_sd", "R_V_sd", "beta"],
    "samples": SAMPLES,
}
OTHER = {"offset": 0.9, "sigma": 0.6, "x1": {"mean": 0.5, "sd": 1.5}, "c": {"mean": 0.1, "sd": 0.12}}
IMPURE = {"contaminants": [{"name": "cc", "fraction": 0.1, "components": [OTHER]}]}


@cache
def survey(seed, size, **truth):
    """It is shared between tests, so change only a copy."""
    return dusty_surveys.survey(np.random.default_rng(seed), size, **truth)


def study(catalogue, simulation, model=None, data=None, classifiers=(), **keys):
    """`keys` go under [simulations]."""
    return {
        "model": {**MODEL, **(model or {})},
        "data": {"file": dusty_surveys.observed(catalogue), **(data or {})},
        "classifiers": list(classifiers),
        "integration": {"method": "plain"},
    } | ({} if simulation is None else {"simulations": {"file": simulation, **keys}})


def run(*arguments, **keys):
    return tauprobe.run(study(*arguments, **keys), None)


def read(*arguments, overrides=None, **keys):
    """The simulation as a run would use it, and all the messages about the inputs. Classifiers accept every row."""
    loaded = load(study(*arguments, **keys), None, overrides)
    table = read_table_of_simulations(loaded)
    data = prepare(loaded)(SimpleNamespace(judge=lambda rows, _: np.ones(len(rows), dtype=bool)), table)
    table = table and table.matched_to(data)
    return table, " ".join([*data.notes, *(table.source.notes if table else ())])
