"""A Dask cluster of separate processes against one process, also with a worker and a replica killed mid-run."""

import json
import os
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from distributed import Client

import tauprobe
from verdicts import Verdicts

MODEL = {
    "kind": "candles",
    "m_lim": 0.5,
    "populations": [
        {"name": "Ia", "fraction": 0.5, "M": 0.0, "sigma": 0.1},
        {"name": "core-collapse", "fraction": 0.5, "M": 1.0, "sigma": 0.5},
    ],
}
CASES = (("plain", 1_200_000), ("sobol", 65_536), ("adaptive", 8192))
BATCH, CONCURRENCY, REPLICAS, WORKERS = 2000, 2, 2, 2
# Without these, Dask listens on every interface.
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_until(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        time.sleep(0.02)


class Processes(ExitStack):
    """A scheduler on 127.0.0.1, and the workers and replicas that are added. All log to `folder`/log."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self._log = self.enter_context((folder / "log").open("w"))

    def start_scheduler(self) -> subprocess.Popen:
        file = self.folder / "scheduler.json"
        process = self._start(
            "distributed.cli.dask_scheduler", *_LOOPBACK, "--port=0", "--scheduler-file", file
        )
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        return process

    def start_worker(self, threads: int = 1, **environment: str) -> subprocess.Popen:
        options = ["--no-nanny", f"--nthreads={threads}", "--local-directory", self.folder]
        return self._start("distributed.cli.dask_worker", self.address, *_LOOPBACK, *options, **environment)

    def start_replica(self) -> tuple[subprocess.Popen, str]:
        spec = {"name": "mock", "plugin": "counting:Counting", "options": {"folder": str(self.folder)}}
        spec["base"] = str(Path(__file__).parent)
        process = self._start("tauprobe_service", "--spec", json.dumps(spec), piped=True)
        return process, json.loads(process.stdout.readline())["url"]

    def seen(self, held: bool = False) -> list[int]:
        """The size of each batch that reached a replica, or of each that one withheld."""
        log = self.folder / "seen"
        rows = [line.split() for line in log.read_text().split("\n")[:-1]] if log.exists() else []
        return [int(size) for _, size, withheld in rows if withheld == "1" or not held]

    def _start(self, module: str, *arguments: object, piped: bool = False, **environment: str):
        process = subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)],
            cwd=self.folder,
            env={**os.environ, "OMP_NUM_THREADS": "1", **environment},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if piped else self._log,
            stderr=self._log,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process


def ledger(cache: Path) -> dict[str, int]:
    """The counts of all runs, read from the file."""
    names = ("cached", "sent", "checks", "retried")
    with closing(sqlite3.connect(cache, timeout=60)) as connection:
        totals = connection.execute(f"SELECT {', '.join(f'total({name})' for name in names)} FROM ledger")
        return dict(zip(names, map(int, totals.fetchone()), strict=True))


def run(table: Verdicts) -> None:
    table.table(
        "Dask: 2 workers, 2 replicas",
        "largest difference from one process",
        "difference in requested, cached and sent",
        "servers saw",
        "ledger: sent + checks",
        "ledger: retried",
        "seen but not in the ledger",
    )
    with TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        processes.start_scheduler()
        workers = [processes.start_worker() for _ in range(WORKERS)]
        replicas, urls = zip(*(processes.start_replica() for _ in range(REPLICAS)), strict=True)
        with Client(processes.address, set_as_default=False, timeout=120) as client:
            client.wait_for_workers(WORKERS, timeout=300)
        stage = {"url": urls, "name": "mock", "concurrency": CONCURRENCY}
        for method, queries in CASES:
            _compare(table, f"{method}, {queries:,}", processes, tauprobe.run, _study(stage, method, queries))
        sweep = {**_study(stage, "plain", 2000), "sweep": {"queries": [2000], "repeats": 6}}
        _compare(table, "sweep, 6 × 2,000", processes, tauprobe.sweep, sweep)
        study = _study({**stage, "batch_size": BATCH}, "plain", 200_000)
        name = "plain, 200,000; a worker and a replica killed"
        _compare(table, name, processes, tauprobe.run, study, victims=(workers[0], replicas[0]))


def _study(stage: dict, method: str, queries: int) -> dict:
    integration = {"method": method, "queries": queries}
    return {"model": MODEL, "classifiers": [stage], "data": {"simulate": 1000}, "integration": integration}


def _compare(table: Verdicts, name: str, processes: Processes, command, study: dict, victims=()) -> None:
    alone = command(study, cache=None).to_dict()
    cache, before = processes.folder / f"{time.monotonic_ns()}.sqlite", sum(processes.seen())
    with _killing(processes, victims, after=before + 60_000):
        spread = command(study, cache, scheduler=processes.address).to_dict()
    saw, counts = sum(processes.seen()) - before, ledger(cache)
    paid, reported = counts["sent"] + counts["checks"], spread["queries"]
    ours, theirs = (np.array(list(_numbers(each)), dtype=float) for each in (alone, spread))
    difference = np.where(np.isnan(ours) & np.isnan(theirs), 0, np.abs(ours - theirs)).max()
    miscounted = sum(abs(alone["queries"][key] - reported[key]) for key in ("requested", "cached", "sent"))
    miscounted += sum(abs(reported[key] - count) for key, count in counts.items())
    # Each victim loses what it had in flight, and the survivor may try the dead replica once more.
    lost = BATCH * CONCURRENCY * (REPLICAS + WORKERS) if victims else 0
    table.within(f"{name}: objects that the servers saw twice", saw - paid, bool(victims), lost)
    table.row(
        name,
        table.within(f"{name}: difference", difference, high=0, form="g"),
        table.within(f"{name}: difference in counts", miscounted, high=0, form=","),
        f"{saw:,}",
        f"{paid:,}",
        table.within(f"{name}: retried", counts["retried"], bool(victims), lost, form=","),
        table.within(f"{name}: not in the ledger", max(saw - paid - counts["retried"], 0), high=0, form=","),
    )


def _numbers(value: object) -> Iterator[float | None]:
    """Every number of a result, other than its counts and timings."""
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in ("queries", "provenance", "warnings")]
    if isinstance(value, list):
        for item in value:
            yield from _numbers(item)
    elif not isinstance(value, str):
        yield value


@contextmanager
def _killing(processes: Processes, victims: tuple[subprocess.Popen, ...], after: int) -> Iterator[None]:
    """Once the replicas have seen `after` objects, kills the victims at a moment when each has batches in flight."""
    hold, over = processes.folder / "hold", False

    def kill() -> None:
        wait_until(lambda: over or sum(processes.seen()) >= after)
        hold.touch()
        try:
            # That is more than one worker can have sent, or one replica received.
            wait_until(lambda: over or len(processes.seen(held=True)) > CONCURRENCY * max(REPLICAS, WORKERS))
            for victim in victims:
                victim.kill()
                victim.wait()
        finally:
            hold.unlink()

    with ThreadPoolExecutor(1) as background:
        killed = background.submit(kill if victims else lambda: None)
        try:
            yield
        finally:
            over = True
        killed.result()


if __name__ == "__main__":
    verdicts = Verdicts()
    run(verdicts)
    verdicts.exit()
