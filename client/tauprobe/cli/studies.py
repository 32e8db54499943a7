"""The commands that take a study or a bundle."""

import gc
import json
import sys
import tomllib
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Protocol

import typer

import tauprobe
from tauprobe.querying.http import service_process

TARGET_MISSED = 4
VALIDATION_FAILED = 5

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print the result alone, as JSON.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result, tables and figures here.")]
Cache = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Where answers are kept.  [default: tauprobe-cache.sqlite]"),
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="The seed of the draws, in place of the study's.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key of the study, as in model.m_lim=0.1. Repeatable."
    ),
]
Offline = Annotated[bool, typer.Option("--offline", help="Use the cache alone; contact no classifier.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Draw and render on the workers of this Dask scheduler.")
]
Unblind = Annotated[bool, typer.Option("--unblind", help="Give the true values of a blinded study.")]
Full = Annotated[
    bool, typer.Option("--full", help="Print every parameter, table and warning, and not just one screen.")
]


class _Product(Protocol):
    def to_dict(self) -> dict[str, Any]: ...
    def write(self, folder: Path) -> None: ...


def run(
    study: StudyFile,
    as_json: Json = False,
    out: Out = None,
    cache: Cache = None,
    seed: Seed = None,
    settings: Settings = None,
    offline: Offline = False,
    scheduler: Scheduler = None,
    unblind: Unblind = False,
    full: Full = False,
) -> None:
    """Fit a study, and give both errors and the queries spent."""
    options = _options(study, cache, seed, settings, offline, scheduler)
    result = _deliver_result(lambda: tauprobe.run(study, unblind=unblind, **options), as_json, out, full)
    if result["integration"]["target_reached"] is False:
        raise typer.Exit(TARGET_MISSED)


def sweep(
    study: StudyFile,
    queries: Annotated[str | None, typer.Option(metavar="N,N,...", help="The sizes to try.")] = None,
    repeats: Annotated[int | None, typer.Option(metavar="N", help="Independent runs at each size.")] = None,
    methods: Annotated[str | None, typer.Option(metavar="M,M,...", help="The methods to compare.")] = None,
    as_json: Json = False,
    out: Out = None,
    cache: Cache = None,
    seed: Seed = None,
    settings: Settings = None,
    offline: Offline = False,
    scheduler: Scheduler = None,
) -> None:
    """Measure precision against queries, over independent repeats."""
    options = _options(study, cache, seed, settings, offline, scheduler)
    from tauprobe.report.terminal import show_sweep

    for key, value in ("queries", queries), ("repeats", repeats), ("methods", methods):
        if value is not None:
            options["overrides"][f"sweep.{key}"] = _items(value) if isinstance(value, str) else value
    _deliver(lambda: tauprobe.sweep(study, **options), show_sweep, as_json, out)
    if out is None and not as_json:
        print("Add --out DIR for the plot.", file=sys.stderr)


def forecast(
    study: StudyFile,
    pilot: Annotated[
        int | None,
        typer.Option(metavar="N", help="Pilot queries for each method.  [default: 8192, more if uncertain]"),
    ] = None,
    as_json: Json = False,
    out: Out = None,
    cache: Cache = None,
    seed: Seed = None,
    settings: Settings = None,
    offline: Offline = False,
    scheduler: Scheduler = None,
) -> None:
    """Predict the queries and hours that the target needs."""
    options = _options(study, cache, seed, settings, offline, scheduler)
    from tauprobe.report.terminal import show_forecast

    _deliver(lambda: tauprobe.forecast(study, pilot=pilot, **options), show_forecast, as_json, out)


def compare(
    study: StudyFile,
    as_json: Json = False,
    out: Out = None,
    cache: Cache = None,
    seed: Seed = None,
    settings: Settings = None,
    offline: Offline = False,
    scheduler: Scheduler = None,
) -> None:
    """Rank classifiers and thresholds by the cosmology they give."""
    options = _options(study, cache, seed, settings, offline, scheduler)
    from tauprobe.report.comparison_terminal import show_comparison

    comparison = _deliver(lambda: tauprobe.compare(study, **options), show_comparison, as_json, out)
    if comparison["failed"]:
        raise typer.Exit(max(one["exit_status"] for one in comparison["failed"]))


