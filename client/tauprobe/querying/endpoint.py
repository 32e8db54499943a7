"""One model on one server: what it says of itself, and its scores for one batch."""

import hashlib
import json
import re
import threading
import uuid
from collections.abc import Mapping
from dataclasses import astuple
from urllib.parse import quote

import numpy as np
from pydantic import BaseModel, ValidationError

from tauprobe.arrays import Floats
from tauprobe.errors import ClassifierError, StudyError
from tauprobe.querying import wire
from tauprobe.querying.columns import Columns, length, scalars
from tauprobe.querying.connection import Connection, Refusal
from tauprobe.querying.inputs import TensorMetadata, plan_tensors
from tauprobe.querying.stage import Stage, model_name
from tauprobe.querying.wire import Malformed

SENTINELS = (-888.0, -999.0, -9999.0)
_LABEL_OUTPUT = re.compile(r"predict|(.*_)?(labels?|class|classes)", re.IGNORECASE)
_ASK_FOR_SCORES = 'Name the output that holds scores, as in output = "predict_proba" with column = 1'


class _ServerMetadata(BaseModel):
    name: str | None = None
    extensions: list[str] | None = None


class _ModelMetadata(BaseModel):
    name: str
    versions: list[str | int] | None = None
    inputs: list[TensorMetadata] | None = None
    outputs: list[TensorMetadata] | None = None


class ModelReplaced(ClassifierError):
    def __init__(self, title: str, evidence: str) -> None:
        super().__init__(
            f"{title} changed during the run: {evidence}. Answers of different models are never mixed, "
            "so there is no result. Run the same command again to measure the model that is there now"
        )


