"""The cosmology from mocks with photometric redshifts, each by the study that `tauprobe init` writes.

It needs TAUPROBE_DATA, and for `bbc` and `faults` TAUPROBE_JAX_SNANA (see jax_snana.py). A study is changed only to
fit w at the true Ωm. docs/photoz.md has the results.
"""

import contextlib
import io
import shutil
import time
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import dusty_surveys
import jax_snana
import photoz_mocks
import tauprobe
from tauprobe.cli.init import init
from verdicts import Verdicts, arguments

OUT = Path("out/photoz").resolve()
EXAMPLES = Path(__file__).parents[1] / "examples"
OM, W = 0.315, -1.0
DEGENERACY = {"mB": 0.55, "x1": 0.9, "c": -0.7}
"""The mean change of each fitted value for unit redshift."""
EXACT = {"model.photoz": None, "model.samples.1.spectroscopic": 1, "model.samples.2.spectroscopic": 1}
"""Makes every redshift of the LSST example spectroscopic."""
HEADER = "Fit", "Objects", "w − truth", "Statistical error", "`photoz_bias`", "Reliable"


def path(name: str) -> Path:
    return photoz_mocks.PHOTOZ / f"{name}.FITRES.gz"


@cache
def table(name: str) -> pd.DataFrame:
    return jax_snana.read(path(name))


def study(catalogue: pd.DataFrame, simulation: str | None, Om: float = OM) -> dict:
    folder = OUT / "study"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    catalogue = dusty_surveys.observed(catalogue)
    with contextlib.redirect_stdout(io.StringIO()):
        init(
            folder,
            [jax_snana.write(catalogue, folder / "rows.FITRES")],
            [path(simulation)] if simulation else [],
        )
    written = tomllib.loads((folder / "study.toml").read_text("utf-8"))
    written["data"]["file"] = catalogue
    written["model"] |= {"cosmology": "wCDM", "Om": Om, "fixed": ["Om"]}
    return written


def run(
    catalogue: pd.DataFrame, simulation: str | None = "F", Om: float = OM, **overrides
) -> tauprobe.Result:
    return tauprobe.run(study(catalogue, simulation, Om), None, overrides=overrides)


@cache
def mixed() -> tauprobe.Result:
    return run(table("E"))


def w(result: tauprobe.Result) -> float:
    return result.parameters["w0"].value


def show(verdicts: Verdicts, name: str, result: tauprobe.Result, truth: float = W, *more: str) -> None:
    found, bias = result.parameters["w0"], result.parameters.get("photoz_bias")
    pull = verdicts.within(name, (found.value - truth) / found.error, -2.5, 2.5, "+.1f")
    verdicts.row(
        name,
        f"{result.data['objects']:,}",
        f"{found.value - truth:+.4f} ± {found.error:.4f} ({pull}σ)",
        f"{found.sigma:.4f}",
        "" if bias is None else f"{bias.value:+.4f} ± {bias.error:.4f}",
        "yes" if result.diagnostics["reliable"] else "no",
        *more,
    )


def tell(*results: tauprobe.Result) -> None:
    for warning in dict.fromkeys(warning for result in results for warning in result.warnings):
        print("\nwarning:", warning)


def precision(verdicts: Verdicts) -> None:
    verdicts.table(*HEADER)
    exact = run(table("E_spec"), "F_spec")
    subset = run(table("E").query("OPT_PHOTOZ == 0"), **{"simulations.keep": {"OPT_PHOTOZ": [0]}})
    # This one keeps the samples and the contaminants that `init` finds for the whole catalogue.
    kept = run(table("E"), **{"data.keep": {"OPT_PHOTOZ": [0]}})
    sloped = run(table("E"), **{"model.photoz.bias_slope": 0.0})
    unfitted = run(table("E"), **{"model.fixed": ["Om", "photoz_bias"]})
    for name, result in {
        "Every redshift spectroscopic": exact,
        "The spectroscopic subset": subset,
        "The subset, by the mixed sample's study": kept,
        "Mixed": mixed(),
        "Mixed, with `bias_slope`": sloped,
        "Mixed, with no bias fitted": unfitted,
    }.items():
        show(verdicts, name, result)
    print(
        "\nMixed less all-spectroscopic:",
        verdicts.within("mixed", w(mixed()) - w(exact), -0.02, 0.02, "+.4f"),
    )
    for name, result in ("its own study", subset), ("the same study", kept):
        ratio = mixed().parameters["w0"].sigma / result.parameters["w0"].sigma
        print(f"Statistical error over the subset's, by {name}:", verdicts.within(name, ratio, 0, 0.8, ".3f"))
    rows = table("E").merge(pd.DataFrame(mixed().objects).astype({"id": int}), left_on="CID", right_on="id")
    wrong = rows.query("SIM_GENTYPE == 1 & abs(zHD - SIM_ZCMB) > 0.1 * (1 + SIM_ZCMB)")["probability_Ia"]
    print(
        f"Of {len(wrong)} Ia whose redshift is off by over 0.1 (1 + z), {np.sum(wrong > 0.5)} are taken for Ia"
    )
    tell(mixed())


