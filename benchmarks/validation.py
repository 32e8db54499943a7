"""What a validation costs, and whether its error bars hold. docs/validate.md describes each case.

`amalgame` needs TAUPROBE_DATA, and `bbc` also TAUPROBE_JAX_SNANA (see jax_snana.py). Files go under out/validation.
"""

import contextlib
import io
import json
import os
import runpy
import shutil
import sys
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import dusty_surveys
import jax_snana
import tauprobe
from parallel import each
from processes import Measured, measure
from tauprobe.cli.init import init
from tauprobe.config.loading import load, parse_settings
from verdicts import Verdicts, arguments

OUT = Path("out/validation").resolve()
MOCKS = jax_snana.DUST.parent
TUTORIAL = runpy.run_path(str(Path(__file__).parents[1] / "examples/tutorial/make_files.py"))
CANDIDATES = 4500
"""Of the tutorial's distant survey, which leaves about 2,000 selected objects."""
AMALGAME_CUTS = "abs(x1) < 3 & abs(c) < 0.3 & x1ERR < 1.5 & PKMJDERR < 2"
AMALGAME_OM, AMALGAME_SIZE = 0.315, 1500


def fresh(name: str) -> Path:
    shutil.rmtree(folder := OUT / name, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def recommended(folder: Path, catalogue: Path, simulations: list[Path], more: str = "") -> Path:
    with contextlib.redirect_stdout(io.StringIO()):
        init(folder, [catalogue], simulations)
    with (folder / "study.toml").open("a") as file:
        file.write(more)
    return folder / "study.toml"


def command(verb: str, study: Path, *settings: str) -> tuple[dict, Measured]:
    """In a process of its own, with an empty cache. A validation that fails is no error here."""
    options = {"overrides": parse_settings(settings)}
    script = f"import json, tauprobe; print(json.dumps(tauprobe.{verb}({str(study)!r}, None, **{options}).to_dict()))"
    used = measure(sys.executable, "-c", script)
    (study.parent / f"{verb}.json").write_text(used.output)
    return json.loads(used.output), used


def for_correction(validation: dict) -> int:
    return validation["queries"]["sent"] - validation["queries"]["selecting_mocks"]["sent"]


def bias(one: dict) -> str:
    return f"{one['bias']:+.4f} ± {one['bias_error']:.4f}"


@cache
def tutorial_study(mocks: int) -> Path:
    """The tutorial's classifier and study, with a catalogue and mocks from the tutorial's own generator."""
    folder = fresh("tutorial")
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        TUTORIAL["main"]()
        measure(sys.executable, "-m", "tauprobe", "register", "classifier.joblib", "--name", "mine")
    for k in range(mocks + 1):
        table = TUTORIAL["two_surveys"](np.random.default_rng([7, k]), CANDIDATES).drop(columns="is_ia")
        table = table.assign(cov_m_x1=0.0, cov_m_c=0.0, cov_x1_c=0.0)
        if not k:
            scores = joblib.load(folder / "classifier.joblib").predict_proba(table[TUTORIAL["FEATURES"]])
            table = table[scores[:, 1] >= TUTORIAL["THRESHOLD"]]
        table.to_csv(folder / (f"mock-{k:03}.csv" if k else "catalogue.csv"), index_label="CID")
    more = (
        f'[[classifiers]]\nmodels = "models"\nname = "mine"\nthreshold = {TUTORIAL["THRESHOLD"]}\n'
        '[validate]\nfiles = ["mock-*.csv"]\ntruth = { Om = 0.3, alpha = 0.15 }\n'
    )
    return recommended(folder, folder / "catalogue.csv", [], more)


def against_runs(verdicts: Verdicts, name: str, validation: dict, runs: list[dict]) -> None:
    """The first mocks, each beside a run of its own with another seed."""
    ours, theirs = ([one["parameters"]["Om"] for one in fits] for fits in (validation["mocks"], runs))
    sent = np.mean([run["queries"]["sent"] - run["data"]["rows"]["detected"] for run in runs])
    verdicts.table(name, "mocks", "queries of one run", "of the validation", "ratio", "bias of Ωm", "passed")
    ratio = verdicts.within(f"{name}: queries", for_correction(validation) / sent, high=3)
    figures = f"{sent:,.0f}", f"{for_correction(validation):,}", ratio, bias(validation["parameters"]["Om"])
    verdicts.row("", len(ours), *figures, validation["passed"])
    verdicts.table(
        "mock", "Ωm in the validation", "in its own run", "difference / Monte Carlo error", "σ / σ"
    )
    for k, (one, other) in enumerate(zip(ours, theirs, strict=False), 1):
        pull = (one["value"] - other["value"]) / np.hypot(one["mc_error"], other["mc_error"])
        cells = (f"{fit['value']:.4f} ± {fit['mc_error']:.4f}" for fit in (one, other))
        pull = verdicts.within(f"{name}: mock {k}", pull, -3, 3, "+.1f")
        verdicts.row(k, *cells, pull, f"{one['sigma'] / other['sigma']:.3f}")


def tutorial(verdicts: Verdicts, repeats: int | None) -> None:
    study = tutorial_study(repeats or 100)
    runs = [
        command("run", study, f"data.file=mock-{k:03}.csv", "data.select=true", f"seed={10 + k}")
        for k in (1, 2)
    ]
    validation, used = command("validate", study, "validate.workers=1")
    against_runs(verdicts, "tutorial", validation, [run for run, _ in runs])
    one = np.mean([run.cpu_seconds for _, run in runs])
    verdicts.table("objects in a mock", "CPU s of one run", "of the validation", "ratio", "peak GB")
    verdicts.row(
        f"{np.mean([mock['objects'] or np.nan for mock in validation['mocks']]):,.0f}",
        f"{one:.0f}",
        f"{used.cpu_seconds:.0f}",
        verdicts.within("CPU", used.cpu_seconds / one, high=20, form=".1f"),
        verdicts.within("memory", used.peak_bytes / 1e9, high=3),
    )


def cores(verdicts: Verdicts, repeats: int | None) -> None:
    load = os.getloadavg()[0]
    (first, one), (second, two) = (
        command("validate", tutorial_study(repeats or 100), f"validate.workers={count}") for count in (1, 2)
    )
    verdicts.table(
        "load before", "seconds on one core", "on two", "ratio", "same numbers", "peak GB of a process"
    )
    ratio = verdicts.within("two cores", one.seconds / two.seconds, low=1.7)
    same = verdicts.within("same numbers", first["mocks"] == second["mocks"], low=1, form="d")
    verdicts.row(
        f"{load:.1f}", f"{one.seconds:.0f}", f"{two.seconds:.0f}", ratio, same, f"{two.peak_bytes / 1e9:.2f}"
    )


def with_lightcurves(folder: Path, name: str, size: int, seed: int) -> None:
    """A dusty survey's fits, and a noisy bell-shaped light curve for each. Identifiers are unique to the seed."""
    rng, days = np.random.default_rng([8, seed]), np.arange(-12.0, 36, 6)
    fits = dusty_surveys.survey(rng, size).assign(PKMJD=6e4)
    fits["CID"] += seed * 10**6
    rows = fits.loc[np.repeat(fits.index, len(days))]
    time = np.tile(days, len(fits))
    flux = 10 ** (0.4 * (27.5 - rows["mB"])) * np.exp(-((time / (15 + rows["x1"])) ** 2))
    points = {"SNID": rows["CID"], "MJD": 6e4 + time, "BAND": np.resize([*"gri"], len(rows))}
    pd.DataFrame(points | {"FLUXCAL": rng.normal(flux, 8), "FLUXCALERR": 8.0}).to_parquet(
        folder / f"{name}.parquet"
    )
    fits.to_csv(folder / f"{name}.csv", index=False)


def lightcurves(verdicts: Verdicts, repeats: int | None) -> None:
    folder, names = fresh("lightcurves"), [f"mock-{k:03}" for k in range(1, (repeats or 100) + 1)]
    for seed, (name, size) in enumerate([("simulation", 20_000), *((name, 400) for name in names)]):
        with_lightcurves(folder, name, size, seed)
    study = {
        "model": {
            "kind": "survey",
            "samples": [
                {"name": "nearby", "where": {"IDSURVEY": [dusty_surveys.NEARBY]}},
                {"name": "distant"},
            ],
        },
        "classifiers": [{"plugin": "alert-cut", "options": {"min_detections": 3, "min_snr": 5}}],
        "simulations": {"file": folder / "simulation.csv", "lightcurves": folder / "simulation.parquet"},
        "validate": {
            "files": folder / "mock-*.csv",
            "lightcurves": [folder / f"{one}.parquet" for one in names],
        },
    }

    def of(name: str, select: bool) -> dict:
        curves = {"file": folder / f"{name}.parquet", "zero_point": 27.5}
        return study | {"data": {"file": folder / f"{name}.csv", "select": select}, "lightcurves": curves}

    runs = [tauprobe.run(of(name, True), None, seed=k).to_dict() for k, name in enumerate(names[:3], 1)]
    validation = tauprobe.validate(of(names[0], False), None, overrides={"validate.workers": 1})
    against_runs(verdicts, "light curves", validation.to_dict(), runs)


def repeated(verdicts: Verdicts, repeats: int | None) -> None:
    """Each repeat has new mocks and a new simulation, or new draws. Both are small, so their noise matters."""
    where = {"IDSURVEY": [dusty_surveys.NEARBY]}

    def study(source: str, seed: int) -> dict:
        rng = np.random.default_rng([9, seed])
        samples = [{"name": "nearby", "where": where}, {"name": "distant"}]
        if source == "parts of a simulation":
            tables = {"simulations": {"file": dusty_surveys.survey(rng, 3600)}}
        else:
            cuts = {"x1": [-3, 3], "c": [-0.3, 0.3]}
            limits = ({"limit": limit, "width": 0.3} for limit in (18.2, 23.6))
            samples = [
                one | {"cuts": cuts, "detection": curve} for one, curve in zip(samples, limits, strict=True)
            ]
            tables = {"integration": {"method": "plain", "queries": 16_000}}
        return tables | {
            "seed": seed,
            "model": {"kind": "survey", "samples": samples, "group_width": 0.3},
            "data": {"file": dusty_surveys.observed(dusty_surveys.survey(np.random.default_rng(0), 300))},
            "validate": {"mocks": 8, "workers": 1},
        }

    verdicts.table(
        "mocks", "repeats", "s.d. of bias", "bias_error", "ratio", "without the shared noise", "passed"
    )
    for source in "parts of a simulation", "drawn from the model":
        found = each(
            lambda seed, kind=source: tauprobe.validate(study(kind, seed), None), range(repeats or 20)
        )
        value, error, shared = np.array(
            [
                [getattr(one.parameters["Om"], key) for one in found]
                for key in ("bias", "bias_error", "shared_error")
            ]
        )
        scatter, typical = value.std(ddof=1), np.sqrt(np.mean(error**2))
        ratio = verdicts.within(source, scatter / typical, 0.7, 1.4)
        unshared = f"{scatter / np.sqrt(np.mean(error**2 - shared**2)):.2f}"
        verdicts.row(
            source,
            len(found),
            f"{scatter:.4f}",
            f"{typical:.4f}",
            ratio,
            unshared,
            sum(one.passed for one in found),
        )


@cache
def amalgame_tables(mocks: int) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """The twelve files, shuffled and cut into catalogues and a simulation."""
    rows = pd.concat(map(jax_snana.read, sorted((MOCKS / "amalgame").glob("*.FITRES.gz"))), ignore_index=True)
    rows = rows.query(AMALGAME_CUTS).sample(frac=1, random_state=0)
    rows = rows.assign(CID=np.arange(len(rows)))
    parts = [rows[k * AMALGAME_SIZE : (k + 1) * AMALGAME_SIZE] for k in range(mocks)]
    return parts, rows[mocks * AMALGAME_SIZE :]


def amalgame(verdicts: Verdicts, repeats: int | None) -> None:
    folder, (parts, simulation) = fresh("amalgame"), amalgame_tables(repeats or 25)
    for name, table in ("simulation", simulation), *((f"mock-{k:02}", one) for k, one in enumerate(parts)):
        table.to_parquet(folder / f"{name}.parquet")
    dusty_surveys.observed(parts[0]).to_parquet(folder / "catalogue.parquet")
    more = '[validate]\nfiles = ["mock-*.parquet"]\nworkers = 1\n'
    study = recommended(folder, folder / "catalogue.parquet", [folder / "simulation.parquet"], more)
    samples = load(study).study.model.samples
    keys = (f"model.samples.{k}.{key}" for k in range(len(samples)) for key in ("cuts", "detection"))
    unselected = dict.fromkeys(["simulations", *keys])
    verdicts.table(
        "correction", "mocks", "bias of Ωm", "pull width", "in 68%", "in 95%", "reliable", "passed"
    )
    for name, changes, wanted in ("simulated fits", {}, 1), ("none", unselected, 0):
        found = tauprobe.validate(study, None, overrides={"model.peculiar_velocity": 0} | changes).to_dict()
        (folder / f"{name}.json").write_text(json.dumps(found))
        Om, reliable = found["parameters"]["Om"], sum(one["reliable"] for one in found["mocks"])
        shares = (f"{share:.0%}" for share in Om["coverage"].values())
        passed = verdicts.within(f"{name}: passed", found["passed"], wanted, wanted, "d")
        verdicts.row(name, Om["mocks"], bias(Om), f"{Om['pull_width']:.2f}", *shares, reliable, passed)


def bbc(verdicts: Verdicts, repeats: int | None) -> None:
    """The catalogues of `amalgame` as one, since BBC compiles for a minute each time. It is given the true Ia alone."""
    folder, (parts, simulation) = fresh("bbc"), amalgame_tables(repeats or 25)
    tables = [
        jax_snana.write(table.query("SIM_TYPE_INDEX == 1"), folder / f"{name}.FITRES")
        for name, table in (("catalogue", pd.concat(parts)), ("simulation", simulation))
    ]
    found = jax_snana.bbc(folder, *tables, AMALGAME_OM, "'SDSS(zbin=0.05),PS1MD(zbin=0.1)'")
    verdicts.table("objects that BBC keeps", "bias of Ωm", "CPU s")
    miss = f"{found['Om'] - AMALGAME_OM:+.4f} ± {found['Om_error']:.4f}"
    verdicts.row(f"{found['objects']:,}", miss, f"{found['seconds']:.0f}")


def one_run(verdicts: Verdicts, _: int | None) -> None:
    """Mock A by fitted curves, from the study that `init` writes, against BBC and wfit on A by B."""
    folder = fresh("one_run")
    tables = [jax_snana.read(jax_snana.DUST / f"{name}.FITRES.gz") for name in "AB"]
    catalogue = jax_snana.write(dusty_surveys.observed(tables[0]), folder / "catalogue.FITRES")
    ours = command("run", recommended(folder, catalogue, []))[1].cpu_seconds
    files = (
        jax_snana.write(table, folder / f"{name}.FITRES") for name, table in zip("AB", tables, strict=True)
    )
    theirs = jax_snana.bbc(folder, *files, 0.315)["seconds"]
    verdicts.table("CPU s of one run", "of BBC and wfit", "ratio")
    verdicts.row(f"{ours:.0f}", f"{theirs:.0f}", verdicts.within("mock A", ours / theirs, high=1 / 3))


CASES = {case.__name__: case for case in (tutorial, lightcurves, repeated, amalgame, bbc, one_run, cores)}

if __name__ == "__main__":
    chosen, table = arguments(__doc__, list(CASES)), Verdicts()
    for case in chosen.cases:
        CASES[case](table, chosen.repeats)
    table.exit()
