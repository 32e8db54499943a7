"""The cosmology from mocks that other people's codes generated, each by the study that `tauprobe init` writes.

It needs TAUPROBE_DATA, and for BBC and the new mock TAUPROBE_JAX_SNANA (see jax_snana.py). The new mock is kept in
out/accuracy. A study is changed only for the mocks' velocities and lensing, and for the parameter that is fitted.
A classifier's recorded score is not used: scores.py measures what it adds.
"""

import contextlib
import io
import json
import os
import shutil
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.cosmology import FlatLambdaCDM

import dusty_surveys
import jax_snana
import tauprobe
from parallel import each
from tauprobe.cli.init import init
from verdicts import Verdicts, arguments

OUT = Path("out/accuracy").resolve()
MOCKS = jax_snana.DUST.parent
PANTHEON_CUTS = "IDSURVEY != 106 & zHD > 0.01 & abs(x1) < 3 & abs(c) < 0.3 & x1ERR < 1.5 & PKMJDERR < 2"
PANTHEON_SURVEYS = "'LOWZ+FOUNDATION(zbin=0.04),DES+SDSS+SNLS+PS1MD(zbin=0.1)'"
"""For BBC, whose grid these simulations are too small to fill for each survey."""
BINS = {
    "123456": [0.01, 0.03, 0.06, 0.12, 0.25, 0.35, 0.45, 0.6, 0.8, 1.2],
    "AB": [0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.15],
}
ALPHA = 0.145
NEW_WARNINGS = "Hubble residuals", "times the simulation's", "Priors move", "sandwich error"


def true_Om(name: str) -> float:
    return {"A": 0.315, "B": 0.315, "C": jax_snana.OM}.get(name[0], 0.3)


def files(name: str) -> list[Path]:
    """A letter for each dust mock, or a digit for each of Pantheon+."""
    if name == "C":
        return [jax_snana.new_mock(OUT / "mock")]
    return [MOCKS / (f"dust/{k}.FITRES.gz" if k in "AB" else f"pantheon/SIM_000{k}.FITRES.gz") for k in name]


@cache
def table(name: str) -> pd.DataFrame:
    rows = pd.concat(map(jax_snana.read, files(name)), ignore_index=True)
    return rows.query(PANTHEON_CUTS) if name.isdigit() else rows


def study(catalogue: pd.DataFrame, simulations: list[Path]) -> Path:
    folder = OUT / f"study-{os.getpid()}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with contextlib.redirect_stdout(io.StringIO()):
        init(
            folder,
            [jax_snana.write(dusty_surveys.observed(catalogue), folder / "catalogue.FITRES")],
            simulations,
        )
    return folder / "study.toml"


def run(name: str, by: str = "", fitted: str = "Om", **changes) -> tuple[tauprobe.Result, float]:
    """With its CPU seconds. w is fitted at the true Ωm."""
    path = study(table(name), files(by) if by else [])
    changes |= {"lensing": 0, "peculiar_velocity": 0} if name.isdigit() else {}
    changes |= {
        "Om": {},
        "w0": {"cosmology": "wCDM", "Om": true_Om(name), "fixed": ["Om"]},
        "bins": {"cosmology": "bins", "bins": BINS.get(name)},
    }[fitted]
    start = time.process_time()
    overrides = {f"model.{key}": value for key, value in changes.items()}
    if (name, fitted) == ("AB", "bins"):
        # The default target on nine distances takes over ten minutes here. The χ² counts the Monte Carlo error.
        overrides["integration"] = {"method": "sobol", "queries": 2**17, "redraw": False}
    result = tauprobe.run(path, None, overrides=overrides)
    return result, time.process_time() - start


def bias(result: tauprobe.Result, name: str, truth: float) -> tuple[float, float]:
    """And the total error."""
    one = result.parameters[name]
    return one.value - truth, float(np.hypot(one.sigma, one.mc_error))


def pull(verdicts: Verdicts, what: str, found: tuple[float, float], most: float) -> str:
    return f"{found[0]:+.4f} ± {found[1]:.4f} ({verdicts.within(what, found[0] / found[1], -most, most, '+.1f')}σ)"


