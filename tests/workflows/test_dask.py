"""Whole studies on a real scheduler and a worker of three threads, each a process of its own."""

import os
import sys
import threading
from pathlib import Path

import pytest
from distributed import Client, get_task_stream

import tauprobe
from cluster import Processes, ledger, wait_until
from support.commands import tauprobe as command
from support.foreign import ForeignServer, logistic
from support.servers import dead_url
from tauprobe.querying.cache.database import Database
from tauprobe.querying.cache.verify import verify
from tauprobe.report.progress import Bars
from tauprobe.workflows.cluster import scheduler
from tauprobe.workflows.cluster.dask import DaskExecutor

ROOT = Path(__file__).parents[2]
IA = {"name": "Ia", "M": 0.0, "sigma": 0.1}
COUNTS = ("requested", "cached", "sent", "passed")
THREADS = 3


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("dask")) as started:
        started.start_scheduler()
        started.start_worker(THREADS)
        yield started


@pytest.fixture(scope="module")
def client(processes):
    with Client(processes.address, set_as_default=False, timeout=120) as connected:
        connected.wait_for_workers(1, timeout=300)
        yield connected


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache.sqlite"


def study(*stages, queries=2000, method="plain", **tables):
    return {
        "model": {"kind": "candles", "m_lim": 0.1, "populations": [IA]},
        "classifiers": list(stages),
        "data": {"typical": 50},
        "integration": {"method": method, "queries": queries},
        **tables,
    }


def counts(result):
    return [[stage[key] for key in COUNTS] for stage in result.queries["stages"]]


def after(server, batches, act):
    """Calls `act` with each request once the server has scored that many."""
    server.intercept = lambda exchange, rows: len(server.batches) >= batches and act(exchange)


def nearly_all(table):
    return logistic(table, offset=1.0)


@pytest.fixture
def server():
    with ForeignServer(nearly_all) as running:
        yield running


@pytest.mark.parametrize("method", ["plain", "sobol", "adaptive"])
def test_a_funnel_gives_the_numbers_and_counts_of_one_process(client, server, cache, method):
    with ForeignServer() as first:
        funnel = study(first.stage(), server.stage(), method=method, data={"simulate": 200})
        spread = tauprobe.run(funnel, cache, scheduler=client)
        assert first.objects + server.objects == spread.queries["sent"] + spread.queries["checks"]
        assert len(first.batches) + len(server.batches) == spread.queries["requests"]
        assert ledger(cache) == {key: spread.queries[key] for key in ledger(cache)}
        alone = tauprobe.run(funnel, None)
    assert (spread.parameters, spread.warnings) == (alone.parameters, alone.warnings)
    assert (counts(spread), spread.queries["retried"]) == (counts(alone), 0)
    assert 0 < spread.queries["stages"][0]["seconds"] < spread.provenance["seconds"]


def test_answers_are_shared_with_runs_in_one_process_and_offline(client, server, cache):
    tauprobe.run(study(server.stage(), queries=1500), cache)
    more = tauprobe.run(study(server.stage()), cache, scheduler=client)
    assert (more.queries["cached"], more.queries["sent"]) == (1500, 500)
    assert tauprobe.run(study(server.stage()), cache).queries["sent"] == 0
    with Database(cache) as database:
        assert verify(database) == 2000

    served = server.objects
    offline = tauprobe.run(study(server.stage()), cache, offline=True, scheduler=client)
    assert (offline.parameters, offline.queries["cached"]) == (more.parameters, 2000)
    with pytest.raises(tauprobe.CacheError, match="lacks at least"):
        tauprobe.run(study(server.stage(), queries=3000), cache, offline=True, scheduler=client)
    assert server.objects == served


@pytest.mark.slow
def test_the_commands_take_an_address(processes, client, server, tmp_path):
    file = tmp_path / "study.toml"
    file.write_text(
        f'model = {{ kind = "candles", m_lim = 0.1, populations = [{{ M = 0.0, sigma = 0.1 }}] }}\n'
        f'classifiers = [{{ url = "{server.url}", name = "clf" }}]\ndata = {{ typical = 50 }}\n'
    )
    for words in ["run"], ["sweep", "--queries=300", "--repeats=4"], ["forecast", "--pilot=2048"]:
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
        outcome = command(*words, file, "--cache", tmp_path / "cache", "--scheduler", processes.address)
        assert outcome.status == 0, outcome.err
        assert client.run(lambda dask_worker: dask_worker.state.executed_count) != tasks


