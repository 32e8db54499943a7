"""A classifier's score as evidence: on outside mocks, on a weak classifier and on the real DES sample.

All but `weak`, `weak_adaptive` and `overconfident` need TAUPROBE_DATA. Studies are those that `tauprobe init` writes.
"""

import contextlib
import io
import shutil
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import norm

import dusty_surveys
import jax_snana
import tauprobe
import weak_classifier as weak
from tauprobe.cli.init import init
from tauprobe.inference.checks.scores import ScoreCheck
from tauprobe.inference.fitting.fit import fit
from tauprobe.messages import Reason
from verdicts import Verdicts, arguments

MOCKS, OM = jax_snana.DUST.parent, 0.315
BINS = [0, 0.01, 0.1, 0.5, 0.9, 0.99, 1]
THRESHOLDS = 0.0, 0.3, 0.5, 0.7, 0.85
SIZE, QUERIES = 2000, 8192


@cache
def amalgame_rows(digits: str) -> pd.DataFrame:
    """Pan-STARRS and SDSS together."""
    files = [MOCKS / f"amalgame/{survey}-SIM-00{k}.FITRES.gz" for survey in ("PS1", "SDSS") for k in digits]
    rows = pd.concat(map(jax_snana.read, files), ignore_index=True, join="inner")
    return rows.assign(CID=np.arange(len(rows)) + 100_000 * int(digits[0]))


def by_init(catalogue: pd.DataFrame, simulation: pd.DataFrame | None, **overrides) -> tauprobe.Result:
    """Keys have __ in place of each dot."""
    folder = Path(tempfile.mkdtemp())
    try:
        tables = [jax_snana.write(dusty_surveys.observed(catalogue), folder / "catalogue.FITRES")]
        tables += [] if simulation is None else [jax_snana.write(simulation, folder / "simulation.FITRES")]
        with contextlib.redirect_stdout(io.StringIO()):
            init(folder, tables[:1], tables[1:])
        changes = {key.replace("__", "."): value for key, value in overrides.items()}
        return tauprobe.run(folder / "study.toml", None, overrides=changes)
    finally:
        shutil.rmtree(folder)


@cache
def amalgame_fit(mock: int, threshold: float | None = None, power: float = 1, simulated: bool = True):
    """With a `threshold` the score is not used. Mocks 1 to 3 are corrected by 4 to 6, and those by 1 to 3."""
    catalogue, simulation = (
        rows.assign(PROB_SNN=rows["PROB_SNN"] ** power)
        for rows in (amalgame_rows(str(mock)), amalgame_rows("456" if mock < 4 else "123"))
    )
    changes = {"model__peculiar_velocity": 0}
    if threshold is not None:
        catalogue, simulation = (rows[rows["PROB_SNN"] >= threshold] for rows in (catalogue, simulation))
        changes["data__score"] = None
    result = by_init(catalogue, simulation if simulated else simulation.drop(columns="PROB_SNN"), **changes)
    truth = catalogue.set_index("CID").loc[result.objects["id"].astype(int)]
    return result.parameters["Om"], result.diagnostics, result.objects["probability_Ia"], truth


def log_loss(chance, truth: pd.DataFrame) -> float:
    """A probability counts as at least 10⁻⁶, since recorded ones are rounded to 0 and 1."""
    return float(-np.log(np.where(truth["SIM_TYPE_INDEX"] == 1, chance, 1 - chance).clip(1e-6)).mean())


def amalgame(verdicts: Verdicts, repeats: int | None) -> None:
    header = (
        "Ωm − truth",
        "error",
        "log loss",
        "of PROB_SNN",
        "p of the distribution",
        "p of the types",
        "reliable",
    )
    verdicts.table("mock", *header)
    fits = [amalgame_fit(mock) for mock in range(1, 1 + (repeats or 6))]
    for mock, (Om, diagnostics, chance, truth) in enumerate(fits, start=1):
        raw = log_loss(truth["PROB_SNN"], truth)
        own = verdicts.within(f"{mock}: log loss", log_loss(chance, truth), high=raw, form=".4f")
        tests = (f"{one['p']:.2g}" for one in diagnostics["scores"]["tests"].values())
        verdicts.row(
            mock,
            f"{Om.value - OM:+.4f}",
            f"{Om.error:.4f}",
            own,
            f"{raw:.4f}",
            *tests,
            diagnostics["reliable"],
        )
    shift, error = np.mean([one[0].value - OM for one in fits]), np.mean([one[0].sigma for one in fits])
    verdicts.table("mean Ωm − truth", "sigma / √mocks")
    most = 2 * (error := error / len(fits) ** 0.5)
    verdicts.row(verdicts.within("mean Ωm", shift, -most, most, "+.4f"), f"{error:.4f}")

    chance, is_ia = (
        np.concatenate([one[2] for one in fits]),
        pd.concat([one[3] for one in fits])["SIM_TYPE_INDEX"] == 1,
    )
    verdicts.table("probability_Ia", "objects", "Ia expected", "Ia found", "binomial errors")
    for k, rows in pd.DataFrame({"p": chance, "ia": is_ia.to_numpy()}).groupby(
        np.digitize(chance, BINS[1:-1])
    ):
        pull = (rows["ia"].sum() - rows["p"].sum()) / np.sqrt(rows["p"] @ (1 - rows["p"]))
        label = f"{BINS[k]} to {BINS[k + 1]}"
        verdicts.row(
            label,
            len(rows),
            f"{rows['p'].sum():.1f}",
            rows["ia"].sum(),
            verdicts.within(label, pull, -3, 3, "+.1f"),
        )