def warned(result: tauprobe.Result, kinds: tuple[str, ...] = NEW_WARNINGS) -> list[str]:
    return [kind for kind in kinds if any(kind in one for one in [*result.warnings, *result.notes])]


def distance_chi2(result: tauprobe.Result, name: str) -> float:
    """Against the truth, with their common offset free."""
    edges, size = np.array(BINS[name]), len(BINS[name]) - 1
    truth = FlatLambdaCDM(70, true_Om(name)).distmod((edges[1:] + edges[:-1]) / 2).value
    residual = np.diff([result.parameters[f"mu_{k + 1}"].value for k in range(size)] - truth)
    total = (np.array(result.covariance["statistical"]) + result.covariance["monte_carlo"])[:size, :size]
    return float(residual @ np.linalg.solve(np.diff(np.diff(total, axis=0), axis=1), residual))


def curves(verdicts: Verdicts, _: int | None) -> None:
    verdicts.table(
        "mocks", "objects", "Ωm − truth", "mass step", "α − truth", "x1_drift", "CPU s", "warnings"
    )
    summaries = []
    for pooled in "123456", "AB":
        found = {}
        for name in pooled, *pooled:
            result, seconds = run(name)
            found[name], most = bias(result, "Om", true_Om(name)), 1.0 if name != pooled else 0.0
            shift = verdicts.within(f"{name}: Ωm", found[name][0], -0.008 - most, 0.008 + most, "+.4f")
            step = result.parameters["mass_step"].value
            cells = (
                f"{shift} ± {found[name][1]:.4f}",
                verdicts.within(f"{name}: mass step", step, -0.015 - most, 0.015 + most, "+.3f"),
                "{:+.4f} ± {:.4f}".format(*bias(result, "alpha", ALPHA)),
                "{:+.2f} ± {:.2f}".format(*bias(result, "x1_drift", 0)),
            )
            notes = ", ".join([*result.diagnostics["flags"], *warned(result)])
            verdicts.row(name, f"{result.data['objects']:,}", *cells, f"{seconds:.0f}", notes)
        difference = np.mean([found[name][0] for name in pooled]) - found[pooled][0]
        chi2 = distance_chi2(run(pooled, fitted="bins")[0], pooled)
        summaries.append((pooled, difference, chi2))
    verdicts.table("mocks", "mean of single Ωm − pooled", "χ² of nine distances")
    for pooled, difference, chi2 in summaries:
        agreement = verdicts.within(f"{pooled}: single − pooled", difference, -0.004, 0.004, "+.4f")
        verdicts.row(pooled, agreement, verdicts.within(f"{pooled}: χ²", chi2, high=20, form=".1f"))


def bbc(name: str, by: str) -> dict[str, float]:
    folder = OUT / "bbc"
    folder.mkdir(parents=True, exist_ok=True)
    tables = []
    for own in name, by:
        # Its identifiers must differ, and it wants the small nearby surveys as one.
        rows = table(own).assign(CID=np.arange(len(table(own))))
        rows.loc[rows["IDSURVEY"].isin([5, 61, 62, 63, 64, 65, 66]), "IDSURVEY"] = 50
        tables.append(jax_snana.write(rows, folder / f"{own}.FITRES"))
    return jax_snana.bbc(folder, *tables, true_Om(name), PANTHEON_SURVEYS * name.isdigit())


def bbc_row(verdicts: Verdicts, name: str, by: str, w0: float = -1.0) -> None:
    found, truths = bbc(name, by), {"Om": true_Om(name), "w0": w0, "alpha": ALPHA}
    cells = [f"{found[key] - truth:+.4f} ± {found[f'{key}_error']:.4f}" for key, truth in truths.items()]
    cells[0] = cells[0] if w0 == -1 else ""
    verdicts.row(f"{name} by {by}", "BBC", f"{found['objects']:,}", *cells, "", f"{found['seconds']:.0f}", "")


HEADER = "mocks", "method", "objects", "Ωm − truth", "w − truth", "α − truth", "x1_drift", "CPU s", "warnings"


