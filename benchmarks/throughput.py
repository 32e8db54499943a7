"""What the harness costs beside the classifier, as ratios within one run. docs/performance.md has the figures.

It needs an idle machine, MLServer in TAUPROBE_MLSERVER (see docs/endpoints.md), the `dask` extra, and 4.5 GB in TMPDIR
for a cache that it deletes afterwards.
"""

import json
import math
import os
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import joblib
import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

import mlserver_process
import worker_servers
from cases import serving, serving_estimator
from processes import Measured, measure
from tauprobe.querying import Stage, open_pipeline
from tauprobe.querying.http.batching import Batcher
from tauprobe.querying.http.endpoint import open_endpoint
from tauprobe_service.folder import Manifest, add_model
from verdicts import Verdicts, arguments

TAUPROBE = Path(sys.executable).with_name("tauprobe")
EXAMPLES = Path(str(files("tauprobe.config") / "examples"))
FEATURES = ("m", "c", "x1")
BATCH = 100_000


@dataclass(frozen=True)
class Bench:
    table: Verdicts
    folder: Path
    quick: bool
    repeats: int

    def medians(self, *trials: Callable[[], float]) -> list[float]:
        """The trials take turns, so that a slow spell of the machine falls on all."""
        rounds = [[trial() for trial in trials] for _ in range(self.repeats)]
        return [median(seconds) for seconds in zip(*rounds, strict=True)]

    def new_cache(self) -> Path:
        (self.folder / "cache.sqlite").unlink(missing_ok=True)
        return self.folder / "cache.sqlite"


def transport(bench: Bench) -> None:
    """Our client and service against MLServer, and against the model called in this process."""
    table, rng = bench.table, np.random.default_rng(0)
    table.table(
        "Million rows/s, 10⁵ a batch",
        "in-process",
        "MLServer",
        "ours",
        "ours, with a cold cache",
        "ours / MLServer",
        "ours / in-process",
    )
    training = np.vstack(
        [rng.normal(0, [0.1, 0.1, 1], (5000, 3)), rng.normal([0.3, 0.15, -0.5], [0.4, 0.2, 1.5], (5000, 3))]
    )
    trees = HistGradientBoostingClassifier(early_stopping=False, random_state=0)
    for name, estimator, batches in (
        ("logistic regression", LogisticRegression(), 40),
        ("boosted trees", trees, 12),
    ):
        estimator.fit(training, np.repeat([1, 0], 5000))
        rows = rng.normal(0, [0.1, 0.1, 1], (BATCH * (1 if bench.quick else batches), 3))
        local, theirs, ours, cached = _rates(bench, estimator, rows)
        is_trees = estimator is trees
        table.row(
            name,
            *(f"{rate / 1e6:.2f}" for rate in (local, theirs, ours, cached)),
            f"{ours / theirs:.2f}"
            if is_trees
            else table.within(f"{name}: ours / MLServer", ours / theirs, low=5),
            table.within(f"{name}: ours / in-process", ours / local, low=0.9 * is_trees),
        )
    if not os.environ.get(mlserver_process.VARIABLE):
        table.missed.append(mlserver_process.MISSING)


