"""The routes that describe the service and its models."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Query
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.responses import PlainTextResponse, Response, StreamingResponse

import greenop

from ..json_arrays import to_json
from ._job import Job, Service
from ._openapi import documented
from ._schemas import Encoding, Health, ModelInfo, ModelList, Sample

Name = Annotated[str, Path(examples=["divergence-2d"])]


def _json(content: Any) -> Response:
    return Response(to_json(content), media_type="application/json")


def listing_routes(service: Service) -> APIRouter:
    """The routes, bound to one service."""
    router, catalogue = APIRouter(tags=["describe"]), service.catalogue

    @router.get("/health", response_model=Health, openapi_extra={"security": []})
    async def health() -> Response:
        """Answers once every model has been loaded, checked and warmed up."""
        return _json({"status": "ok", "device": catalogue.device, "version": greenop.__version__})

    @router.get("/models", **documented(ModelList))
    async def models() -> Response:
        """Every model, with its equation and measured errors."""
        return _json({"models": [model.info() for model in catalogue.values()]})

    @router.get("/models/{name}", **documented(ModelInfo))
    async def model(name: Name) -> Response:
        """One model."""
        return _json(catalogue.find(name).info())

    @router.get("/models/{name}/sample", **documented(Sample))
    async def sample(
        name: Name, seed: Annotated[int, Query(ge=0, lt=2**32)] = 0, encoding: Encoding = "list"
    ) -> Response:
        """A random eta and f, as a ready body for /apply."""
        chosen = catalogue.find(name)

        def draw(job: Job) -> StreamingResponse:
            given = zip(("model", "eta", "f"), (name, *chosen.sample(seed)), strict=True)
            return job.json({key: value for key, value in given if value is not None}, encoding)

        return service.answer(draw)

    @router.get("/metrics", response_class=PlainTextResponse, **documented(None))
    async def metrics() -> Response:
        """Metrics for Prometheus."""
        return Response(generate_latest(service.metrics), media_type=CONTENT_TYPE_LATEST)

    return router