def simulated(verdicts: Verdicts, _: int | None) -> None:
    verdicts.table(*HEADER)
    for name, by in ("A", "B"), ("123", "456"), ("456", "123"):
        (result, seconds), free = run(name, by), run(name, by, "w0")[0]
        size = len(table(name))
        verdicts.row(
            f"{name} by {by}",
            "simulated fits",
            verdicts.within(f"{name}: objects", result.data["objects"], size, size, ","),
            pull(verdicts, f"{name}: Ωm", bias(result, "Om", true_Om(name)), 2.5),
            pull(verdicts, f"{name}: w", bias(free, "w0", -1), 2.5),
            pull(verdicts, f"{name}: α", bias(result, "alpha", ALPHA), 2.5),
            pull(verdicts, f"{name}: x1_drift", bias(result, "x1_drift", 0), 2.5),
            f"{seconds:.0f}",
            ", ".join([*result.diagnostics["flags"], *warned(result)]),
        )
        bbc_row(verdicts, name, by)


def new(verdicts: Verdicts, _: int | None) -> None:
    verdicts.table(*HEADER)
    limits = ["DES_deep_limit", "DES_shallow_limit"]
    for by, method, changes in (
        ("", "fitted curves", {}),
        ("B", "simulated fits", {}),
        ("B", "with free depths", {"free": limits}),
    ):
        result, seconds = run("C", by, "w0", **changes)
        excused = bool(by) and any("too deep" in warning for warning in result.warnings)
        verdicts.row(
            f"C by {by}" if by else "C",
            method,
            f"{result.data['objects']:,}",
            "",
            pull(verdicts, f"C, {method}: w", bias(result, "w0", jax_snana.W), np.inf if excused else 2),
            *(
                "{:+.4f} ± {:.4f}".format(*bias(result, *truth))
                for truth in (("alpha", ALPHA), ("x1_drift", 0))
            ),
            f"{seconds:.0f}",
            ", ".join([*result.diagnostics["flags"], *warned(result)]),
        )
    bbc_row(verdicts, "C", "B", jax_snana.W)


def synthetic(verdicts: Verdicts, repeats: int | None) -> None:
    """1,000 objects, by curves with a fixed number of draws, and by 4,000 simulated fits with other truths."""
    repeats, quick = repeats or 100, {"integration": {"method": "sobol", "queries": 16_384, "redraw": False}}

    def both_routes(seed: int) -> list[tuple[list[float], list[str]]]:
        rng, found = np.random.default_rng([12, seed]), []
        catalogue = dusty_surveys.survey(rng, 1000)
        simulation = dusty_surveys.survey(rng, 4000, Om=0.29, alpha=0.15, reddening=(0.1, 0.12))
        for tables in [], [jax_snana.write(simulation, OUT / f"simulation-{os.getpid()}.FITRES")]:
            result = tauprobe.run(
                study(catalogue, tables), None, seed=seed, overrides={} if tables else quick
            )
            truths = ("Om", dusty_surveys.OM), ("alpha", dusty_surveys.ALPHA)
            found.append(([np.divide(*bias(result, *one)) for one in truths], warned(result)))
        return found

    OUT.mkdir(parents=True, exist_ok=True)
    routes = zip(*each(both_routes, range(repeats)), strict=True)
    verdicts.table("route", "surveys", "Ωm: mean pull", "width", "α: mean pull", "width", "warned", "of")
    for route, runs in zip(("fitted curves", "simulated fits"), routes, strict=True):
        found, fired = zip(*runs, strict=True)
        cells = [
            verdicts.within(f"{route}, {name}: {what}", figure, *limits)
            for name, values in zip(("Ωm", "α"), np.transpose(found), strict=True)
            for what, figure, limits in (
                ("mean", values.mean(), (-0.25, 0.25)),
                ("width", values.std(ddof=1), (0.85, 1.2)),
            )
        ]
        share = verdicts.within(f"{route}: warned", np.mean([bool(one) for one in fired]), high=0.049)
        verdicts.row(route, repeats, *cells, share, ", ".join(sorted(set().union(*fired))))


