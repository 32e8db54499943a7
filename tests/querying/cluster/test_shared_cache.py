"""Whole studies on a real scheduler and a worker of three threads, each a process of its own."""

import socket
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import tauprobe
from cluster import Processes, ledger, wait_until
from support.commands import tauprobe as command
from support.foreign import ForeignServer, logistic
from support.servers import dead_url
from tauprobe.querying.cache.database import Database
from tauprobe.querying.cache.verify import verify
from tauprobe.querying.cluster import connecting
from tauprobe.querying.endpoint import ModelReplaced
from tauprobe.report.progress import Bars

ROOT = Path(__file__).parents[3]
IA = {"name": "Ia", "M": 0.0, "sigma": 0.1}
COUNTS = ("requested", "cached", "sent", "passed")
THREADS, TOKEN = 3, "open-sesame"


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("dask")) as started:
        started.start_scheduler()
        started.start_worker(THREADS, BROKER_TOKEN=TOKEN)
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
    """With a typical sample, every query is made by a job."""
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


@pytest.mark.parametrize("method", ["plain", "adaptive"])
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


def test_jobs_that_ask_the_same_at_once_pay_once(client):
    with ForeignServer(lambda table: 0.9 + table[:, 0], columns=("true_type",)) as server:
        server.intercept = lambda *_: time.sleep(0.3)
        result = tauprobe.run(study(server.stage()), None, scheduler=client)
    assert counts(result) == [[2000, 1999, 1, 2000]]


@pytest.mark.slow
def test_another_run_that_stores_the_same_objects_meanwhile_wins(client, cache):
    once, other = threading.Lock(), []

    def overtake(*_):
        if once.acquire(blocking=False):
            other.append(tauprobe.run(chancy, cache))

    random = np.random.default_rng(0)
    with ForeignServer(lambda table: random.uniform(0.45, 1, len(table))) as server:
        chancy, server.intercept = study(server.stage(random=True)), overtake
        result = tauprobe.run(chancy, cache, scheduler=client)
    assert result.parameters == other[0].parameters
    with Database(cache) as database:
        assert verify(database) == 2000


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


@pytest.mark.slow
def test_a_sweep_spreads_its_repeats(client, server):
    swept = study(server.stage(), sweep={"queries": [300], "repeats": 8})
    spread, alone = tauprobe.sweep(swept, None, scheduler=client), tauprobe.sweep(swept, None)
    assert (spread.to_dict()["points"], counts(spread)) == (alone.to_dict()["points"], counts(alone))


def test_progress_counts_every_object(client, server, monkeypatch):
    done = []
    monkeypatch.setattr(Bars, "answered", lambda _, stage, objects: done.append(objects))
    tauprobe.run(study(server.stage()), None, scheduler=client)
    assert sum(done) == 2000


def test_a_batch_is_in_the_ledger_before_the_server_sees_it(client, server, cache):
    arrived, unrecorded = [], []

    def compare(_, rows):
        arrived.append(rows)
        seen, recorded = sum(arrived), ledger(cache)
        # The closing checks are the coordinator's own.
        unrecorded.append(min(seen, 2000) - recorded["sent"] - recorded["retried"])

    server.intercept = compare
    tauprobe.run(study(server.stage()), cache, scheduler=client)
    assert max(unrecorded) == 0


def test_the_rate_limit_holds_for_all_workers_together(client, server):
    times = []
    server.intercept = lambda *_: times.append(time.monotonic())
    started = time.monotonic()
    tauprobe.run(study(server.stage(requests_per_second=20, batch_size=64)), None, scheduler=client)
    assert len(times) > 30
    assert all(moment - started >= k / 20 for k, moment in enumerate(sorted(times)[:-1]))


@pytest.mark.slow
def test_retry_after_pauses_every_worker(client, server):
    times, once = [], threading.Lock()

    def refuse_once(exchange, rows):
        times.append(time.monotonic())
        if len(times) > 3 and once.acquire(blocking=False):
            exchange.reply(429, {"error": "busy"}, {"Retry-After": 2})
            return True

    server.intercept = refuse_once
    result = tauprobe.run(
        study(server.stage(batch_size=32, concurrency=1), queries=2048), None, scheduler=client
    )
    assert (result.queries["sent"], result.queries["retried"]) == (2048, 32)
    gaps = np.diff(sorted(times))
    # Were the pause one job's alone, the others would finish their round of 32 requests within it.
    assert gaps[:20].max() > 0.5


