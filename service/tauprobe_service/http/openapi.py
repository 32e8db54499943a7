"""The parts of the OpenAPI spec that FastAPI cannot infer, since inference routes read their own bodies."""

from typing import Any

from fastapi import FastAPI

from tauprobe_service.http.messages import Error, InferenceRequest, InferenceResponse
from tauprobe_service.http.protocol import HEADER_LENGTH

_SCHEMAS = "#/components/schemas/"
_MEANINGS = {
    400: "The request is malformed, or does not fit the model",
    401: "The token is missing or wrong",
    404: "There is no such model or version",
    413: "The request is over a size limit",
    415: "The request is compressed",
    500: "The classifier failed",
    503: "The model's files cannot be loaded",
}
_EXAMPLE = {
    "inputs": [
        {"name": "m", "shape": [2], "datatype": "FP64", "data": [0.05, 1.2]},
        {"name": "true_type", "shape": [2], "datatype": "FP64", "data": [0, 1]},
    ]
}


def errors(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Error, "description": _MEANINGS[status]} for status in statuses}


INFERENCE: dict[str, Any] = {
    "description": (
        "Scores a batch of objects. For binary tensors, put their bytes after the JSON "
        f"and give the length of the JSON in the header `{HEADER_LENGTH}`."
    ),
    "responses": {
        200: {"model": InferenceResponse, "content": {"application/octet-stream": {}}},
        **errors(400, 413, 415, 500),
    },
    "openapi_extra": {
        "requestBody": {
            "required": True,
            "content": {
                "application/json": {"schema": {"$ref": f"{_SCHEMAS}InferenceRequest"}, "example": _EXAMPLE}
            },
        }
    },
}


def complete_spec(app: FastAPI) -> None:
    """Add the request's schema, and drop the 422 that no route sends, once the spec is first asked for."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        spec = generate()
        schemas = spec["components"]["schemas"]
        if "InferenceRequest" not in schemas:
            request = InferenceRequest.model_json_schema(ref_template=_SCHEMAS + "{model}")
            schemas.update(request.pop("$defs"), InferenceRequest=request)
            del schemas["HTTPValidationError"], schemas["ValidationError"]
            for path in spec["paths"].values():
                for operation in path.values():
                    operation["responses"].pop("422", None)
        return spec

    app.openapi = openapi  # type: ignore[method-assign]