def _rates(bench: Bench, estimator, rows: np.ndarray) -> list[float]:
    """In-process, MLServer, ours, and ours with a cache. All must give the same scores."""
    columns = dict(zip(FEATURES, np.ascontiguousarray(rows.T), strict=True))

    def in_process() -> np.ndarray:
        return np.concatenate(
            [estimator.predict_proba(part)[:, 1] for part in np.split(rows, len(rows) // BATCH)]
        )

    expected = in_process()

    def timed(score: Callable[[], np.ndarray]) -> float:
        started = time.perf_counter()
        scores = score()
        seconds = time.perf_counter() - started
        np.testing.assert_allclose(scores, expected, rtol=0, atol=1e-12)
        return seconds

    def through(stage: Stage) -> Callable[[], float]:
        batcher = Batcher(stack.enter_context(open_endpoint(stage, Path(), "benchmark")), stage)
        batcher.collect({name: values[:BATCH] for name, values in columns.items()})
        return partial(timed, partial(batcher.collect, columns))

    def with_cache() -> float:
        with open_pipeline([ours], cache=bench.new_cache()) as pipeline:
            return timed(lambda: pipeline.ask(columns).scores[:, 0])

    with ExitStack() as stack:
        ours = Stage(**stack.enter_context(serving_estimator(estimator)), batch_size=BATCH)
        theirs = partial(float, "nan")
        if os.environ.get(mlserver_process.VARIABLE):
            joblib.dump(estimator, file := bench.folder / "model.joblib")
            url = stack.enter_context(mlserver_process.mlserver(bench.folder, file))
            asked = {"inputs": FEATURES, "output": "predict_proba", "column": 1}
            theirs = through(Stage(url=url, name="clf", batch_size=BATCH, **asked))
        trials = (partial(timed, in_process), theirs, through(ours), with_cache)
        return [len(rows) / seconds for seconds in bench.medians(*trials)]


def study(bench: Bench) -> None:
    """Whole commands, with their start-up and the study's own service."""
    table, queries = bench.table, 10**5 if bench.quick else 10**7
    table.table(
        f"Plain study, {queries:,} queries",
        "bare numpy (s)",
        "cold cache (s)",
        "warm cache (s)",
        "million queries/s, cold",
        "cold / bare",
        "warm / cold",
    )
    for name in ("pure", "two_population"):
        bare, cold, warm = _study_seconds(bench, EXAMPLES / f"{name}.toml", queries)
        table.row(
            f"{name}.toml",
            *(f"{value:.2f}" for value in (bare, cold, warm, queries / cold / 1e6)),
            table.within(f"{name}: cold / bare", cold / bare, high=8),
            table.within(f"{name}: warm / cold", warm / cold, high=1),
        )


def _study_seconds(bench: Bench, file: Path, queries: int) -> list[float]:
    sums = {}

    def bare() -> float:
        script = measure(sys.executable, Path(__file__).with_name("bare.py"), file, queries)
        sums.update(json.loads(script.output))
        return script.seconds

    def ours(warm: bool) -> float:
        command, result = _run(file, bench.folder / "cache.sqlite" if warm else bench.new_cache(), queries)
        found = [result["selection"]["sbar"]["value"], result["selection"]["gradient"]["mu"]["value"]]
        np.testing.assert_allclose(found, [sums["sbar"], sums["mu"]], rtol=1e-8)
        assert result["queries"]["sent"] == 0 if warm else result["queries"]["sent"] >= queries * 0.999
        return command.seconds

    return bench.medians(bare, partial(ours, False), partial(ours, True))


def _run(file: Path, cache: Path, queries: int, *settings: str) -> tuple[Measured, dict]:
    plain = f'integration={{method = "plain", queries = {queries}}}'
    options = [word for setting in (plain, *settings) for word in ("--set", setting)]
    command = measure(TAUPROBE, "run", file, "--json", "--cache", cache, *options)
    return command, json.loads(command.output)


def scaling(bench: Bench) -> None:
    """One running service for all, and the time without imports, so that start-up hides little of the growth."""
    table, sizes = bench.table, [10**power for power in ((4, 5, 6) if bench.quick else (6, 7, 8))]
    if (free := shutil.disk_usage(bench.folder).free) < 45 * sizes[-1]:
        table.missed.append(f"scaling needs {45e-9 * sizes[-1]:.1f} GB in TMPDIR, which has {free / 1e9:.1f}")
        return
    table.table(
        "Queries, cold cache", "seconds", "µs a query", "growth", "peak memory (GB)", "bytes an object"
    )
    with serving("random-efficiency") as stage:
        served = f'classifiers=[{{url = "{stage["url"]}", name = "{stage["name"]}"}}]'
        run, before = partial(_run, EXAMPLES / "pure.toml"), None
        for queries in sizes:
            command, result = run(cache := bench.new_cache(), queries, served)
            seconds, size = result["provenance"]["seconds"], cache.stat().st_size / result["queries"]["sent"]
            each = seconds / queries
            table.row(
                f"{queries:,}",
                f"{seconds:.1f}",
                f"{each * 1e6:.2f}",
                table.within(f"{queries:,}: growth", each / before, high=1.5) if before else "",
                table.within(f"{queries:,}: peak memory", command.peak_bytes / 1e9, high=4),
                table.within(
                    f"{queries:,}: bytes", size, high=32 if queries == sizes[-1] else math.inf, form=".1f"
                ),
            )
            before = each

        table.table("Whole command, 10,000 queries", "empty cache (s)", f"cache of {sizes[-1]:,} (s)")
        seeds, empty = iter(range(2, 10**6)), bench.folder / "empty.sqlite"

        def small(file: Path, new: bool) -> float:
            empty.unlink(missing_ok=True)
            command, result = run(file, 10_000, served, f"seed={next(seeds) if new else 1}")
            assert (result["queries"]["sent"] > 0) == (new or file == empty)
            return command.seconds

        trials = (partial(small, empty, True), partial(small, cache, True), partial(small, cache, False))
        alone, new, known = bench.medians(*trials)
        table.row("new objects", f"{alone:.2f}", table.within("a small study of new objects", new, high=3))
        table.row("known objects", "", table.within("a small study of known objects", known, high=3))


def replicas(bench: Bench) -> None:
    """Through the whole pipeline, cache included."""
    table, batch = bench.table, 1000
    objects = {"m": np.random.default_rng(0).standard_normal(batch * (32 if bench.quick else 256))}

    def seconds(urls: list[str]) -> float:
        with open_pipeline(
            [Stage(url=urls, name="model", batch_size=batch)], cache=bench.new_cache()
        ) as pipeline:
            started = time.perf_counter()
            pipeline.ask(objects)
            return time.perf_counter() - started

    with ExitStack() as stack:
        urls = [stack.enter_context(serving("waiting:Waiting", {"seconds": 0.05}))["url"] for _ in range(8)]
        one, eight = bench.medians(partial(seconds, urls[:1]), partial(seconds, urls))
    table.table("Queries/s", "one replica", "eight replicas", "eight / one")
    rates = (f"{len(objects['m']) / each:,.0f}" for each in (one, eight))
    table.row(f"50 ms for a batch of {batch:,}", *rates, table.within("eight / one", one / eight, low=6))


def workers(bench: Bench) -> None:
    """`tauprobe serve --workers` against uvicorn's own workers. Each trial opens new connections, as a run does."""
    table, count, batch, models = bench.table, 4, 1000, bench.folder / "models"
    source = {"waiting.py": Path(__file__).with_name("waiting.py")}
    add_model(models, "model", Manifest("waiting:Waiting", {"seconds": 0.05}), source)
    objects = {"m": np.random.default_rng(0).standard_normal(batch * (16 if bench.quick else 48))}
    ideal, trials = count * batch / 0.05, 7 * bench.repeats

    def rate(url: str, concurrency: int) -> float:
        stage = Stage(url=url, name="model", batch_size=batch, concurrency=concurrency)
        with open_endpoint(stage, Path(), "benchmark") as endpoint:
            started = time.perf_counter()
            Batcher(endpoint, stage).collect(objects)
            return len(objects["m"]) / (time.perf_counter() - started) / ideal

    table.table(
        f"Share of the ideal rate, {count} workers",
        "ours, median",
        "ours, worst",
        "uvicorn's, median",
        "uvicorn's, worst",
        "ours / uvicorn's",
    )
    with worker_servers.ours(models, count) as ours, worker_servers.uvicorns(models, count) as theirs:
        for concurrency in (count, 2 * count):
            rates = np.array([[rate(url, concurrency) for url in (ours, theirs)] for _ in range(trials)])
            middle, worst = np.median(rates, axis=0), rates.min(axis=0)
            table.row(
                f"concurrency {concurrency}",
                *(f"{share:.2f}" for share in (middle[0], worst[0], middle[1], worst[1])),
                table.within(f"concurrency {concurrency}: ours / uvicorn's", middle[0] / middle[1], low=1),
            )


def dask(bench: Bench) -> None:
    # The other cases run without the Dask extra.
    import cluster

    cluster.numbers(bench.table)


def startup(bench: Bench) -> None:
    commands = ([TAUPROBE, "--help"], [sys.executable, "-c", "import sklearn.ensemble"])
    ours, theirs = bench.medians(*(lambda command=command: measure(*command).seconds for command in commands))
    bench.table.table("Start-up", "`tauprobe --help` (s)", "`import sklearn.ensemble` (s)", "ratio")
    bench.table.row(
        "", f"{ours:.2f}", f"{theirs:.2f}", bench.table.within("--help", ours / theirs, high=1 / 3)
    )


CASES = {case.__name__: case for case in (transport, study, scaling, replicas, workers, dask, startup)}

if __name__ == "__main__":
    chosen = arguments(
        __doc__, list(CASES), quick="small sizes, to see that it runs; start-up then swamps the ratios"
    )
    verdicts = Verdicts()
    for name in chosen.cases:
        with TemporaryDirectory() as scratch:
            CASES[name](
                Bench(verdicts, Path(scratch), chosen.quick, chosen.repeats or (1 if chosen.quick else 3))
            )
    verdicts.exit()
