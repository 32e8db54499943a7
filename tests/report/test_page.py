import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.text import Text

import tauprobe
from support.analyses import PURE, analysed, mixed, stage
from tauprobe.models.model import Model, Parameter
from tauprobe.report.contents import Contents
from tauprobe.report.figures.canvas import logarithmic, panels, save, symbol
from tauprobe.report.figures.contours import draw_contours
from tauprobe.report.figures.hubble import draw_hubble
from tauprobe.report.figures.precision import draw_precision
from tauprobe.report.figures.sweep import draw_sweep
from tauprobe.report.numbers import with_error
from tauprobe.report.page import render
from tauprobe.report.sections import SECTIONS
from tauprobe.results.conclusion import conclude
from tauprobe.results.files.tabulate import tabulate

MARKUP = '"><script>a()</script>{{7*7}}'
MATHS = "_$\\oops{$ 星"
SMALL = {"model": PURE, "integration": {"method": "plain", "queries": 500}}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def contents_of(result, analysis):
    return tabulate(analysis, result.to_dict(), result.objects)


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    study = {**SMALL, "model": mixed([MATHS], names=(MATHS, MARKUP)), "classifiers": [stage(MARKUP)]}
    result, analysis = analysed(study, ("m",), lambda x: [x["m"] > -0.5])
    provenance = {**result.provenance, "label": MARKUP + "\udcff"}
    replace(result, warnings=[f"beware {MARKUP}"], provenance=provenance).write(tmp_path)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert all(text in page.text for text in (f"beware {MARKUP}", f"for {MARKUP}", f"for {MATHS}"))
    efficiency = next(section for section in SECTIONS if section.name == "efficiency")
    legend = efficiency.figure(contents_of(result, analysis)).legends[0]
    assert MATHS in [text.get_text().strip() for text in legend.get_texts()]


def test_the_page_gives_the_model_the_answer_the_verdict_and_then_the_warnings():
    result, analysis = analysed({**SMALL, "integration": {"target": {"mu": 1e-9}, "max_queries": 200}})
    result = replace(result, diagnostics={**result.diagnostics, "flags": ["on_bound"]})
    text, mu = Page(render(contents_of(result, analysis), {})).text, result.parameters["mu"]
    parts = (
        "The distance of standard candles",
        "no classifiers",
        f"mu = {with_error(mu.value, mu.error)}",
        f"statistical {mu.sigma:.4f}, Monte Carlo",
        f"Uncorrected {result.uncorrected['mu'].value:.4f}",
        "Reliable: no check",
        "Not an ordinary maximum: on bound",
        "The target precision was not reached",
        result.warnings[0],
    )
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "Funnel" not in text


def test_the_precision_figure_has_the_run_the_plain_method_and_the_target():
    integration = {"method": "sobol", "target": {"mu": {"fraction_of_sigma": 0.05}}}
    result, analysis = analysed({**SMALL, "integration": integration})
    lines = {
        line.get_label(): line.get_xydata()
        for line in draw_precision(contents_of(result, analysis)).axes[0].lines
    }
    mu, steps = result.parameters["mu"], result.integration["steps"]
    assert lines["This run (sobol)"].tolist() == [[step["draws"], step["mc_error"]["mu"]] for step in steps]
    assert (lines["Statistical error"][0, 1], lines["Target"][0, 1]) == (mu.sigma, 0.05 * mu.sigma)
    draws, error = lines["Plain method"].T
    assert error * np.sqrt(draws) == pytest.approx(analysis.outcome.mc_error.plain[0, 0])


def test_a_recorded_flag_is_not_passed_off_as_a_classifier():
    m = np.random.default_rng(0).normal(0, 0.1, 4000)
    table = {"m": m, "found": (m < -0.05).astype(int)}
    simulations = {"file": table, "density": {"mu": 0.0}, "flag": "found"}
    result = tauprobe.run(
        {"model": PURE, "data": {"file": {"m": m[m < -0.05][:100]}}, "simulations": simulations}, None
    )
    contents = contents_of(result, result._analysis)
    text = Page(render(contents, {})).text
    assert "recorded found" in text
    assert "no classifiers" in text
    assert [words for words in ("Ledger", "Classifier", "Plain draws", "Threshold") if words in text] == []
    (panel,) = draw_precision(contents).axes
    assert panel.get_xlabel() == "Simulated objects"
    assert "Plain method" not in [line.get_label() for line in panel.lines]


