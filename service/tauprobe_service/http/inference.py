"""Answers one inference request, keeping the event loop free for health checks."""

import asyncio
import time

import numpy as np
from numpy.typing import NDArray
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from tauprobe_service.errors import RequestError
from tauprobe_service.http.limits import check_body_size
from tauprobe_service.http.metrics import Metrics
from tauprobe_service.http.protocol import HEADER_LENGTH, Batch, decode, encode
from tauprobe_service.model import Model


async def infer(request: Request, model: Model, metrics: Metrics) -> Response:
    try:
        body = await _read_body(request)
        batch = await asyncio.to_thread(decode, body, request.headers.get(HEADER_LENGTH), model.inputs)
        del body
        scores, seconds = await asyncio.wrap_future(model.executor.submit(_timed_score, model, batch))
    except RequestError:
        metrics.failed(model.name)
        raise
    metrics.served(model.name, batch.rows, seconds)
    content, header_length = await asyncio.to_thread(encode, batch, scores, model.name, model.version)
    if header_length is None:
        return Response(content, media_type="application/json")
    headers = {HEADER_LENGTH: str(header_length)}
    return Response(content, media_type="application/octet-stream", headers=headers)


def _timed_score(model: Model, batch: Batch) -> tuple[NDArray[np.float64], float]:
    start = time.perf_counter()
    return model.score(batch.columns, batch.rows), time.perf_counter() - start


async def _read_body(request: Request) -> bytes:
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise RequestError("compressed requests are not accepted. Send binary tensors instead.", 415)
    check_body_size(int(request.headers.get("Content-Length", 0)))
    chunks, size = [], 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            check_body_size(size)
            chunks.append(chunk)
    except ClientDisconnect:
        raise RequestError("the client left before the body was complete") from None
    return b"".join(chunks)
