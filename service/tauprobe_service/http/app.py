"""The HTTP routes."""

import hashlib
import hmac
from importlib.metadata import version as release
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse, RedirectResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from tauprobe_service.errors import ModelError, RequestError
from tauprobe_service.http import messages
from tauprobe_service.http.inference import infer
from tauprobe_service.http.metrics import Metrics
from tauprobe_service.http.openapi import INFERENCE, complete_spec, errors
from tauprobe_service.http.protocol import OUTPUT
from tauprobe_service.model import Model
from tauprobe_service.repository import Repository


def create_app(repository: Repository, token: str | None = None, metrics: Metrics | None = None) -> FastAPI:
    """The service. With a `token`, all but the health checks and the OpenAPI page need it."""
    app = FastAPI(
        title="tauprobe",
        summary="Classifiers over the Open Inference Protocol",
        version=release("tauprobe"),
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (RequestError, ModelError, HTTPException, Exception):
        app.add_exception_handler(kind, _error_response)

    @app.get("/", include_in_schema=False)
    async def home() -> Response:
        return RedirectResponse("docs")

    @app.get("/v2/health/live")
    async def server_live() -> messages.Live:
        return messages.Live(live=True)

    @app.get("/v2/health/ready")
    async def server_ready() -> messages.Ready:
        """Models are loaded before the port answers. One that is broken does not take the others down."""
        return messages.Ready(ready=True)

    auth: dict[str, Any] = {"dependencies": [_require(token)], "responses": errors(401)} if token else {}
    metrics = metrics or Metrics()
    app.include_router(_server_routes(repository, metrics, app.version), **auth)
    app.include_router(_model_routes(repository, metrics), **auth)
    complete_spec(app)
    return app


def _server_routes(repository: Repository, metrics: Metrics, version: str) -> APIRouter:
    router = APIRouter()

    @router.get("/v2")
    async def server_metadata() -> messages.ServerMetadata:
        return messages.ServerMetadata(name="tauprobe", version=version, extensions=["binary_tensor_data"])

    @router.post("/v2/repository/index", response_model_exclude_none=True)
    def repository_index() -> list[messages.IndexEntry]:
        return [
            messages.IndexEntry(name=name, version=model.version, state="READY")
            if isinstance(model, Model)
            else messages.IndexEntry(name=name, state="UNAVAILABLE", reason=model)
            for name, model in repository.load_all().items()
        ]

    @router.get("/metrics", response_class=PlainTextResponse)
    def prometheus_metrics() -> Response:
        return Response(metrics.render(repository.names()), media_type="text/plain; version=0.0.4")

    return router


def _model_routes(repository: Repository, metrics: Metrics) -> APIRouter:
    router = APIRouter(prefix="/v2/models/{name}", responses=errors(404, 503))

    async def find(name: str, version: str | None = None) -> Model:
        model = await run_in_threadpool(repository.get, name)
        if version not in (None, model.version):
            raise RequestError(f"model {name!r} has no such version. It is now at {model.version}.", 404)
        return model

    @router.get("", response_model_exclude_none=True)
    async def model_metadata(name: str) -> messages.ModelMetadata:
        return _metadata(await find(name))

    @router.get("/versions/{version}", response_model_exclude_none=True)
    async def version_metadata(name: str, version: str) -> messages.ModelMetadata:
        return _metadata(await find(name, version))

    @router.get("/ready")
    async def model_ready(name: str) -> messages.ModelReady:
        return messages.ModelReady(name=(await find(name)).name, ready=True)

    @router.get("/versions/{version}/ready")
    async def version_ready(name: str, version: str) -> messages.ModelReady:
        return messages.ModelReady(name=(await find(name, version)).name, ready=True)

    @router.post("/infer", **INFERENCE)
    async def model_infer(name: str, request: Request) -> Response:
        return await infer(request, await find(name), metrics)

    @router.post("/versions/{version}/infer", **INFERENCE)
    async def version_infer(name: str, version: str, request: Request) -> Response:
        return await infer(request, await find(name, version), metrics)

    return router


def _metadata(model: Model) -> messages.ModelMetadata:
    return messages.ModelMetadata(
        name=model.name,
        versions=[model.version],
        platform=model.plugin,
        inputs=[
            messages.TensorMetadata.model_validate({"name": name, "datatype": datatype, "shape": [-1]})
            for name, datatype in model.inputs.items()
        ],
        outputs=[messages.TensorMetadata(name=OUTPUT, datatype="FP64", shape=[-1])],
        parameters=None if model.threshold is None else messages.ModelParameters(threshold=model.threshold),
    )


def _require(token: str) -> Any:
    # Digests have one length, so the comparison does not reveal the token's.
    expected = hashlib.sha256(token.encode()).digest()
    bearer = HTTPBearer(auto_error=False)

    async def check_token(given: Annotated[HTTPAuthorizationCredentials | None, Depends(bearer)]) -> None:
        offered = given.credentials.encode("latin-1") if given else b""
        if not hmac.compare_digest(hashlib.sha256(offered).digest(), expected):
            message = "the token is missing or wrong. Send the header 'Authorization: Bearer TOKEN'."
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})

    return Depends(check_token)


async def _error_response(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, RequestError):
        return JSONResponse({"error": str(error)}, error.status)
    if isinstance(error, ModelError):
        return JSONResponse({"error": str(error)}, 503)
    return JSONResponse({"error": "internal error. The server's log has the cause."}, 500)
