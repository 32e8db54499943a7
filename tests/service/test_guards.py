import http.client
import json
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from support.inferring import ask, binary_request, json_request, scores, version_of
from support.real_service import serve, write_model
from tauprobe_service.http.limits import MAX_BODY_BYTES, MAX_JSON_KEYS, MAX_JSON_VALUES, MAX_ROWS
from tauprobe_service.http.protocol import HEADER_LENGTH

INFER = "/v2/models/difference/infer"
TOKEN = "correct-horse-battery"


def refusal(service, response):
    """The status and message, once the service has shown that it still answers."""
    assert scores(service, "difference", a=[3], b=[1]) == [2]
    return response.status_code, response.json()["error"]


def test_an_oversized_body_is_refused_before_it_is_sent(service):
    with closing(http.client.HTTPConnection("127.0.0.1", service.base_url.port, timeout=60)) as connection:
        connection.request("POST", INFER, headers={"Content-Length": str(MAX_BODY_BYTES + 1)})
        response = connection.getresponse()
        assert response.status == 413
        assert str(MAX_BODY_BYTES) in json.load(response)["error"]


def test_an_oversized_body_of_unstated_length_is_refused(service):
    chunks = (bytes(2**20) for _ in range(MAX_BODY_BYTES // 2**20 + 1))
    assert refusal(service, service.post(INFER, content=chunks))[0] == 413


@pytest.mark.parametrize(("rows", "status"), [(MAX_ROWS, 200), (MAX_ROWS + 1, 413)])
def test_the_row_limit_is_where_it_is_stated(service, rows, status):
    body, length = binary_request(a=np.zeros(rows, "u1"), b=np.zeros(rows, "u1"))
    assert service.post(INFER, content=body, headers={HEADER_LENGTH: length}).status_code == status


@pytest.mark.parametrize(
    ("body", "headers", "status", "message"),
    [
        pytest.param(b"[" * 10**6, {}, 400, "nested deeper", id="nesting"),
        pytest.param(b"[" + b"0," * MAX_JSON_VALUES + b"0]", {}, 413, "values", id="values"),
        pytest.param(b"{" + b'"a":0,' * MAX_JSON_KEYS + b'"a":0}', {}, 400, "keys", id="keys"),
        (b"", {}, 400, "not JSON"),
        (b"\xff\xfe", {}, 400, "not JSON"),
        (b"{}", {HEADER_LENGTH: "3"}, 400, HEADER_LENGTH),
        (b"{}", {"Content-Encoding": "gzip"}, 415, "compressed"),
    ],
)
def test_a_bad_body_is_refused(service, body, headers, status, message):
    found = refusal(service, service.post(INFER, content=body, headers=headers))
    assert found[0] == status
    assert message in found[1]


def test_a_shape_that_lies_and_a_truncated_tensor_are_refused(service):
    request = json_request(a=[1.0], b=[1.0])
    for tensor in request["inputs"]:
        tensor["shape"] = [10**15]
    assert refusal(service, service.post(INFER, json=request))[0] == 413
    body, length = binary_request(a=np.zeros(4), b=np.zeros(4))
    response = service.post(INFER, content=body[:-1], headers={HEADER_LENGTH: length})
    assert refusal(service, response) == (400, "input 'b' is truncated: 31 of its 32 bytes came")


@pytest.mark.parametrize(
    ("name", "statement", "message"),
    [
        ("raises", "raise KeyError('band')", "KeyError: 'band'"),
        ("exits", "raise SystemExit(1)", "SystemExit"),
        ("short", "return [0.5]", "shape [1] for 2 objects"),
        ("wide", "return [[0.5, 0.5]] * 2", "shape [2, 2]"),
        ("text", "return ['0.5', '0.5']", "one number for each"),
        ("nan", "return [0.5, float('nan')]", "nan at index 1"),
        ("masked", "import numpy; return numpy.ma.sqrt(1.25 - columns['m'])", "a masked value at index 1"),
    ],
)
def test_a_faulty_plugin_gives_a_json_error(service, models, name, statement, message):
    source = f"class Faulty(Classifier):\n inputs = ['m']\n def score(self, columns): {statement}"
    write_model(models, name, "plugin:Faulty", source=source)
    status, error = refusal(service, ask(service, name, m=[1, 2]))
    assert status == 500
    assert message in error


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    log = tmp_path_factory.mktemp("guarded") / "log"
    with serve(log, token=TOKEN) as client:
        yield client
    assert TOKEN not in log.read_text()


@pytest.mark.parametrize("offered", [None, "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", b"Bearer \xe9"])
def test_only_health_and_the_spec_are_open_without_the_token(guarded, offered):
    spec = guarded.get("/openapi.json").json()
    for template, operations in spec["paths"].items():
        for method in operations:
            path = template.format(name="random-efficiency", version="1")
            response = guarded.request(method, path, headers={"Authorization": offered} if offered else {})
            assert response.status_code == (200 if path.startswith("/v2/health/") else 401), path
            assert TOKEN not in response.text


def test_the_token_admits(guarded):
    request, headers = json_request(m=[0.1], true_type=[0]), {"Authorization": f"Bearer {TOKEN}"}
    assert (
        guarded.post("/v2/models/random-efficiency/infer", json=request, headers=headers).status_code == 200
    )


@pytest.mark.slow
def test_schemathesis_finds_no_fault(tmp_path):
    with serve(tmp_path / "log") as client:
        version = version_of(client, "random-efficiency")
        # A request can fit the schema and not the model, as with an unknown input. That is a 400.
        (tmp_path / "schemathesis.toml").write_text(
            f'[parameters]\n"path.name" = "random-efficiency"\n"path.version" = "{version}"\n'
            '[checks.positive_data_acceptance]\nexpected-statuses = ["2xx", "400", "404", "413"]\n'
        )
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            str(client.base_url.join("/openapi.json")),
        ]
        command += ["--checks", "all", "--max-examples", "25", "--seed", "1"]
        command += ["--phases", "examples,coverage,fuzzing", "--suppress-health-check", "too_slow"]
        run = subprocess.run(command, cwd=tmp_path, env={"NO_PROXY": "*"}, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout + run.stderr
        assert 'tauprobe_requests_total{model="random-efficiency"} 0.0' not in client.get("/metrics").text
