"""Studies with default settings against real Triton and KServe, each run from an environment of its own."""

import json
import os
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import pytest

import tauprobe
from support.asking import draw, run, table
from support.commands import tauprobe as command
from support.fault_proxy import FaultProxy
from support.foreign import ForeignServer

pytestmark = pytest.mark.slow

LAUNCHERS = Path(__file__).with_name("real_servers")
PACKED = {"inputs": ["m", "c"]}


def model(values):
    """What the launchers serve."""
    return 1 / (1 + np.exp(20 * (values[:, 0] + values[:, 1] - 0.05)))


@contextmanager
def launched(server, folder):
    variable = f"TAUPROBE_{server.upper()}"
    if not os.environ.get(variable):
        missing = f"{variable} is not set; docs/endpoints.md says how to install that server"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, log = f"http://127.0.0.1:{port}", folder / "server.log"
    arguments = [os.path.abspath(os.environ[variable]), "-I", LAUNCHERS / f"run_{server}.py", str(port)]
    with log.open("w") as out, subprocess.Popen(arguments, cwd=folder, stdout=out, stderr=out) as process:
        try:
            deadline = time.monotonic() + 300
            while not ready(url):
                assert process.poll() is None, log.read_text()[-3000:]
                assert time.monotonic() < deadline, log.read_text()[-3000:]
                time.sleep(0.2)
            yield url
        finally:
            # Triton must be left to stop its models' processes and free their shared memory.
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(60)
            process.kill()


def ready(url):
    with suppress(httpx.TransportError):
        return httpx.get(f"{url}/v2/models/clf/ready", trust_env=False).is_success
    return False


@pytest.fixture(scope="module")
def triton(tmp_path_factory):
    with launched("triton", tmp_path_factory.mktemp("triton")) as url:
        yield url


@pytest.fixture(scope="module")
def kserve(tmp_path_factory):
    with launched("kserve", tmp_path_factory.mktemp("kserve")) as url:
        yield url


def analyse(stage, cache=None):
    population = {"name": "Ia", "fraction": 1.0, "M": 0.0, "sigma": 0.1}
    population["features"] = {"c": {"mean": 0.0, "sd": 0.1}}
    study = {
        "model": {"kind": "candles", "mu": 0.0, "m_lim": 0.1, "populations": [population]},
        "data": {"simulate": 2000},
        "classifiers": [stage],
    }
    return tauprobe.run(study, cache=cache, seed=1).to_dict()


@pytest.fixture(scope="module")
def expected():
    with ForeignServer(model, columns=("m", "c")) as server:
        return analyse(server.stage())


def assert_same_study(stage, cache, expected):
    first, again = analyse(stage, cache), analyse(stage, cache)
    # The servers' own numpy may round a score's last bit differently.
    for key, figure in expected["parameters"]["mu"].items():
        assert first["parameters"]["mu"][key] == pytest.approx(figure, rel=1e-6)
    assert first["warnings"] == again["warnings"] == expected["warnings"]
    assert first["queries"]["sent"] == expected["queries"]["sent"] > 1000
    assert (first["queries"]["retried"], again["queries"]["sent"]) == (0, 0)
    assert again["parameters"] == first["parameters"]
    return first["queries"], again["queries"]


def test_a_study_on_triton_keeps_to_max_batch_size(triton, cache, expected):
    def served():
        (stats,) = httpx.get(f"{triton}/v2/models/clf/stats", trust_env=False).json()["model_stats"]
        return stats["inference_count"], max((each["batch_size"] for each in stats["batch_stats"]), default=0)

    before, _ = served()
    runs = assert_same_study({"url": triton, "name": "clf"}, cache, expected)
    assert served() == (before + sum(queries["sent"] + queries["checks"] for queries in runs), 128)


@pytest.mark.parametrize(("name", "keys"), [("packed", PACKED), ("unlimited", {}), ("single", PACKED)])
def test_triton_with_other_shapes_of_input(triton, name, keys):
    result = run({"url": triton, "name": name, **keys}, draw(500))
    np.testing.assert_allclose(result.scores, model(table(draw(500))), rtol=1e-12)
    assert result.counts.retried == 0


def test_triton_behind_a_gateway_that_hides_its_configuration(triton):
    class Gateway(FaultProxy):
        def handle(self, exchange):
            exchange.reply(403, b"") if exchange.path.endswith("/config") else super().handle(exchange)

    with Gateway(triton, share=0) as gateway:
        result = run({"url": gateway.url, "name": "packed", **PACKED}, draw(3000))
    np.testing.assert_allclose(result.scores, model(table(draw(3000))), rtol=1e-12)
    assert 0 < result.counts.retried <= 2 * 256


def test_check_finds_tritons_models_and_their_limits(triton):
    status, out, err = command("check", triton, "--inputs", "m,c", "--objects", 300, "--json")
    assert (status, err) == (0, "")
    limits = {found["name"]: found["batch_limit"] for found in json.loads(out)}
    assert limits == {"clf": 128, "packed": 100, "single": 1, "unlimited": None}


def test_a_study_on_kserve(kserve, cache, expected):
    assert_same_study({"url": kserve, "name": "clf", "column": 1, **PACKED}, cache, expected)


def test_check_finds_kserves_model(kserve):
    status, out, err = command("check", kserve, "--inputs", "m,c", "--column", 1)
    assert (status, err, out.count("yes")) == (0, "", 3)
    assert out.startswith(f"clf at {kserve}")
