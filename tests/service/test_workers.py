"""`tauprobe serve --workers N`."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import psutil
import pytest

from support.commands import tauprobe_command
from support.inferring import ask, scores
from support.real_service import serve, served, write_model
from support.waiting import wait_until

PROCESS_ID = """
    import os, pathlib, time

    class ProcessId(Classifier):
        inputs = ["m"]

        def __init__(self, gate: str):
            self.gate = pathlib.Path(gate)

        def score(self, columns):
            if columns["m"][0] < 0:
                self.gate.mkdir()
                while self.gate.exists():
                    time.sleep(0.01)
            return columns["m"] * 0 + os.getpid()
"""


@pytest.fixture
def models(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    write_model(tmp_path / "models", "pid", "plugin:ProcessId", f'gate = "{tmp_path}/gate"', PROCESS_ID)
    return tmp_path / "models"


def connect(stack, client):
    return stack.enter_context(httpx.Client(base_url=client.base_url, trust_env=False, timeout=120))


def worker_of(client):
    return psutil.Process(int(scores(client, "pid", m=[1, 2, 3])[0]))


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_workers_share_connections_counts_and_new_models_and_outlast_a_death(models, tmp_path):
    log = tmp_path / "log"
    with serve(log, models, "--workers", 2) as first, ExitStack() as stack:
        url, second = str(first.base_url).rstrip("/"), connect(stack, first)
        workers = [worker_of(first), worker_of(second)]
        assert workers[0] != workers[1]
        assert ask(second, "pid", wrong=[1]).status_code == 400
        for counter, count in (("objects", 6), ("requests", 2), ("failures", 1)):
            assert [served(url, counter) for _ in workers] == [count, count]

        for limit, expected in ((1, [1, 0]), (3, [1, 1])):
            write_model(models, "cut", "cuts", f"m = [0, {limit}]")
            assert [scores(client, "cut", m=[0.5, 2]) for client in (first, second)] == [expected, expected]

        workers[0].kill()
        wait_until(lambda: f"worker {workers[0].pid} was killed by signal 9" in log.read_text())
        assert served(url) == 14
        wait_until(lambda: worker_of(connect(stack, first)) not in workers)
        children = workers[1].parent().children()
    # The supervisor has now been killed.
    assert len(children) == 2
    wait_until(lambda: all(map(ended, children)))
    assert not list(tmp_path.glob("tauprobe-metrics-*"))
    assert log.read_text().count("pid: reads m") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.usefixtures("default_sigint")
def test_a_stop_lets_requests_finish_and_leaves_nothing(models, tmp_path, number):
    with (
        serve(tmp_path / "log", models, "--workers", 2, token="s3cret") as client,
        ThreadPoolExecutor() as pool,
    ):
        assert ask(client, "pid", m=[1]).status_code == 401
        client.headers["Authorization"] = "Bearer s3cret"
        busy = worker_of(client)
        supervisor = busy.parent()
        (idle,) = set(supervisor.children()) - {busy}
        answer = pool.submit(scores, client, "pid", m=[-1])
        wait_until((tmp_path / "gate").exists)
        os.kill(supervisor.pid, number)
        wait_until(lambda: ended(idle))
        (tmp_path / "gate").rmdir()
        assert answer.result() == [busy.pid]
        wait_until(lambda: ended(supervisor))
        assert [busy.is_running(), idle.is_running()] == [False, False]
    assert "Traceback" not in (tmp_path / "log").read_text()
    assert not list(tmp_path.glob("tauprobe-metrics-*"))


def test_a_worker_that_dies_while_loading_is_one_clear_error(tmp_path):
    write_model(tmp_path, "bad", "plugin:Bad", source="import os; os._exit(7)")
    result = tauprobe_command("serve", tmp_path, "--workers", 2, "--port", 0)
    assert result.returncode == 2
    assert "ended with status 7 while loading the models" in result.stderr
    assert "Traceback" not in result.stderr