def thresholds(verdicts: Verdicts, _: int | None) -> None:
    """Mock 1 with each way of using its scores."""
    verdicts.table("mock 1", "Ωm − truth", "sigma", "error", "log loss")
    cases = {f"threshold {one:g}": amalgame_fit(1, one) for one in (0, 0.1, 0.5, 0.9)}
    least = min(Om.error for Om, *_ in cases.values())
    cases |= {
        "score": amalgame_fit(1),
        "score, calibrated by the catalogue": amalgame_fit(1, simulated=False),
    }
    for name, (Om, _, chance, truth) in cases.items():
        error = verdicts.within(
            f"{name}: error", Om.error, high=least if name == "score" else np.inf, form=".5f"
        )
        verdicts.row(
            name, f"{Om.value - OM:+.4f}", f"{Om.sigma:.5f}", error, f"{log_loss(chance, truth):.4f}"
        )


def beams(result: tauprobe.Result, prior: np.ndarray) -> tuple[float, float]:
    """Ωm and its error by plain BEAMS: a normal for Ia and one for the rest, with the score as each object's prior.

    It is given the fit's own bias-corrected distances and errors. The contaminants' mean is linear in redshift.
    """
    from astropy.cosmology import FlatLambdaCDM

    mu, error, z = (result.objects[name] for name in ("mu", "mu_error", "z"))
    grid = np.geomspace(z.min(), z.max(), 200)

    def cost(x: np.ndarray) -> float:
        residual = mu - x[1] - np.interp(np.log(z), np.log(grid), FlatLambdaCDM(70, x[0]).distmod(grid).value)
        others = norm.pdf(residual, x[3] + x[4] * z, np.hypot(error, x[5]))
        return -np.log(prior * norm.pdf(residual, 0, x[2] * error) + (1 - prior) * others + 1e-300).sum()

    bounds = [(0.05, 0.9), (-5, 5), (0.3, 3), (-3, 3), (-5, 5), (0.01, 3)]
    best = minimize(cost, [0.3, np.median(mu - result.objects["mu_fitted"]), 1, 0.5, 0, 0.5], bounds=bounds).x
    steps = 1e-3 * np.eye(len(best))
    hessian = [
        [cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b) for a in steps]
        for b in steps
    ]
    return best[0], np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6)[0, 0])


def order(verdicts: Verdicts, _: int | None) -> None:
    """Every score of mock 1 and of its simulation is raised to a power."""
    catalogue = amalgame_rows("1")
    result = by_init(catalogue, amalgame_rows("456"), model__peculiar_velocity=0)
    usual, scores = result.parameters["Om"], result.objects["score"]
    plain, error = beams(result, scores)
    verdicts.table("power", "change of Ωm, in σ", "BEAMS: Ωm − truth", "BEAMS: change, in its σ")
    verdicts.row(1, 0, f"{plain - OM:+.4f} ± {error:.4f}", 0)
    for power in 0.25, 4:
        change, other = (
            (amalgame_fit(1, power=power)[0].value - usual.value) / usual.sigma,
            beams(result, scores**power)[0],
        )
        own = verdicts.within(f"power {power}", change, -0.1, 0.1, "+.1e")
        verdicts.row(power, own, f"{other - OM:+.4f}", f"{(other - plain) / error:+.2f}")


def weak_case(cases: list[tuple[str, float]], verdicts: Verdicts, repeats: int | None) -> None:
    """Pulls over independent surveys and draws; and mc_error against the scatter of fits to one survey."""
    repeats = repeats or 100
    surveys = [weak.survey(np.random.default_rng(seed), SIZE) for seed in range(repeats)]
    verdicts.table("use of the score", "mean σ(μ)", "scatter of μ")
    least = np.inf
    for threshold in THRESHOLDS:
        fits = [
            weak.fitted(one, threshold, False, "sobol", QUERIES, k)[2].fit for k, one in enumerate(surveys)
        ]
        least = min(least, sigma := np.nanmean([one.sigma[0] for one in fits]))
        verdicts.row(
            f"threshold {threshold:g}", f"{sigma:.5f}", f"{np.std([one.theta[0] for one in fits]):.5f}"
        )
    header = (
        "mean σ(μ)",
        "scatter of μ",
        "÷ best threshold",
        "mean pull",
        "width",
        "mc_error / σ",
        "scatter / mc_error",
    )
    verdicts.table("method", "threshold", *header)
    for method, threshold in cases:
        name = f"{method} at {threshold:g}"

        def figures(
            objects: dict, seed: int, method: str = method, threshold: float = threshold
        ) -> list[float]:
            found = weak.fitted(objects, threshold, True, method, QUERIES, seed)[2]
            return [found.fit.theta[0], found.fit.sigma[0], found.mc_error.of_value[0]]

        mu, sigma, noise = np.array([figures(one, k) for k, one in enumerate(surveys)]).T
        again, _, stated = np.array([figures(surveys[0], repeats + k) for k in range(repeats)]).T
        pulls = mu / np.hypot(sigma, noise)
        verdicts.row(
            method,
            threshold,
            f"{sigma.mean():.5f}",
            f"{mu.std():.5f}",
            verdicts.within(f"{name}: σ", sigma.mean() / least, high=0.95),
            verdicts.within(f"{name}: mean pull", pulls.mean(), -0.25, 0.25, "+.2f"),
            verdicts.within(f"{name}: width", pulls.std(ddof=1), 0.85, 1.2),
            f"{np.mean(noise / sigma):.2f}",
            verdicts.within(f"{name}: mc_error", again.std(ddof=1) / np.sqrt(np.mean(stated**2)), 0.8, 1.25),
        )