def without_dust(verdicts: Verdicts, repeats: int | None) -> None:
    """5,000 objects, by the same study with [model.dust] and its priors taken out."""
    repeats = repeats or 100
    gone = [f"priors.{name}_{host}" for name in ("R_V", "R_V_sd") for host in ("low", "high")]
    changes = dict.fromkeys(
        [*gone, "dust", "c", "priors.nearby_reddening_shift", "priors.nearby_R_V_sd_shift", "priors.beta"]
    )
    changes |= {"beta": 3.0, "sigma_int": 0.1, "M": -19.33}
    overrides = {f"model.{key}": value for key, value in changes.items()}
    overrides["integration"] = {"method": "sobol", "queries": 16_384, "redraw": False}

    def told(seed: int) -> bool:
        path = study(dusty_surveys.survey(np.random.default_rng([13, seed]), 5000), [])
        return bool(warned(tauprobe.run(path, None, seed=seed, overrides=overrides), ("add [model.dust]",)))

    named = sum(each(told, range(repeats)))
    verdicts.table("surveys fitted without dust", "told to add it")
    verdicts.row(repeats, verdicts.within("without dust: warned", named / repeats, low=0.901))


QUICKER = {"integration.target": {"Om": {"fraction_of_sigma": 0.25}}}
"""The default target takes several times as long, for an error that is at most 3% smaller."""
HALVES = "123", "456"
SURVEYS = {"PS1": ["PS1"], "SDSS": ["SDSS"], "PS1+SDSS": ["PS1", "SDSS"]}
BY_CURVES = [
    *(f"{one} {k}" for one in ("Pantheon+", "PS1", "SDSS") for k in (*"123456", "123456")),
    *("PS1+SDSS 123456", "A", "B", "AB", "E_spec", "F_spec", "E", "F"),
]
BY_SIMULATION = [
    *(
        (f"{one} {k}", f"{one} {other}")
        for one in ("Pantheon+", *SURVEYS)
        for own, other in (HALVES, HALVES[::-1])
        for k in ((own,) if one == "PS1+SDSS" else (*own, own))
    ),
    *(pair[::side] for pair in (("A", "B"), ("E_spec", "F_spec"), ("E", "F")) for side in (1, -1)),
]
POOLED_LIMITS = {"Pantheon+ 123456": 0.008, "AB": 0.008} | {f"{one} 123456": 0.025 for one in SURVEYS}


def mock_files(name: str) -> list[Path]:
    """A survey and the digits of its mocks, or the letters of the DES-like ones."""
    survey, _, digits = name.partition(" ")
    if survey in SURVEYS:
        return [MOCKS / f"amalgame/{one}-SIM-00{k}.FITRES.gz" for one in SURVEYS[survey] for k in digits]
    return [MOCKS / f"photoz/{name}.FITRES.gz"] if name[0] in "EF" else files(digits or name)


def outside_fit(name: str, by: str = "") -> dict:
    """The figures of one fit, which are kept in out/accuracy/fits. Delete that folder after a change of the code."""
    kept = OUT / "fits" / f"{name} by {by or 'curves'}.json"
    if not kept.exists():
        rows = pd.concat(map(jax_snana.read, mock_files(name)), ignore_index=True, join="inner")
        rows = rows.query(PANTHEON_CUTS) if name.startswith("Pantheon") else rows
        path = study(
            rows.drop(columns=["PROB_PERFECT", "TYPE"], errors="ignore"), mock_files(by) if by else []
        )
        changes = {"model.peculiar_velocity": 0} if " " in name else {}
        changes |= {"model.lensing": 0} if name.startswith("Pantheon") else {}
        changes |= {"data.score": None} | ({} if by else QUICKER)
        if not by and POOLED_LIMITS.get(name) == 0.025:
            # Here sigma_model is several times sigma, and a tighter target takes gigabytes of draws.
            changes["integration.target"] = {"Om": {"fraction_of_sigma": 0.7}}
        start = time.process_time()
        result = tauprobe.run(path, None, overrides=changes).to_dict()
        kept.parent.mkdir(exist_ok=True)
        kept.write_text(json.dumps(result | {"seconds": time.process_time() - start}))
    return json.loads(kept.read_text())


