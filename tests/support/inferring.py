"""Requests to our service, made without the client."""

import json

import numpy as np


def json_request(**columns):
    tensors = [
        {"name": name, "shape": [len(values)], "datatype": "FP64", "data": np.asarray(values).tolist()}
        for name, values in columns.items()
    ]
    return {"inputs": tensors}


def binary_request(**columns):
    """The body, and the length of its JSON header."""
    kinds = {"f": "FP", "i": "INT", "u": "UINT"}
    tensors = [
        {
            "name": name,
            "shape": list(values.shape),
            "datatype": "BOOL"
            if values.dtype == bool
            else f"{kinds[values.dtype.kind]}{8 * values.itemsize}",
            "parameters": {"binary_data_size": values.nbytes},
        }
        for name, values in columns.items()
    ]
    header = json.dumps({"inputs": tensors, "parameters": {"binary_data_output": True}}).encode()
    return header + b"".join(values.tobytes() for values in columns.values()), str(len(header))


def ask(client, name, **columns):
    return client.post(f"/v2/models/{name}/infer", json=json_request(**columns))


def scores(client, name, **columns):
    response = ask(client, name, **columns)
    assert response.status_code == 200, response.text
    return response.json()["outputs"][0]["data"]


def version_of(client, name):
    return client.get(f"/v2/models/{name}").raise_for_status().json()["versions"][0]
