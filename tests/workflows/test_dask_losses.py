"""Clusters that lose a worker, a replica, the user's process or the scheduler."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import cluster
import tauprobe
from cluster import Processes, ledger, wait_until
from tauprobe.workflows.cluster import dask, scheduler
from verdicts import Verdicts

pytestmark = pytest.mark.slow


def test_the_numbers_and_the_ledger_hold_when_a_worker_and_a_replica_are_killed():
    table = Verdicts()
    cluster.numbers(table)
    assert table.missed == []


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        started.scheduler = started.start_scheduler()
        yield started


@pytest.fixture
def study(processes):
    """The replica withholds its answers, so the run waits in its first round with the second still to draw."""
    (processes.folder / "hold").touch()
    return {
        "model": {"kind": "candles", "m_lim": 0.1, "populations": [{"M": 0.0, "sigma": 0.1}]},
        "classifiers": [{"url": processes.start_replica()[1], "name": "mock", "timeout": 600}],
        "data": {"typical": 100},
        "integration": {"method": "plain", "queries": 4000},
    }


def staffed(processes, **environment):
    worker = processes.start_worker(**environment)
    with Client(processes.address, set_as_default=False, timeout=120) as client:
        client.wait_for_workers(1, timeout=300)
    return worker


def test_a_scheduler_with_no_workers_is_refused(processes, study, monkeypatch):
    monkeypatch.setattr(scheduler, "PATIENCE", 1)
    with (
        Client(processes.address, set_as_default=False, timeout=120) as client,
        pytest.raises(tauprobe.StudyError, match="has no workers"),
    ):
        tauprobe.run(study, None, scheduler=client)
    with pytest.raises(tauprobe.StudyError, match="is closed"):
        tauprobe.run(study, None, scheduler=client)


@pytest.mark.parametrize(("sign", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
@pytest.mark.usefixtures("default_sigint")
def test_a_stopped_run_leaves_a_free_cluster(processes, study, sign, status):
    staffed(processes)
    cache, file = processes.folder / "cache.sqlite", processes.folder / "study.toml"
    file.write_text(
        "\n".join(f"{key} = {json.dumps(table)}".replace('": ', '" = ') for key, table in study.items())
    )
    words = ["-m", "tauprobe", "run", file, "--cache", cache, "--scheduler", processes.address]
    with subprocess.Popen([sys.executable, *words], stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: processes.seen() or process.poll() is not None)
        process.send_signal(sign)
        assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == status
    (processes.folder / "hold").unlink()
    with Client(processes.address, set_as_default=False, timeout=120) as client:
        wait_until(lambda: not any(client.has_what().values()))
    assert tauprobe.run(study, cache, scheduler=processes.address).queries["sent"] == 4000


@pytest.mark.parametrize(
    ("loss", "complaint"),
    [
        ("the scheduler", "was lost"),
        ("every worker", "has had no workers"),
        ("a worker, replaced by an old one", r"a worker cannot run its task: it has tauprobe 0\.0\.1"),
        ("a worker, replaced", None),
        ("a worker at the end of its time, replaced", None),
    ],
)
def test_a_loss_is_outlasted_or_ends_in_a_clear_error(processes, study, monkeypatch, loss, complaint):
    worker, cache = staffed(processes), processes.folder / "cache.sqlite"
    if loss == "every worker":
        monkeypatch.setattr(dask, "WITHOUT_WORKERS", 1)
    with ThreadPoolExecutor(1) as background:
        running = background.submit(tauprobe.run, study, cache, scheduler=processes.address)
        wait_until(lambda: processes.seen() or running.done())
        victim = processes.scheduler if loss == "the scheduler" else worker
        victim.send_signal(signal.SIGTERM if "its time" in loss else signal.SIGKILL)
        victim.wait()
        (processes.folder / "hold").unlink()
        if "old one" in loss:
            (old := processes.folder / "old/tauprobe").mkdir(parents=True)
            (old / "__init__.py").write_text('__version__ = "0.0.1"')
            processes.start_worker(PYTHONPATH=str(old.parent))
        elif "replaced" in loss:
            processes.start_worker()
        if complaint:
            with pytest.raises(tauprobe.StudyError, match=complaint):
                running.result()
        else:
            assert [running.result().queries[key] for key in ("requested", "cached")] == [4000, 0]
    counts = ledger(cache)
    assert (counts["sent"] + counts["checks"], counts["retried"]) == (sum(processes.seen()), 0)