@pytest.mark.parametrize("method", ["plain", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_a_sweep_fits_on_the_workers_with_the_numbers_of_one_process(client, server, method):
    swept = study(server.stage(), sweep={"queries": [300, 2100], "repeats": 4, "methods": [method]})
    with get_task_stream(client) as stream:
        spread = tauprobe.sweep(swept, None, scheduler=client)
    alone = tauprobe.sweep(swept, None)
    assert (spread.to_dict()["points"], counts(spread)) == (alone.to_dict()["points"], counts(alone))
    assert sum(task["key"].startswith("tauprobe_solve") for task in stream.data) >= 8


def test_map_keeps_the_order_and_looks_only_a_little_ahead(client):
    taken = []
    results = DaskExecutor(client).map(lambda n: (n, os.getpid()), (taken.append(n) or n for n in range(40)))
    first = next(results)
    assert THREADS <= len(taken) <= 2 * THREADS + 1
    numbers, pids = zip(first, *results, strict=True)
    assert numbers == tuple(range(40))
    assert os.getpid() not in pids


def test_a_large_object_is_sent_once_and_keeps_its_state(client):
    class Counter:
        def __init__(self):
            self.calls, self.ballast = 0, bytes(11 << 20)

        def count(self, _):
            self.calls += 1
            return self.calls, len(self.ballast)

    executor, counter = DaskExecutor(client), Counter()
    assert [next(executor.map(counter.count, [0])) for _ in range(3)] == [(n, 11 << 20) for n in (1, 2, 3)]
    del counter
    wait_until(lambda: not any(client.has_what().values()), seconds=60)


def test_a_result_leaves_the_users_class_as_it_was(client):
    class Own:
        def method(self):
            pass

    method = Own.method
    (returned,) = DaskExecutor(client).map(lambda value: value, [Own()])
    assert (type(returned), Own.method) == (Own, method)


def test_interleaved_items_share_this_thread_and_call_on_the_workers(client):
    executor, events = DaskExecutor(client), []

    def repeat(number):
        events.append(("start", threading.get_ident()))
        pid = executor.call(lambda: os.getpid())
        events.append(("end", threading.get_ident()))
        return number, pid != os.getpid()

    assert list(executor.interleave(repeat, range(10))) == [(number, True) for number in range(10)]
    assert events[:THREADS] == [("start", threading.get_ident())] * THREADS
    assert {thread for _, thread in events} == {threading.get_ident()}
    assert executor.call(lambda: os.getpid()) == os.getpid()


def test_a_failed_item_stops_the_others(client):
    executor, ended = DaskExecutor(client), []

    def repeat(number):
        try:
            while True:
                executor.call(lambda: 1 / number)
        finally:
            ended.append(number)

    with pytest.raises(ZeroDivisionError):
        list(executor.interleave(repeat, range(3)))
    assert sorted(ended) == [0, 1, 2]


def test_progress_counts_every_object(client, server, monkeypatch):
    done = []
    monkeypatch.setattr(Bars, "answered", lambda _, stage, objects: done.append(objects))
    tauprobe.run(study(server.stage()), None, scheduler=client)
    assert sum(done) == 2000


def test_a_token_is_needed_only_here(processes, client, server, cache, monkeypatch):
    server.token = "open-sesame"
    monkeypatch.setenv("HERE_ONLY", server.token)
    result = tauprobe.run(study(server.stage(token_env="HERE_ONLY")), cache, scheduler=client)
    assert result.queries["sent"] == 2000
    written = str(result.to_dict()).encode() + cache.read_bytes() + (processes.folder / "log").read_bytes()
    assert server.token.encode() not in written


def test_a_failure_is_the_same_error_and_keeps_what_was_paid_for(client, server, cache):
    failing = study(server.stage(batch_size=50))
    after(server, 8, lambda exchange: exchange.reply(400, {"error": "no more"}) or True)
    with pytest.raises(tauprobe.ClassifierError) as spread:
        tauprobe.run(failing, cache, scheduler=client)
    paid = server.objects
    assert ledger(cache)["sent"] == paid > 0
    after(server, len(server.batches) + 8, lambda exchange: exchange.reply(400, {"error": "no more"}) or True)
    with pytest.raises(tauprobe.ClassifierError) as alone:
        tauprobe.run(failing, None)
    assert (type(spread.value), str(spread.value)) == (type(alone.value), str(alone.value))
    server.intercept = lambda *_: False
    assert counts(tauprobe.run(failing, cache, scheduler=client)) == [[2000, paid, 2000 - paid, 2000]]


def test_a_model_swapped_during_the_run_is_caught(client, server):
    after(server, 2, lambda _: setattr(server, "version", "v2"))
    with pytest.raises(tauprobe.ClassifierError, match=r"its version went from 'v.' to 'v.'"):
        tauprobe.run(study(server.stage()), None, scheduler=client)


@pytest.mark.slow
def test_ctrl_c_frees_the_workers_and_the_run_resumes(client, server, cache, monkeypatch):
    def interrupt(*_):
        if len(server.batches) > 8:
            raise KeyboardInterrupt

    slow = study(server.stage(batch_size=50))
    with monkeypatch.context() as patched:
        patched.setattr(Bars, "answered", interrupt)
        with pytest.raises(KeyboardInterrupt):
            tauprobe.run(slow, cache, scheduler=client)
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()))
    stopped = ledger(cache)
    assert 0 < stopped["sent"] <= server.objects < 2000
    assert tauprobe.run(slow, cache, scheduler=client).queries["sent"] == 2000 - stopped["sent"]