def overconfident(verdicts: Verdicts, repeats: int | None) -> None:
    """The log odds of the data's scores, and not of the draws', are multiplied by a factor."""
    verdicts.table("factor", "surveys", "share called unreliable")
    for factor, low, high in (1, 0, 0.05), (1.1, 0, 1), (1.25, 0, 1), (1.5, 0.9, 1), (2, 0.9, 1):
        alarms = []
        for seed in range(repeats or 100):
            objects = weak.survey(np.random.default_rng(seed), SIZE)
            objects["score"] = expit(factor * logit(objects["score"]))
            problem, sample = weak.drawn(objects, queries=QUERIES, seed=seed)
            found = ScoreCheck.of(problem, sample, fit(problem, sample))
            alarms.append(any(isinstance(one, Reason) for one in found.warnings))
        verdicts.row(factor, len(alarms), verdicts.within(f"factor {factor}", np.mean(alarms), low, high))


def overconfident_mocks(verdicts: Verdicts, repeats: int | None) -> None:
    """The same with SuperNNova: parts of Amalgame mocks 1 to 3, corrected by mock 4."""
    rows = amalgame_rows("123").query("abs(x1) < 3 & abs(c) < 0.3 & x1ERR < 1.5 & PKMJDERR < 2")
    rows, count = rows.sample(frac=1, random_state=0), repeats or 20
    verdicts.table("factor", "surveys", "share with a reason about the scores")
    for factor, low, high in (1, 0, 0.05), (1.5, 0.9, 1):
        alarms = []
        for k in range(count):
            part = rows[k * SIZE : (k + 1) * SIZE]
            part = part.assign(PROB_SNN=expit(factor * logit(part["PROB_SNN"])).round(4))
            result = by_init(part, amalgame_rows("4"), model__peculiar_velocity=0)
            alarms.append(any("The data's scores" in one for one in result.diagnostics["reasons"]))
        verdicts.row(factor, count, verdicts.within(f"factor {factor}", np.mean(alarms), low, high))


def des(verdicts: Verdicts, _: int | None) -> None:
    rows = jax_snana.read(MOCKS.parent / "des/DES-Dovekie_Metadata.csv")
    doubted = rows["PROB_SNNV19"].between(0, 0.5, "left").to_numpy()
    verdicts.table(
        "score", "Ωm", "error", "expected contaminants", f"of the {doubted.sum()}, Ia above 0.9", "reliable"
    )
    for column in None, "PROB_SNNV19", "PROB_SCONE", "PROB_SNIRFV19":
        result = by_init(rows, None, data__score=column, integration={"method": "sobol", "queries": 2**17})
        Om, chance = result.parameters["Om"], result.objects["probability_Ia"]
        called = verdicts.within(
            f"{column}",
            np.sum(chance[doubted] > 0.9),
            high=6 if column == "PROB_SNNV19" else np.inf,
            form="d",
        )
        verdicts.row(
            column,
            f"{Om.value:.3f}",
            f"{Om.error:.3f}",
            f"{np.sum(1 - chance):.0f}",
            called,
            result.diagnostics["reliable"],
        )
    verdicts.row(
        "DES's own BEAMS",
        "",
        "",
        f"{rows['PROBCC_BEAMS'].sum():.0f}",
        np.sum(rows["PROBCC_BEAMS"][doubted] < 0.1),
        "",
    )


if __name__ == "__main__":
    CASES = {
        case.__name__: case for case in (amalgame, thresholds, order, overconfident, overconfident_mocks, des)
    }
    CASES["weak"] = partial(weak_case, [("sobol", 0.0), ("plain", 0.0)])
    CASES["weak_adaptive"] = partial(weak_case, [("adaptive", 0.3)])
    options, table = arguments(__doc__, list(CASES)), Verdicts()
    for name in options.cases:
        CASES[name](table, options.repeats)
    table.exit()