def verdict(verdicts: Verdicts, _: int | None) -> None:
    """Every outside mock, singly and pooled, by both routes: is the error wide enough wherever it is called so?"""
    header = "objects", "Ωm − truth", "error", "sigma_model", "÷ error", "error ÷ noise", "reliable"
    verdicts.table("mocks", "corrected by", *header)
    near, fits = [], [*((name, "") for name in BY_CURVES), *BY_SIMULATION]
    for (name, by), result in zip(fits, each(lambda pair: outside_fit(*pair), fits), strict=True):
        label = f"{name} by {by or 'curves'}"
        Om, reliable = result["parameters"]["Om"], result["diagnostics"]["reliable"]
        shift, error = Om["value"] - (0.3 if name.startswith("Pantheon") else 0.315), Om["error"] or np.nan
        most = np.inf if by else POOLED_LIMITS.get(name, np.inf)
        halves = bool(by) and name.startswith("PS1+SDSS")
        furthest = 2.5 if halves else 3 if reliable else np.inf
        widest = 1.5 if by or name.startswith("Pantheon") else np.inf
        verdicts.row(
            name,
            by or "curves",
            f"{result['data']['objects']:,}",
            verdicts.within(f"{label}: Ωm", shift, -most, most, "+.4f"),
            *(f"{one or 0:.4f}" for one in (error, Om["sigma_model"])),
            verdicts.within(f"{label}: pull", np.nan_to_num(shift / error), -furthest, furthest, "+.1f"),
            verdicts.within(
                f"{label}: width", error / np.hypot(Om["sigma"] or 0, Om["mc_error"] or 0), high=widest
            ),
            verdicts.within(f"{label}: reliable", reliable, low=halves, form="d"),
        )
        near += [reliable] * bool(abs(shift) < 2 * error)
    verdicts.table("fits within two errors", "share called reliable")
    verdicts.row(len(near), verdicts.within("called reliable", np.mean(near), low=0.9))


def des_releases(verdicts: Verdicts, _: int | None) -> None:
    """The real supernovae that both DES five-year releases have, and where the two differ."""
    folder, keys = MOCKS.parent / "des", ["CID", "IDSURVEY"]
    first = pd.read_csv(folder / "DES-SN5YR_HD+MetaData.csv").dropna(axis=1).astype({"CID": str})
    second = jax_snana.read(folder / "DES-Dovekie_Metadata.csv").astype({"CID": str})
    first, second = (one.set_index(keys) for one in (first, second))
    rows, columns = first.index.intersection(second.index), first.columns.intersection(second.columns)
    first, second = first.loc[rows, columns], second.loc[rows, columns]

    change = (first - second).assign(tripp=lambda d: d["mB"] + 0.16 * d["x1"] - 3.1 * d["c"])
    trend = change[first["zHD"] > 0.7].mean() - change[first["zHD"] < 0.1].mean()
    verdicts.table(
        "first release − Dovekie, at z > 0.7 less at z < 0.1", "c", "raw distance", "biasCor_mu", "MU"
    )
    verdicts.row(
        f"{len(rows):,} objects", *(f"{trend[name]:+.3f}" for name in ("c", "tripp", "biasCor_mu", "MU"))
    )

    values = {name: first[name] for name in ("mB", "x1", "c")}
    verdicts.table("catalogue", "Ωm", "error", "reliable")
    for name, catalogue in (
        ("Dovekie", second),
        ("with the first's mB, x1, c", second.assign(**values)),
        ("first", first),
    ):
        result = tauprobe.run(study(catalogue.reset_index(), []), None, overrides=QUICKER)
        Om = result.parameters["Om"]
        verdicts.row(name, f"{Om.value:.3f}", f"{Om.error:.3f}", result.diagnostics["reliable"])


def main() -> None:
    cases = {
        case.__name__: case
        for case in (verdict, curves, simulated, new, synthetic, without_dust, des_releases)
    }
    options, verdicts = arguments(__doc__, list(cases)), Verdicts()
    for case in options.cases:
        cases[case](verdicts, options.repeats)
    verdicts.exit()


if __name__ == "__main__":
    main()