def validate(
    study: StudyFile,
    as_json: Json = False,
    out: Out = None,
    cache: Cache = None,
    seed: Seed = None,
    settings: Settings = None,
    offline: Offline = False,
    scheduler: Scheduler = None,
) -> None:
    """Fit many mocks, and test whether their truth is recovered."""
    options = _options(study, cache, seed, settings, offline, scheduler)
    from tauprobe.report.validation.summary import show_validation

    if not _deliver(lambda: tauprobe.validate(study, **options), show_validation, as_json, out)["passed"]:
        raise typer.Exit(VALIDATION_FAILED)


def replay(
    bundle: Annotated[
        Path, typer.Argument(metavar="BUNDLE", help="A bundle, or the --out folder that holds one.")
    ],
    model: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where your own Python model is, if it used one.")
    ] = None,
    as_json: Json = False,
    out: Out = None,
    unblind: Unblind = False,
    key_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The key of a blinded bundle, if it has moved.")
    ] = None,
    full: Full = False,
) -> None:
    """Recompute a result from its bundle, with no classifier."""
    _deliver_result(
        lambda: tauprobe.replay(bundle, model, unblind=unblind, key_file=key_file), as_json, out, full
    )


def _items(text: str) -> list[Any]:
    def item(word: str) -> float | str:
        try:
            return float(word)
        except ValueError:
            return word.strip()

    return [item(word) for word in text.split(",")]


def _options(
    study: Path,
    cache: Path | None,
    seed: int | None,
    settings: list[str] | None,
    offline: bool,
    scheduler: str | None,
) -> dict[str, Any]:
    if not offline:
        service_process.start_early(_local_stages(study))
    _import_the_library()
    from tauprobe.config.loading import parse_settings

    options = {
        "seed": seed,
        "overrides": parse_settings(settings or []),
        "offline": offline,
        "progress": True,
        "scheduler": scheduler,
    }
    return options if cache is None else {**options, "cache": cache}


def _local_stages(study: Path) -> int:
    """A quick guess at how many services the study needs. A study that is wrong gets its error when it is loaded."""
    try:
        # A pipe could not be read a second time.
        text = study.read_text(encoding="utf-8") if study.is_file() else ""
        return sum("url" not in stage for stage in tomllib.loads(text)["classifiers"])
    except (OSError, ValueError, KeyError, TypeError):
        return 0


def _import_the_library() -> None:
    """Searching the imported modules for garbage, as they load and at exit, would take half a second."""
    gc.disable()
    try:
        import_module("tauprobe.workflows.run")
    finally:
        gc.freeze()
        gc.enable()


def _deliver_result(
    compute: Callable[[], _Product], as_json: bool, out: Path | None, full: bool
) -> dict[str, Any]:
    from tauprobe.report.terminal import show_brief_warnings, show_result

    warn = None if full or as_json else show_brief_warnings
    return _deliver(compute, partial(show_result, full=full), as_json, out, warn)


def _deliver(
    compute: Callable[[], _Product],
    show: Callable[[dict[str, Any]], None],
    as_json: bool,
    out: Path | None,
    warn: Callable[[dict[str, Any]], None] | None = None,
) -> dict[str, Any]:
    """Without `warn`, all the warnings and notes are printed."""
    from tauprobe.report.terminal import show_warnings
    from tauprobe.results.files.atomic_write import check_writable

    if out is not None:
        check_writable(out)
    # numpy and scipy also give such warnings from their own modules.
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    product = compute()
    figures = product.to_dict()
    try:
        if as_json:
            print(json.dumps(figures, indent=2, allow_nan=False), flush=True)
        else:
            show(figures)
        if warn is None:
            show_warnings(figures["warnings"], figures["notes"])
        else:
            warn(figures)
    finally:
        # A reader that closes the pipe early, as `head` does, must not cost the files.
        if out is not None:
            product.write(out)
    if out is not None:
        print(f"Written to {out}", file=sys.stderr)
    return figures
