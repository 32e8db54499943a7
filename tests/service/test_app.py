from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.commands import tauprobe_command
from support.inferring import ask, json_request, scores, version_of
from support.real_service import serve, write_model
from support.waiting import wait_until


def counts(service, model):
    families = text_string_to_metric_families(service.get("/metrics").text)
    return {s.name: s.value for family in families for s in family.samples if s.labels["model"] == model}


def test_metadata_declares_the_columns(service):
    metadata = service.get("/v2/models/mock").json()
    assert metadata["inputs"] == [{"name": n, "datatype": "FP64", "shape": [-1]} for n in ("m", "true_type")]
    assert metadata["outputs"] == [{"name": "score", "datatype": "FP64", "shape": [-1]}]
    assert service.get("/v2").json()["extensions"] == ["binary_tensor_data"]


def test_a_response_carries_the_id_and_the_version(service):
    version = version_of(service, "difference")
    request = {**json_request(a=[3.0, 0.1], b=[1.0, 0.3]), "id": "batch-7"}
    assert service.post(f"/v2/models/difference/versions/{version}/infer", json=request).json() == {
        "model_name": "difference",
        "model_version": version,
        "id": "batch-7",
        "outputs": [{"name": "score", "datatype": "FP64", "shape": [2], "data": [2.0, 0.1 - 0.3]}],
    }


def test_an_empty_batch_has_an_empty_answer(service):
    assert scores(service, "difference", a=[], b=[]) == []


@pytest.mark.parametrize(
    ("path", "status", "message"),
    [
        ("/v2/models/mokc", 404, "Did you mean 'mock'?"),
        ("/v2/models/%2E%2E", 404, "unknown model"),
        ("/v2/models/mock/versions/1", 404, "no such version"),
        ("/v2/models/mock/infer", 405, "Method Not Allowed"),
        ("/v3", 404, "Not Found"),
    ],
)
def test_every_error_is_json(service, path, status, message):
    response = service.get(path)
    assert response.status_code == status
    assert message in response.json()["error"]


def test_metrics_count_what_was_served(service, models):
    write_model(models, "counted", "cuts", "m = [0, 1]")
    assert counts(service, "counted")["tauprobe_objects_total"] == 0
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda rows: scores(service, "counted", m=np.zeros(rows)), range(1, 21)))
    ask(service, "counted", wrong=[1.0])
    ask(service, "absent", m=[1.0])
    seen = counts(service, "counted")
    assert [seen[f"tauprobe_{name}_total"] for name in ("objects", "requests", "failures")] == [210, 20, 1]
    assert counts(service, "absent") == {}


def test_a_slow_model_blocks_neither_health_nor_other_models(service, models):
    source = """
    import pathlib, time
    HERE = pathlib.Path(__file__).parent

    class Slow(Classifier):
        inputs = ["m"]

        def score(self, columns):
            (HERE / "started").touch()
            while not (HERE / "finish").exists():
                time.sleep(0.01)
            return columns["m"]
    """
    folder = write_model(models, "slow", "plugin:Slow", source=source)
    with ThreadPoolExecutor(50) as pool:
        waiting = [pool.submit(scores, service, "slow", m=[i]) for i in range(50)]
        try:
            wait_until((folder / "started").exists)
            for path in ("/v2/health/live", "/v2/health/ready", "/v2/models/slow/ready", "/metrics"):
                assert service.get(path).status_code == 200
            assert scores(service, "difference", a=[1], b=[3]) == [-2]
            assert not any(answer.done() for answer in waiting)
        finally:
            (folder / "finish").touch()
    assert [answer.result() for answer in waiting] == [[i] for i in range(50)]


def test_a_plugin_that_is_not_thread_safe_answers_rightly(service, models):
    source = """
    import sqlite3, time

    class Stateful(Classifier):
        inputs = ["m"]

        def __init__(self):
            self.database = sqlite3.connect(":memory:")  # usable only on the thread that opened it

        def score(self, columns):
            self.batch = columns["m"]
            self.database.execute("select 1")
            time.sleep(0.01)
            return self.batch
    """
    write_model(models, "stateful", "plugin:Stateful", source=source)
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda i: scores(service, "stateful", m=[i]), range(16)))
    assert answers == [[i] for i in range(16)]


def test_a_thread_safe_plugin_takes_batches_together(service, models):
    source = """
    import threading

    class Together(Classifier):
        inputs = ["m"]
        thread_safe = True
        barrier = threading.Barrier(3, timeout=60)

        def score(self, columns):
            self.barrier.wait()
            return columns["m"]
    """
    write_model(models, "together", "plugin:Together", source=source)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda i: scores(service, "together", m=[i]), range(3))) == [[0], [1], [2]]


def test_with_no_folder_the_mock_is_served(tmp_path):
    with serve(tmp_path / "log") as client:
        assert (
            np.mean(scores(client, "random-efficiency", m=np.arange(2000), true_type=np.zeros(2000))) > 0.92
        )
        assert client.get("/", follow_redirects=True).url.path == "/docs"


def test_serve_explains_a_busy_port_and_a_missing_folder(service, tmp_path):
    busy = tauprobe_command("serve", "--port", service.base_url.port)
    assert (busy.returncode, "Change --host or --port" in busy.stderr) == (2, True)
    missing = tauprobe_command("serve", tmp_path / "absent")
    assert (missing.returncode, "no models folder" in missing.stderr) == (2, True)
