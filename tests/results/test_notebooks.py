"""What a notebook's user sees of each kind of result. test_blinding.py checks the same outputs of a blinded one."""

import doctest
import inspect
import json
import pickle
from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from types import UnionType
from typing import Any, get_args, get_origin
from unittest import mock

import matplotlib
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.figure import Figure

import tauprobe
from support import analyses, surveys
from tauprobe.fields import Fields, Keyed, Named, annotations
from tauprobe.results.record import Record

CANDLES = {"model": analyses.mixed(), "data": {"simulate": 300}}
CANDIDATE = {"name": "<b>bright</b>", "classifiers": [{"plugin": "cuts", "options": {"m": [-9, 0.1]}}]}
VARIANTS = [{"name": "closer", "set": {"data.keep.z": {"stop": 0.5}}}]
STUDIES = {
    "run": surveys.study(surveys.catalogue(300), [{"sample": "near", "offset": 0.01}], queries=2048)
    | {"variants": VARIANTS},
    "sweep": CANDLES | {"sweep": {"queries": [512, 1024], "repeats": 2, "methods": ["sobol"]}},
    "forecast": {"model": analyses.PURE, "data": {"simulate": 300}, "integration": {"target": {"mu": 0.002}}},
    "compare": {
        "model": analyses.mixed(),
        "compare": {"detected": 2000, "draws": 4096, "candidates": [CANDIDATE]},
    },
    "validate": CANDLES | {"validate": {"mocks": 3}, "integration": {"method": "sobol", "queries": 2048}},
}


@pytest.fixture(scope="module")
def results():
    return {verb: getattr(tauprobe, verb)(study, None) for verb, study in STUDIES.items()}


@pytest.fixture(params=STUDIES)
def result(request, results):
    return results[request.param]


def check(value, annotation, path):
    """That `value` is as declared, and that each member at any depth is the same as a key and as an attribute."""
    if get_origin(annotation) is UnionType:
        if value is None:
            return
        annotation = get_args(annotation)[0]
    kind, inner = get_origin(annotation) or annotation, (Any, *get_args(annotation))[-1]
    assert kind is Any or isinstance(value, int | float if kind is float else kind), path
    if isinstance(value, dict) or is_dataclass(value):
        assert isinstance(value, Named | Keyed), path
        declared = annotations(type(value))
        for key in set(value) - {"format", "distances"} if isinstance(value, Record) else value:
            name = key + "_" * hasattr(dict, key)
            assert getattr(value, name) is value[key], f"{path}.{key}"
            if isinstance(value, Fields | Keyed):
                assert name in declared, f"declare the type of {path}.{key} in results/schema"
            check(value[key], declared.get(name, inner), f"{path}.{key}")
    elif isinstance(value, Sequence) and not isinstance(value, str):
        for item in value:
            check(item, inner, f"{path}[]")


def test_every_field_is_an_attribute_and_a_key_of_its_declared_type(result):
    check(result, type(result), "result")
    assert set(result.to_dict()) <= set(result)
    assert result["format"] == result.to_dict()["format"] == 1


def test_the_json_form_is_plain_and_a_pickle_is_the_same(result):
    def kinds(value):
        yield type(value)
        for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
            yield from kinds(item)

    figures, again = result.to_dict(), pickle.loads(pickle.dumps(result))
    assert set(kinds(figures)) <= {dict, list, str, int, float, bool, type(None)}
    assert json.loads(json.dumps(figures, allow_nan=False)) == figures == again.to_dict()
    assert (again.queries, repr(again)) == (dict(result.queries), repr(result))


def test_a_pickle_with_plain_dicts_and_fewer_fields_is_converted(results):
    state = vars(results["run"]) | {"diagnostics": results["run"].to_dict()["diagnostics"]}
    state["data"] = {key: value for key, value in state["data"].items() if key != "shares"}
    del state["variants"]
    (old := object.__new__(tauprobe.Result)).__setstate__(state)
    assert repr(old) == repr(results["run"])
    assert (old.diagnostics.goodness_of_fit.dof, old.variants) == (
        state["diagnostics"]["goodness_of_fit"]["dof"],
        [],
    )


def test_a_notebook_shows_a_few_lines_or_a_table(result):
    shown, _ = DisplayFormatter().format(replace(result, warnings=["Is <i>a</i> < b?"] * 50))
    text, page = shown["text/plain"], shown["text/html"]
    assert text.startswith(f"tauprobe.{type(result).__name__}: ")
    assert (len(text.splitlines()) <= 8, len(text) < 700) == (True, True)
    assert "50 warnings" in text
    assert "<table>" in page
    assert "Is &lt;i&gt;a&lt;/i&gt; &lt; b?" in page
    assert "<b>" not in page
    assert "BLINDED" not in text + page


def test_a_run_shows_its_answer_and_its_verdict(results):
    result = results["run"]
    Om, reason = result.parameters.Om, "The fit did not converge."
    failed = replace(
        result, diagnostics=result.diagnostics | {"reliable": False, "reasons": [reason]}, warnings=[reason]
    )
    for text in repr(failed), failed._repr_html_():
        assert f"{Om.value:.3f} ± {Om.error:.3f}" in text
        assert "NOT RELIABLE" in text
    assert failed._repr_html_().count(reason) == 1


