"""Decodes inference requests and encodes responses, in JSON or with Triton's binary tensor extension.

A binary message is a JSON header, whose length is in an HTTP header, and then the tensors' bytes in order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError
from pydantic_core import from_json, to_json

from tauprobe_service.classifier import Columns
from tauprobe_service.errors import RequestError, suggest
from tauprobe_service.http import tensors
from tauprobe_service.http.limits import check_json
from tauprobe_service.http.messages import InferenceRequest, InputTensor
from tauprobe_service.ragged import check_counts, counted_by

HEADER_LENGTH = "Inference-Header-Content-Length"
OUTPUT = "score"


@dataclass(frozen=True)
class Batch:
    """A decoded request: the model's columns for `rows` objects, and how to answer."""

    columns: Columns
    rows: int
    id: str | None
    binary_output: bool


def decode(body: bytes, header_length: str | None, inputs: Mapping[str, str]) -> Batch:
    """Read the columns that `inputs` declares. Any fault in the request is a `RequestError`."""
    split = len(body) if header_length is None else _json_length(header_length, len(body))
    request = _parse(body[:split])
    _check_names(request.inputs, inputs)
    ragged = counted_by(inputs)
    rows = _count_rows([tensor for tensor in request.inputs if tensor.name not in ragged])
    columns: dict[str, NDArray[Any]] = {}
    remaining = memoryview(body)[split:]
    for tensor in request.inputs:
        size = tensor.parameters.binary_data_size if tensor.parameters else None
        if size is not None and tensor.data is None:
            values = tensors.from_binary(tensor, size, remaining)
            remaining = remaining[size:]
        elif size is None and tensor.data is not None:
            values = tensors.from_json(tensor, tensor.data)
        else:
            raise RequestError(f"input {tensor.name!r} needs exactly one of data and binary_data_size")
        columns[tensor.name] = tensors.convert(tensor.name, values, inputs[tensor.name])
    if len(remaining):
        raise RequestError(f"the body has {len(remaining)} bytes more than its inputs declare")
    check_counts(columns, ragged)
    return Batch({name: columns[name] for name in inputs}, rows, request.id, _wants_binary(request))


def encode(batch: Batch, scores: NDArray[np.float64], name: str, version: str) -> tuple[bytes, int | None]:
    """The response's body and, if it is binary, the length of its JSON header."""
    output: dict[str, Any] = {"name": OUTPUT, "datatype": "FP64", "shape": [batch.rows]}
    message = {"model_name": name, "model_version": version, "outputs": [output]}
    if batch.id is not None:
        message["id"] = batch.id
    if not batch.binary_output:
        output["data"] = scores.tolist()
        return to_json(message), None
    output["parameters"] = {"binary_data_size": scores.nbytes}
    header = to_json(message)
    return header + np.ascontiguousarray(scores, dtype="<f8").data, len(header)


def _json_length(header: str, body_length: int) -> int:
    if not (header.isascii() and header.isdigit() and len(header) < 20 and int(header) <= body_length):
        raise RequestError(f"{HEADER_LENGTH} is {header[:40]!r}, but the body has {body_length} bytes")
    return int(header)


def _parse(text: bytes) -> InferenceRequest:
    check_json(text)
    try:
        message = from_json(text)
    except ValueError as error:
        raise RequestError(
            f"the request is not JSON ({error}). With binary tensors, set {HEADER_LENGTH}."
        ) from None
    if not isinstance(message, dict):
        raise RequestError("the request must be a JSON object with a list of inputs")
    try:
        return InferenceRequest.model_validate(message)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        where = ".".join(map(str, first["loc"])) or "the request"
        raise RequestError(f"{where}: {first['msg']}") from None


def _check_names(given: list[InputTensor], declared: Mapping[str, str]) -> None:
    seen: set[str] = set()
    for tensor in given:
        if tensor.name not in declared:
            raise RequestError(f"unknown input {tensor.name!r}. {suggest(tensor.name, declared, 'inputs')}")
        if tensor.name in seen:
            raise RequestError(f"input {tensor.name!r} is given twice")
        seen.add(tensor.name)
    if missing := [name for name in declared if name not in seen]:
        raise RequestError(f"missing input {', '.join(missing)}. The inputs are: {', '.join(declared)}.")


def _count_rows(given: list[InputTensor]) -> int:
    lengths = {tensor.name: tensors.length(tensor) for tensor in given}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {rows}" for name, rows in lengths.items())
        raise RequestError(f"the inputs differ in length: {found}")
    return lengths[given[0].name]


def _wants_binary(request: InferenceRequest) -> bool:
    binary = request.parameters is not None and request.parameters.binary_data_output
    for output in request.outputs or []:
        if output.name != OUTPUT:
            raise RequestError(f"unknown output {output.name!r}. The only output is {OUTPUT!r}.")
        if output.parameters and output.parameters.binary_data is not None:
            binary = output.parameters.binary_data
    return binary