def parts(verdicts: Verdicts) -> None:
    verdicts.table("Mocks", "Objects in each", "Bias of w", "Width of the pulls")
    found = tauprobe.validate(
        study(table("E"), "F"), None, overrides={"validate.mocks": 6, "validate.size": 1000}
    )
    one = found.parameters["w0"]
    pull = verdicts.within("parts of F", one.bias / one.bias_error, -2.5, 2.5, "+.1f")
    verdicts.row(6, "1,000", f"{one.bias:+.4f} ± {one.bias_error:.4f} ({pull}σ)", f"{one.pull_width:.2f}")


def bbc(verdicts: Verdicts) -> None:
    """BBC is given the true Ia alone, since these mocks have no classifier's scores for BEAMS."""
    verdicts.table(
        "True Ia of", "BBC's objects", "BBC's w − truth", "Our objects", "Our w − truth", "Statistical"
    )
    for ours, theirs in ("E", "F"), ("E_spec", "F_spec"):
        folder = OUT / f"bbc-{ours}"
        folder.mkdir(parents=True, exist_ok=True)
        rows = [table(name).query("SIM_GENTYPE == 1") for name in (ours, theirs)]
        files = [jax_snana.write(one, folder / f"{k}.FITRES") for k, one in enumerate(rows)]
        found = jax_snana.bbc(folder, *files, OM)
        keys = study(rows[0], theirs) | {"simulations": {"file": rows[1]}}
        keys["model"].pop("contaminants", None)
        result = tauprobe.run(keys, None)
        own = result.parameters["w0"]
        verdicts.row(
            ours,
            f"{found['objects']:,}",
            f"{found['w0'] - W:+.4f} ± {found['w0_error']:.4f}",
            f"{result.data['objects']:,}",
            f"{own.value - W:+.4f} ± {own.error:.4f}",
            f"{own.sigma:.4f}",
        )


def shifted(rows: pd.DataFrame, bias: float) -> pd.DataFrame:
    error = bias * rows["OPT_PHOTOZ"]
    moved = {
        name: rows[name] + slope * error
        for name, slope in (DEGENERACY | dict.fromkeys(("zHD", "zHEL", "zCMB"), 1)).items()
    }
    fainter = 10 ** (-0.4 * DEGENERACY["mB"] * error)
    moved |= {name: rows[name] * fainter for name in rows if "x0" in name and not name.startswith("SIM_")}
    return rows.assign(**moved).query("abs(x1) < 3 & abs(c) < 0.3")


def shifts(verdicts: Verdicts) -> None:
    verdicts.table(*HEADER, "Change of w")
    for bias in 0.02, -0.02:
        result = run(shifted(table("E"), bias))
        change = verdicts.within(f"shift of {bias}", w(result) - w(mixed()), -0.015, 0.015, "+.4f")
        show(verdicts, f"Shifted by {bias:+}", result, W, change)
    tell(result)


def faults(verdicts: Verdicts) -> None:
    verdicts.table(*HEADER, "Less the spectroscopic fit")
    exact = run(jax_snana.read(photoz_mocks.mock("spectroscopic")), "F_spec", jax_snana.OM)
    show(verdicts, "Every redshift spectroscopic", exact, jax_snana.W, "")
    results = []
    for name, overrides in (
        ("biased", {}),
        ("biased", {"model.photoz.bias_slope": 0.0}),
        ("biased", {"model.fixed": ["Om", "photoz_bias"]}),
        ("outliers", {}),
    ):
        results.append(result := run(jax_snana.read(photoz_mocks.mock(name)), "F", jax_snana.OM, **overrides))
        most = np.inf if "model.fixed" in overrides or not result.diagnostics["reliable"] else 0.035
        change = verdicts.within(name, w(result) - w(exact), -most, most, "+.4f")
        show(verdicts, f"{name} {overrides or ''}", result, jax_snana.W, change)
    tell(*results)


