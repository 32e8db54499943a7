"""NVIDIA's client shares no code with the service."""

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype


@pytest.fixture
def client(service):
    with triton.InferenceServerClient(f"127.0.0.1:{service.base_url.port}") as client:
        yield client


def tensor(name, values, binary):
    result = triton.InferInput(name, list(values.shape), np_to_triton_dtype(values.dtype))
    result.set_data_from_numpy(values, binary_data=binary)
    return result


def test_health_and_metadata(client):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.get_server_metadata()["name"] == "tauprobe"
    (version,) = client.get_model_metadata("difference")["versions"]
    assert client.is_model_ready("difference", version)
    assert not client.is_model_ready("difference", "1")
    assert not client.is_model_ready("absent")
    assert {"name": "difference", "version": version, "state": "READY", "reason": ""} in (
        client.get_model_repository_index()
    )


@pytest.mark.parametrize("binary_inputs", [(False, False), (True, True), (False, True)])
@pytest.mark.parametrize("binary_output", [False, True, None])
@pytest.mark.parametrize(("dtype", "shape"), [("f8", (500,)), ("f4", (500, 1)), ("i4", (500,))])
def test_scores(client, binary_inputs, binary_output, dtype, shape):
    a, b = np.random.default_rng(1).normal(0, 100, (2, *shape)).astype(dtype)
    inputs = [tensor("b", b, binary_inputs[0]), tensor("a", a, binary_inputs[1])]
    outputs = None if binary_output is None else [triton.InferRequestedOutput("score", binary_output)]
    result = client.infer("difference", inputs, outputs=outputs, request_id="7")
    np.testing.assert_array_equal(result.as_numpy("score"), (a.astype(float) - b).ravel(), strict=True)
    assert ("data" in result.get_output("score")) == (binary_output is False)
    assert result.get_response()["id"] == "7"


def test_an_error_reaches_the_caller(client):
    with pytest.raises(InferenceServerException, match="missing input b"):
        client.infer("difference", [tensor("a", np.zeros(3), True)])