def test_a_token_is_read_on_the_worker_and_goes_nowhere_else(processes, client, server, cache, monkeypatch):
    server.token = TOKEN
    for name in "BROKER_TOKEN", "HERE_ONLY":
        monkeypatch.setenv(name, TOKEN)
    result = tauprobe.run(study(server.stage(token_env="BROKER_TOKEN")), cache, scheduler=client)
    with pytest.raises(
        tauprobe.StudyError, match=r"for a worker on .* HERE_ONLY, but that variable is not set"
    ):
        tauprobe.run(study(server.stage(token_env="HERE_ONLY")), None, scheduler=client)
    after(server, len(server.batches) + 2, lambda _: setattr(server, "token", "revoked"))
    with pytest.raises(tauprobe.ClassifierError, match=r"HTTP 401: bad credentials: Bearer \[token\]"):
        tauprobe.run(study(server.stage(token_env="BROKER_TOKEN")), None, scheduler=client)
    written = str(result.to_dict()).encode() + cache.read_bytes() + (processes.folder / "log").read_bytes()
    assert TOKEN.encode() not in written


def test_a_failure_is_the_same_error_and_keeps_what_was_paid_for(client, server, cache):
    failing = study(server.stage(batch_size=50))
    after(server, 8, lambda exchange: exchange.reply(400, {"error": "no more"}) or True)
    with pytest.raises(tauprobe.ClassifierError) as spread:
        tauprobe.run(failing, cache, scheduler=client)
    with pytest.raises(tauprobe.ClassifierError) as alone:
        tauprobe.run(failing, None)
    assert (type(spread.value), str(spread.value)) == (type(alone.value), str(alone.value))
    paid = server.objects
    assert ledger(cache)["sent"] == paid > 0
    server.intercept = lambda *_: False
    assert counts(tauprobe.run(failing, cache, scheduler=client)) == [[2000, paid, 2000 - paid, 2000]]


@pytest.mark.parametrize(
    ("attribute", "value", "evidence"),
    [
        ("version", "v2", "its version went from 'v.' to 'v.'"),
        ("model", lambda table: logistic(table, 1.1), "under the same version"),
    ],
)
def test_a_model_swapped_under_the_workers_is_caught(client, server, attribute, value, evidence):
    after(server, 4, lambda _: setattr(server, attribute, value))
    with pytest.raises(ModelReplaced, match=evidence):
        tauprobe.run(study(server.stage()), None, scheduler=client)


def test_replicas_are_compared_before_the_workers_use_them(client, server):
    with ForeignServer(nearly_all) as twin:
        both = study({"url": [server.url, twin.url], "name": "clf"})
        result = tauprobe.run(both, None, scheduler=client)
        assert counts(result) == [[2000, 0, 2000, 2000]]
        assert server.objects + twin.objects == 2000 + result.queries["checks"]
        twin.model = lambda table: logistic(table, 1.1)
        with pytest.raises(tauprobe.ClassifierError, match="do not hold the same model"):
            tauprobe.run(both, None, scheduler=client)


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
    assert 0 < stopped["sent"] <= server.objects <= stopped["sent"] + stopped["retried"] < 2000
    assert tauprobe.run(slow, cache, scheduler=client).queries["sent"] == 2000 - stopped["sent"]


@pytest.mark.slow
def test_a_plugin_serves_only_workers_on_this_machine(client, monkeypatch):
    private = study({"plugin": "cuts", "options": {"m": [-9, 9]}})
    assert tauprobe.run(private, None, scheduler=client).queries["sent"] == 2000
    monkeypatch.setattr(socket, "gethostname", lambda: "laptop")
    with pytest.raises(tauprobe.StudyError, match=r"loopback of laptop, which a worker on .* cannot reach"):
        tauprobe.run(private, None, scheduler=client)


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

    def run(fault="", **more):
        model = {"kind": "python", "factory": "travelling:Own", "options": {"fault": fault}}
        return tauprobe.run(study(server.stage(), model=model, data={"simulate": 200}), None, **more)

    assert run(scheduler=client).parameters == run().parameters
    with pytest.raises(tauprobe.StudyError, match=r"cannot be sent to the workers: .*lock"):
        run("lock", scheduler=client)
    with pytest.raises(tauprobe.StudyError, match=r"lacks something that the model needs: .*absent\.txt"):
        run("file", scheduler=client)
    with pytest.raises(ZeroDivisionError) as raised:
        run("bug", scheduler=client)
    assert "in draw" in raised.value.__notes__[0]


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
    monkeypatch.setattr(connecting, "PATIENCE", 0.2)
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