def curves(verdicts: Verdicts) -> None:
    verdicts.table(*HEADER, "Least p of a test of the widths")
    draws = {"integration": {"method": "sobol", "queries": 2**16}}
    own = {"model.contaminants": study(table("E"), "F")["model"]["contaminants"]}
    own |= dict.fromkeys(f"model.priors.{name}" for name in ("cc1_weight", "cc1_offset", "cc2_offset"))
    for name, rows, keys in (
        ("Mixed", table("E"), {}),
        ("Mixed, shifted by +0.02", shifted(table("E"), 0.02), {}),
        ("Mixed, with contaminants fitted to F", table("E"), own),
        ("Mixed, the true Ia alone", table("E").query("SIM_GENTYPE == 1"), {}),
        ("Every redshift spectroscopic", table("E_spec"), {}),
    ):
        result = run(rows, None, **draws, **keys)
        tests = [one for one in result.diagnostics["residual_tests"] if one["of"] == "width"]
        worst = min(tests, key=lambda one: one["p"])
        chance = verdicts.within(f"{name}: p", worst["p"], 1e-3, form=".0e")
        show(verdicts, name, result, W, f"{chance}, against `{worst['against']}`")
        tell(result)


def classifier(verdicts: Verdicts) -> None:
    verdicts.table(*HEADER, "Queries", "Ia kept", "Others kept")
    result = tauprobe.run(EXAMPLES / "photoz.toml", None)
    rows = table("E").query("IDSURVEY == 10")
    kept = rows["CID"].isin(result.objects["id"].astype(int)).groupby(rows["SIM_GENTYPE"] > 1).mean()
    show(
        verdicts,
        "examples/photoz.toml",
        result,
        W,
        f"{result.queries['requested']:,}",
        *(f"{one:.0%}" for one in kept),
    )
    tell(result)


def lsst(verdicts: Verdicts) -> None:
    verdicts.table("Sample", "Supernovae", "Figure of merit", "Queries for S̄", "CPU seconds")

    def timed(name: str, **overrides) -> tuple[tauprobe.Result, float]:
        start = time.process_time()
        result = tauprobe.run(EXAMPLES / "lsst/photometric.toml", None, overrides=overrides)
        seconds, both = (
            time.process_time() - start,
            [result.covariance["names"].index(k) for k in ("w0", "wa")],
        )
        merit = np.linalg.det(np.array(result.covariance["statistical"])[np.ix_(both, both)]) ** -0.5
        verdicts.row(
            name,
            f"{result.data['objects']:,}",
            f"{merit:.0f}",
            f"{result.integration['draws']:,}",
            f"{seconds:.0f}",
        )
        return result, seconds

    result, seconds = timed("Mixed")
    _, least = timed("Every redshift spectroscopic", **EXACT)
    # The subset is simulated as a survey that loses the hosts which have no spectrum.
    samples = tomllib.loads((EXAMPLES / "lsst/photometric.toml").read_text("utf-8"))["model"]["samples"]
    spectroscopic = result.objects["sample"][result.objects["photometric"] == 0]
    for sample in samples:
        sample["share"] = float(np.mean(spectroscopic == sample["name"]))
        sample["host_efficiency"] = sample.pop("spectroscopic", None)
    timed(
        "The spectroscopic subset",
        **{"model.photoz": None, "model.samples": samples, "data.simulate": len(spectroscopic)},
    )
    print("\nTime, over that with spectroscopic redshifts:", verdicts.within("time", seconds / least, high=2))


def speed(verdicts: Verdicts) -> None:
    """With equal numbers of draws, which the runs to a target do not have."""
    seconds, draws = [], {"integration": {"method": "adaptive", "queries": 2**16}}
    for keys in {}, EXACT:
        start = time.process_time()
        tauprobe.run(EXAMPLES / "lsst/photometric.toml", None, overrides=draws | keys)
        seconds.append(time.process_time() - start)
    verdicts.table("CPU seconds, mixed", "Spectroscopic", "Ratio")
    verdicts.row(*map(round, seconds), verdicts.within("time", seconds[0] / seconds[1], high=2))


CASES = {
    one.__name__: one for one in (precision, parts, bbc, shifts, faults, curves, classifier, lsst, speed)
}

if __name__ == "__main__":
    verdicts = Verdicts()
    for case in arguments(__doc__, list(CASES)).cases:
        CASES[case](verdicts)
    verdicts.exit()