class Endpoint:
    """Safe to share between threads."""

    def __init__(self, connection: Connection, url: str, stage: Stage) -> None:
        self.connection = connection
        self.title = connection.title
        self.name = model_name(stage)
        self._stage = stage
        self._path = f"v2/models/{quote(self.name, safe='')}"
        self._metadata = self._model_metadata()
        server = self._server_metadata()
        self.server = server.name or ""
        self.binary = "binary_tensor_data" in (server.extensions or ())
        self._tensors = plan_tensors(self._metadata.inputs or (), stage.inputs, self.title)
        self.inputs = {name: tensor.datatype for tensor in self._tensors for name in tensor.columns}
        """The protocol's datatype for each column, in order."""
        self._output = self._choose_output(self._metadata.outputs or [])

        versions = sorted(map(str, self._metadata.versions or ()))
        self.listed_version = ", ".join(versions)
        self.content_hashed = self.server == "tauprobe" and len(versions) == 1
        """Whether the version is a hash of the model, and so names it wherever it is served."""
        self.reply_version = versions[0] if self.content_hashed else None
        """What the replies give as their version; None until the first has come."""
        self._lock = threading.Lock()
        asked = [[astuple(tensor) for tensor in self._tensors], self._output, stage.column, stage.random]
        self.identity = digest(
            [versions, *asked] if self.content_hashed else [url, self.name, versions, *asked]
        )

    def score(self, columns: Columns) -> tuple[Floats, float]:
        """One try at one batch: its checked scores, and the seconds that the request took."""
        request_id = uuid.uuid4().hex
        tensors = {tensor.name: tensor.pack(columns) for tensor in self._tensors}
        body, headers = wire.encode_request(tensors, self._output, request_id, self.binary)
        reply = self.connection.send(f"{self._path}/infer", body, headers)
        try:
            response = wire.decode_response(reply.body, reply.headers.get(wire.HEADER_LENGTH))
            if response.id not in ("", request_id):
                raise Malformed(f"the reply to another request (id {response.id[:64]!r}, not {request_id!r})")
            self._hold_version(response.version)
            scores = self._scores(self._find_output(response.outputs), length(columns))
        except Malformed as error:
            raise ClassifierError(
                f"{self.title} sent {error}. That batch was not used or cached; check the server"
            ) from None
        check_scores(scores, columns, self._stage, self.title)
        return scores, reply.seconds

    def confirm_metadata(self) -> None:
        now = self._model_metadata()
        if set(now.versions or ()) != set(self._metadata.versions or ()):
            listed = ", ".join(map(str, now.versions or ()))
            raise ModelReplaced(self.title, f"its version went from '{self.listed_version}' to '{listed}'")

    def _model_metadata(self) -> _ModelMetadata:
        try:
            return _ModelMetadata.model_validate(self.connection.fetch_json(self._path))
        except ValidationError:
            raise ClassifierError(
                f"{self.title} did not answer /{self._path} with a model's metadata. "
                "Check that url is the root of an Open Inference Protocol (KServe V2) server"
            ) from None

    def _server_metadata(self) -> _ServerMetadata:
        try:
            return _ServerMetadata.model_validate(self.connection.fetch_json("v2"))
        except (Refusal, ValidationError):
            # Gateways often expose the model's routes alone.
            return _ServerMetadata()

    def _choose_output(self, declared: list[TensorMetadata]) -> str | None:
        # A server may have outputs that it does not declare, as MLServer does.
        if self._stage.output is not None or not declared:
            return self._stage.output
        return self._default_output({tensor.name: tensor.datatype for tensor in declared})

    def _default_output(self, datatypes: Mapping[str, str]) -> str:
        found = ", ".join(f"'{name}' ({datatype})" for name, datatype in datatypes.items())
        if "score" not in datatypes and len(datatypes) > 1:
            raise StudyError(f"{self.title} has the outputs {found}. {_ASK_FOR_SCORES}")
        name = "score" if "score" in datatypes else next(iter(datatypes))
        if not datatypes[name].startswith("FP") or _LABEL_OUTPUT.fullmatch(name):
            raise StudyError(
                f"{self.title} answers with {found}, which looks like class labels and not scores. "
                f'{_ASK_FOR_SCORES}, or set output = "{name}" if 1 means pass'
            )
        return name

    def _find_output(self, outputs: Mapping[str, wire.Output]) -> wire.Output:
        if not outputs:
            raise Malformed("no outputs")
        name = self._output or self._default_output({name: each.datatype for name, each in outputs.items()})
        if name not in outputs:
            raise ClassifierError(
                f"{self.title} was asked for output '{name}' but sent {', '.join(map(repr, outputs))}. "
                "Set output to the one that holds scores"
            )
        return outputs[name]

    def _scores(self, output: wire.Output, rows: int) -> Floats:
        values = output.values()
        if values.ndim not in (1, 2) or len(values) != rows or not values.size:
            raise Malformed(f"output '{output.name}' of shape {list(values.shape)} for {rows} objects")
        values = values.reshape(rows, -1)
        column, width = self._stage.column, values.shape[1]
        if (width > 1) if column is None else (column >= width):
            raise StudyError(
                f"{self.title} gives {width} number(s) for each object in output '{output.name}'. "
                f"Set column to the one that holds the score, from 0 to {width - 1}"
            )
        return values[:, column or 0].astype(np.float64)

    def _hold_version(self, version: str) -> None:
        with self._lock:
            if self.reply_version is None:
                self.reply_version = version
        if version != self.reply_version:
            raise ModelReplaced(self.title, f"its version went from {self.reply_version!r} to {version!r}")


def check_scores(scores: Floats, columns: Columns, stage: Stage, title: str) -> None:
    low, high = stage.score_range
    failed = ~np.isfinite(scores)
    if low <= max(SENTINELS):
        failed |= np.isin(scores, SENTINELS)
    bad = failed | (scores < low) | (scores > high)
    if not bad.any():
        return
    row = bad.argmax()
    example = ", ".join(f"{name} = {column[row]:.6g}" for name, column in scalars(columns).items())
    advice = (
        "That marks a failure, not a rejection; check the server, or cut such objects in an earlier stage"
        if failed[row] or scores[row] in SENTINELS
        else f"Scores must lie in [{low:g}, {high:g}]; set score_range if they are not probabilities"
    )
    raise ClassifierError(
        f"{title} gave no valid score for {bad.sum()} of {len(scores)} objects, such as "
        f"{scores[row].item()} for {example}. {advice}"
    )


def digest(description: object) -> str:
    """Stored in caches, so what goes in must stay the same from release to release."""
    return hashlib.sha256(json.dumps(description, sort_keys=True, default=repr).encode()).hexdigest()[:32]