OWN_MODEL = """
import os, threading
from {base} import Dusty

class Own(Dusty):
    def __init__(self, fault=""):
        super().__init__()
        self.home, self.fault, self.lock = os.getpid(), fault, threading.Lock() if fault == "lock" else None

    def draw(self, population, uniform, theta):
        if os.getpid() != self.home and self.fault:
            open("absent.txt") if self.fault == "file" else 1 / 0
        return super().draw(population, uniform, theta)
"""


def test_a_model_beside_the_study_reaches_the_workers_or_fails_clearly(client, server, tmp_path, monkeypatch):
    (tmp_path / "travelling_base.py").write_text((ROOT / "examples/own_model/dusty.py").read_text())
    (tmp_path / "travelling.py").write_text(OWN_MODEL.format(base="travelling_base"))
    monkeypatch.chdir(tmp_path)

    def run(fault="", command=tauprobe.run, **more):
        model = {"kind": "python", "factory": "travelling:Own", "options": {"fault": fault}}
        tables = {"model": model, "data": {"simulate": 200}, "sweep": {"queries": [500], "repeats": 2}}
        return command(study(server.stage(), **tables), None, **more)

    assert run(scheduler=client).parameters == run().parameters
    spread, alone = (run(command=tauprobe.sweep, scheduler=where).to_dict() for where in (client, None))
    assert spread["points"] == alone["points"]
    with pytest.raises(tauprobe.StudyError, match=r"cannot be sent to the workers: .*lock"):
        run("lock", scheduler=client)
    with pytest.raises(tauprobe.StudyError, match=r"lacks something that the model needs: .*absent\.txt"):
        run("file", scheduler=client)
    with pytest.raises(ZeroDivisionError) as raised:
        run("bug", scheduler=client)
    assert "draw" in [entry.name for entry in raised.traceback]


@pytest.mark.slow
def test_light_curves_are_rendered_on_workers_that_lack_the_files(client, public_data, monkeypatch):
    data, bands = public_data / "sncosmo", {"g": "P48_g.dat", "r": "P48_R.dat"}
    monkeypatch.setenv("ONLY_HERE", str(data))
    lightcurves = {
        "bands": {band: f"${{ONLY_HERE}}/bandpasses/ztf/{file}" for band, file in bands.items()},
        "salt": "${ONLY_HERE}/models/salt3/salt3-f22.tar.gz",
        "redshift": 0.18,
        "cadence": 3,
        "depth": 20.5,
        "min_snr": 5,
    }
    alerts = study(
        {"plugin": "alert-cut", "options": {"min_detections": 6}},
        model={"kind": "candles", "mu": 39.9, "populations": [{"M": -19.2, "sigma": 0.2}]},
        data={"simulate": 100},
        lightcurves=lightcurves,
    )
    spread = tauprobe.run(alerts, None, scheduler=client)
    alone = tauprobe.run(alerts, None)
    assert (spread.parameters, counts(spread)) == (alone.parameters, counts(alone))


@pytest.mark.parametrize(
    ("version", "complaint"), [("0.0.1", r"has tauprobe 0\.0\.1"), (None, "lacks tauprobe")]
)
def test_a_worker_without_this_release_is_refused(client, version, complaint):
    def pretend(dask_worker):
        def versions(packages=None):
            found = dask_worker.versions(packages)
            found["packages"]["tauprobe"] = version
            return found

        dask_worker.handlers["versions"] = versions

    client.run(pretend)
    try:
        with pytest.raises(tauprobe.StudyError, match=f"the worker tcp://127.0.0.1:.* {complaint}"):
            tauprobe.run(study(), None, scheduler=client)
    finally:
        client.run(lambda dask_worker: dask_worker.handlers.update(versions=dask_worker.versions))


def test_what_is_no_scheduler_is_refused(monkeypatch):
    monkeypatch.setattr(scheduler, "PATIENCE", 0.2)
    with dead_url() as url, pytest.raises(tauprobe.StudyError, match="no Dask scheduler answers at tcp://"):
        tauprobe.run(study(), None, scheduler=url.replace("http", "tcp"))
    with dead_url() as url, pytest.raises(tauprobe.StudyError, match="no Dask scheduler answers at http://"):
        tauprobe.run(study(), None, scheduler=url)
    for wrong in "", 8786:
        with pytest.raises(tauprobe.StudyError, match="scheduler is an address"):
            tauprobe.run(study(), None, scheduler=wrong)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(tauprobe.StudyError, match=r"pip install '\.\[dask\]'"):
        tauprobe.run(study(), None, scheduler="anywhere")