def test_an_uncorrected_fit_off_the_contours_is_named():
    contents = contents_of(*analysed({**SMALL, "model": mixed()}))
    contents.tables["parameters"][0]["uncorrected"] = -7.0
    assert "μ = -7.0" in draw_contours(contents).axes[0].get_title()


@pytest.mark.parametrize(("worst", "reach", "notes"), [(0.1, 0.11, []), (3.0, 1.0, ["1 beyond the axis"])])
def test_hubble_residuals_fill_their_panel_and_none_is_hidden_unsaid(worst, reach, notes):
    same = {"sample": "all", "probability_Ia": 1.0, "mu_error": 0.1, "mu_bias": 0.0, "mu_fitted": 40.0}
    rows = [{**same, "z": z, "mu": 40 + residual} for z, residual in ((0.1, -0.02), (0.2, worst))]
    middle = draw_hubble(Contents({}, {"hubble": rows}, ())).axes[2]
    assert middle.get_ylim() == pytest.approx((-reach, reach))
    assert [text.get_text() for text in middle.texts] == notes


def test_a_fit_with_no_errors_is_reported(tmp_path):
    result, analysis = analysed(SMALL)
    outcome, nothing = analysis.outcome, np.full((1, 1), np.nan)
    outcome = replace(
        outcome,
        fit=replace(outcome.fit, covariance=nothing, positive=False),
        mc_error=replace(outcome.mc_error, covariance=nothing, of_sigma=nothing[0], n_eff=np.inf),
        integral=replace(
            outcome.integral, steps=tuple(replace(s, error=nothing[0]) for s in outcome.integral.steps)
        ),
    )
    conclude(replace(analysis, outcome=outcome), result.provenance).write(tmp_path)
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    assert "The fit gives no error" in text
    assert not {"None", "nan"} & set(text.split())


class Bins(Model):
    """A mean for each of 25 bins, which no study file can describe."""

    parameters = tuple(Parameter(f"mu_{k}", 0.0, 1.0, primary=k >= 15) for k in range(25))
    populations, dimensions, required = ("all",), 2, ("m", "bin")

    def draw(self, population, uniform, theta):
        index = (25 * uniform[:, 1]).astype(int)
        return {"m": theta[index] + np.log(uniform[:, 0] / (1 - uniform[:, 0])), "bin": index}, np.ones(
            len(index)
        )

    def log_density(self, population, objects, theta):
        x = objects["m"] - theta[objects["bin"]]
        return -x - 2 * np.logaddexp(0, -x) - np.log(25)


def test_another_model_with_many_parameters_lists_all_and_features_a_few():
    study = {
        **SMALL,
        "integration": {"method": "plain", "target": {"mu_3": 1e-9}, "max_queries": 200, "redraw": False},
    }
    contents = contents_of(*analysed(study, model=Bins()))
    assert contents.featured == ("mu_3", "mu_15", "mu_16", "mu_17", "mu_18", "mu_19")
    assert all(parameter.name in Page(render(contents, {})).text for parameter in Bins.parameters)
    assert {row["column"] for row in contents.tables["distributions"]} == {"m", "bin"}
    edges = [row["high"] for row in contents.tables["distributions"] if row["column"] == "bin"][:-1]
    assert (edges[0], len(set(np.diff(edges))), edges[-1] >= 24.5) == (-0.5, 1, True)
    assert len(draw_precision(contents).axes) == 6


def test_a_sweep_with_gaps_is_drawn_without_pyplot(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    point = {"parameter": "mu", "repeats": 3, "sigma": None, "mc_error": None, "sd_sigma_over_sigma": None}
    rows = [{**point, "method": "plain", "queries": n, "sd": sd} for n, sd in ((10, 0.0), (100, 0.2))]
    figures = []
    save(lambda: figures.append(draw_sweep(rows)) or figures[0], tmp_path, "sweep")
    left, right = figures[0].axes
    assert left.lines[0].get_xydata().tolist() == [[100, 0.2]]
    assert "No scatter was measured" in [text.get_text() for text in right.findobj(Text)]


def test_ticks_over_a_short_logarithmic_range_say_where_they_are():
    _, (panel,) = panels(1)
    panel.set_ylim(1.2e-5, 4.5e-5)
    logarithmic(panel, "y")
    assert panel.yaxis.get_major_formatter().format_ticks([1e-5, 1.5e-5]) == ["10⁻⁵", "1.5×10⁻⁵"]


def test_symbols():
    assert [symbol(name) for name in ("mu", "p0", "mu_12", "Om", "wa", "beta")] == [
        "μ",
        "p₀",
        "μ₁₂",
        "Ωₘ",
        "wa",
        "β",
    ]
