"""The JSON messages of the Open Inference Protocol, as the OpenAPI page shows them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Datatype = Literal[
    "BOOL", "UINT8", "UINT16", "UINT32", "UINT64", "INT8", "INT16", "INT32", "INT64", "FP16", "FP32", "FP64"
]
Size = Annotated[int, Field(ge=0, lt=2**63)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, protected_namespaces=())


class InputParameters(Message):
    binary_data_size: Size | None = None


class InputTensor(Message):
    name: str = Field(max_length=256)
    shape: list[Size] = Field(min_length=1, max_length=2, fail_fast=True, description="[n] or [n, 1]")
    datatype: Datatype
    parameters: InputParameters | None = None
    data: list[Any] | None = Field(None, description="Left out when the tensor follows in binary")


class OutputParameters(Message):
    binary_data: bool | None = None


class RequestedOutput(Message):
    name: str = Field(max_length=256)
    parameters: OutputParameters | None = None


class RequestParameters(Message):
    binary_data_output: bool = False


class InferenceRequest(Message):
    id: str | None = Field(None, max_length=1024)
    parameters: RequestParameters | None = None
    inputs: list[InputTensor] = Field(max_length=1024, fail_fast=True)
    outputs: Annotated[list[RequestedOutput], Field(max_length=1024, fail_fast=True)] | None = None


class TensorMetadata(Message):
    name: str
    datatype: Datatype
    shape: list[int]


class OutputTensor(TensorMetadata):
    parameters: InputParameters | None = None
    data: list[float] | None = None


class InferenceResponse(Message):
    model_name: str
    model_version: str
    id: str | None = None
    outputs: list[OutputTensor]


class ServerMetadata(Message):
    name: str
    version: str
    extensions: list[str]


class ModelParameters(Message):
    threshold: float | Literal["unknown"] = Field(description="The least score that the model itself selects")


class ModelMetadata(Message):
    name: str
    versions: list[str]
    platform: str
    inputs: list[TensorMetadata]
    outputs: list[TensorMetadata]
    parameters: ModelParameters | None = None


class Live(Message):
    live: bool


class Ready(Message):
    ready: bool


class ModelReady(Ready):
    name: str


class IndexEntry(Message):
    name: str
    version: str | None = None
    state: Literal["READY", "UNAVAILABLE"]
    reason: str = ""


class Error(Message):
    error: str