def test_the_summary_of_a_run_is_indexed_by_parameter(results):
    result = results["run"]
    summary, Om = result.summary(), result.parameters.Om
    assert (summary.index.name, list(summary.index)) == ("parameter", list(result.parameters))
    assert tuple(summary.loc["Om", ["value", "interval_low", "interval_high"]]) == (Om.value, *Om.interval)
    parts = summary[["sigma", "mc_error", "sigma_systematic", "sigma_model"]].to_numpy()
    assert np.linalg.norm(parts, axis=1) == pytest.approx(summary["error"].to_numpy())
    assert summary.loc["Om", "sigma_systematic"] > 0
    assert summary.loc["Om", "group"] == "cosmology"


def test_the_other_summaries_hold_their_results_figures(results):
    sweep, forecast, comparison, validation = (results[verb] for verb in list(STUDIES)[1:])
    assert sweep.summary().loc["mu", "sd"].tolist() == [point.parameters.mu.sd for point in sweep.points]
    assert forecast.summary().loc["sobol", "draws"] == forecast.methods.sobol.draws
    assert (
        comparison.summary().loc[CANDIDATE["name"], "sigma"] == comparison.candidates[0].parameters.mu.sigma
    )
    assert comparison.summary()["total_error"].dropna().is_monotonic_increasing
    assert validation.summary().loc["mu", "bias"] == validation.parameters.mu.bias


def test_a_fit_with_no_errors_is_still_shown(results):
    result = results["run"]
    unknown = dict.fromkeys(("sigma", "mc_error", "sigma_model", "error"), np.nan) | {
        "interval": (np.nan,) * 2
    }
    failed = replace(
        result, parameters={name: replace(one, **unknown) for name, one in result.parameters.items()}
    )
    assert "nan" not in repr(failed) + failed._repr_html_()
    assert np.isnan(failed.summary()["error"].to_numpy()).all()


def test_a_figure_is_displayed_without_pyplot_and_leaves_the_settings_alone(results):
    with matplotlib.rc_context({"font.size": 30}):
        figure = results["forecast"].plot()
        assert matplotlib.rcParams["font.size"] == 30
    before = DisplayFormatter().format(figure)[0]["image/png"]
    figure.axes[0].set_title("Changed")
    assert isinstance(figure, Figure)
    assert DisplayFormatter().format(figure)[0]["image/png"] != before
    draws = [one.draws for one in results["forecast"].methods.values()]
    assert figure.axes[0].lines[0].get_xdata().tolist() == draws


def test_the_figures_are_those_of_the_files_and_a_wrong_name_lists_them(results):
    assert results["run"].figure_names()[0] == "hubble"
    assert {"systematics", "variants", "budget"} < set(results["run"].figure_names())
    assert results["compare"].figure_names() == ["thresholds", "biases", "efficiency"]
    assert results["validate"].figure_names() == ["pulls", "biases", "distributions"]
    for name in "huble", "efficiency", "ledger", 3:
        with pytest.raises(tauprobe.InputError, match=f"no figure {name!r}; .*choices are hubble, "):
            results["run"].plot(name)


def test_the_distances_are_the_exported_ones(results, tmp_path):
    result = results["run"]
    result.distances.mu[:] = 0
    with mock.patch("tauprobe.results.files.output.write_report"):  # whose figures take most of the time
        result.write(tmp_path)
    distances = result["distances"]
    check(distances, type(distances), "distances")
    table = np.column_stack([distances.z, distances.mu, distances["mu_error"]])
    assert table == pytest.approx(np.loadtxt(tmp_path / "distances.txt"), rel=1e-12)
    assert distances.mu == pytest.approx(surveys.modulus(distances.z), abs=0.3)
    for part in "covariance", "statistical", "monte_carlo", "systematic":
        stored = np.loadtxt(tmp_path / f"distances_cov_{part}.txt".replace("_covariance", ""))
        assert distances[part] == pytest.approx(stored, rel=1e-12)
    assert len(repr(distances)) < 300
    assert analyses.analysed({"model": analyses.PURE})[0].distances is None


def documented():
    for name in tauprobe.__all__:
        if not (inspect.isclass(thing := getattr(tauprobe, name)) and issubclass(thing, Exception)):
            yield thing
        if inspect.isclass(thing) and issubclass(thing, Record):
            yield from (
                getattr(thing, one) for one in ("summary", "plot", "figure_names", "to_dict", "write")
            )


@pytest.mark.parametrize("thing", dict.fromkeys(documented()), ids=lambda thing: thing.__qualname__)
def test_a_public_name_has_a_numpydoc_docstring_with_an_example(thing):
    text = inspect.getdoc(thing)
    examples = doctest.DocTestParser().get_examples(text.partition("\nExamples\n--------\n")[2])
    assert [compile(one.source, thing.__qualname__, "exec") for one in examples]
    if inspect.isfunction(thing):
        lines = text.partition("\nParameters\n----------\n")[2].partition("\n\n")[0].splitlines()
        listed = {name for line in lines if line[0] != " " for name in line.split(" : ")[0].split(", ")}
        assert listed == set(inspect.signature(thing).parameters) - {"self"}
        assert ("\nReturns\n-------\n" in text) == (thing.__annotations__["return"] is not None)
