import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from support.inferring import ask, scores, version_of
from support.real_service import write_model
from support.waiting import wait_until


@contextmanager
def private_server(cwd=None, **spec):
    command = [
        sys.executable,
        "-m",
        "tauprobe_service",
        "--spec",
        json.dumps({"name": "it", **spec}, default=str),
    ]
    with subprocess.Popen(command, cwd=cwd, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            line = json.loads(process.stdout.readline())
            with httpx.Client(base_url=line.get("url", ""), trust_env=False, timeout=120) as client:
                yield process, line, client
        finally:
            process.kill()


@pytest.mark.usefixtures("default_sigint")
def test_it_ignores_the_token_and_ctrl_c_and_ends_with_its_input(tmp_path, monkeypatch):
    monkeypatch.setenv("TAUPROBE_TOKEN", "secret")
    options = {"m": [-float("inf"), 0.1]}
    with private_server(plugin="cuts", options=options, base=tmp_path) as (process, _, client):
        assert client.base_url.host == "127.0.0.1"
        assert scores(client, "it", m=[0, 1]) == [1, 0]
        process.send_signal(signal.SIGINT)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        assert scores(client, "it", m=[0, 1]) == [1, 0]
        process.stdin.close()
        assert process.wait(60) == 0


def test_a_noisy_and_stuck_plugin_neither_corrupts_the_line_nor_keeps_it_alive(tmp_path):
    source = """
    import os, pathlib, time
    print("importing")
    os.write(1, b"from compiled code")

    class Stuck(Classifier):
        inputs = ["m"]

        def score(self, columns):
            pathlib.Path(__file__).with_name("started").touch()
            time.sleep(1000)
    """
    base = write_model(tmp_path, "study", "", source=source)
    (tmp_path / "plugin.py").write_text("raise ValueError('the working directory is not the study')")
    with ThreadPoolExecutor() as pool, private_server(tmp_path, plugin="plugin:Stuck", base=base) as started:
        process, _, client = started
        pool.submit(ask, client, "it", m=[1])
        wait_until((base / "started").exists)
        process.stdin.close()
        assert process.wait(60) == 0
        assert process.stdout.read() == b""


def test_a_model_has_one_version_however_it_is_served(service, models, tmp_path):
    for spec in ({"models": models, "name": "mock"}, {"plugin": "random-efficiency", "base": tmp_path}):
        with private_server(**spec) as (_, _, client):
            assert version_of(client, spec.get("name", "it")) == version_of(service, "mock")


@pytest.mark.parametrize(
    ("spec", "message"),
    [({"plugin": "cut"}, "Did you mean 'cuts'?"), ({"models": "."}, "unknown model 'it'")],
)
def test_a_failure_is_one_line_and_status_2(tmp_path, spec, message):
    with private_server(tmp_path, **spec) as (process, line, _):
        assert message in line["error"]
        assert process.wait(60) == 2
