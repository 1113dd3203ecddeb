"""The HTTP application, and its server."""

import threading
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import generate_latest

from twinloop_services.addresses import Address
from twinloop_services.api.guard import Guard, Tokens
from twinloop_sim.errors import ConflictError, InputError, NotFoundError, TwinloopError
from twinloop_sim.files.documents import describe
from twinloop_streams.log.protocol import Log

Readiness = Callable[[], dict[str, str]]  # why each role that is not ready is not
_STATUS = {InputError: 422, NotFoundError: 404, ConflictError: 409, TwinloopError: 503}


def _in_words(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "json_invalid":
        return f"the body is not JSON, at character {problem['loc'][-1]}: {problem['ctx']['error']}"
    if isinstance(problem.get("input"), bytes):
        return "the body must be JSON, with the header Content-Type: application/json"
    return describe(problem)


def _refuse(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        reason = _in_words(error.errors()[0]).encode(errors="replace").decode()
        return JSONResponse({"detail": reason}, 422)
    status = next(code for kind, code in _STATUS.items() if isinstance(error, kind))
    return JSONResponse({"detail": str(error).encode(errors="replace").decode()}, status)


def create_app(log: Log | None, readiness: Readiness, tokens: Tokens) -> FastAPI:
    """Without a log it serves only health and metrics, as the other roles do."""
    app = FastAPI(title="Twinloop", version=version("twinloop"), redoc_url=None)
    app.state.log = log
    sources: list[Callable[[], bytes]] = [generate_latest]
    app.add_middleware(Guard, tokens=tokens)
    app.add_exception_handler(TwinloopError, _refuse)
    app.add_exception_handler(RequestValidationError, _refuse)

    @app.get("/healthz", tags=["operations"])
    async def is_alive() -> dict[str, str]:
        return {"status": "alive"}

    @app.get("/readyz", tags=["operations"])
    async def is_ready() -> JSONResponse:
        """503, with the reasons, until every role of this process can do its work."""
        waiting = readiness()
        body = {"status": "waiting" if waiting else "ready", "waiting": waiting}
        return JSONResponse(body, 503 if waiting else 200)

    @app.get("/metrics", tags=["operations"])
    def metrics() -> Response:
        return Response(
            b"".join(source() for source in sources), media_type="text/plain; version=0.0.4"
        )

    if log is not None:  # imported here, so that the other roles start sooner
        from twinloop_services.api import control, fleets, questions
        from twinloop_services.api.web_page import add_page
        from twinloop_services.monitoring.fleets import fleet_metrics

        sources.append(lambda: fleet_metrics(log))
        add_page(app)
        for routes in (fleets, questions, control):
            app.include_router(routes.router)
    return app


class HttpServer:
    def __init__(self, listen: Address, log: Log | None, readiness: Readiness) -> None:
        tokens = Tokens.from_environment()
        if not (tokens or listen.is_loopback):
            raise InputError(
                f"listening on {listen} needs TWINLOOP_READ_TOKEN or TWINLOOP_OPERATE_TOKEN"
            )
        listener = listen.bind("the HTTP server")
        self.url = f"http://{Address(listen.host, listener.getsockname()[1])}"
        config = uvicorn.Config(
            create_app(log, readiness, tokens),
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=3,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=([listener],), name="http", daemon=True
        )
        self._thread.start()
        while self._thread.is_alive() and not self._server.started:
            time.sleep(0.01)

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()
