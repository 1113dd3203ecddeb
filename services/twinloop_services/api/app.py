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
from fastapi_offline import FastAPIOffline
from prometheus_client import generate_latest

from twinloop_services.addresses import Address
from twinloop_services.api.guard import Guard, Tokens
from twinloop_sim.errors import ConflictError, InputError, NotFoundError, TwinloopError
from twinloop_sim.files.documents import describe
from twinloop_streams.log.protocol import Log

Readiness = Callable[[], dict[str, str]]  # why each role that is not ready is not

# The first class that matches gives the HTTP status, so the base class comes last.
_STATUS_BY_ERROR = {InputError: 422, NotFoundError: 404, ConflictError: 409, TwinloopError: 503}
_SHUTDOWN_GRACE_S = 3  # trades finishing the open requests against a prompt exit
_START_POLL_S = 0.01  # short, because it adds to the start-up time


def _in_words(problem: Mapping[str, Any]) -> str:
    """Describe one of the problems that validation found in a request."""
    if problem["type"] == "json_invalid":
        return f"the body is not JSON, at character {problem['loc'][-1]}: {problem['ctx']['error']}"
    if isinstance(problem.get("input"), bytes):
        return "the body must be JSON, with the header Content-Type: application/json"
    return describe(problem)


def _error_response(_: Request, error: Exception) -> JSONResponse:
    """Answer an error with its HTTP status and its message."""
    if isinstance(error, RequestValidationError):
        status = 422
        reason = _in_words(error.errors()[0])
    else:
        status = next(code for kind, code in _STATUS_BY_ERROR.items() if isinstance(error, kind))
        reason = str(error)
    # The reason may quote a lone surrogate from the request, which UTF-8 cannot encode.
    return JSONResponse({"detail": reason.encode(errors="replace").decode()}, status)


def create_app(log: Log | None, readiness: Readiness, tokens: Tokens) -> FastAPI:
    """Build the HTTP application.

    :param log: what the API and the page show. Without it only health and metrics are served,
        as in a process that lacks the API's role.
    :param readiness: returns the reason for each role that is not ready
    """
    app = FastAPIOffline(title="Twinloop", version=version("twinloop"), redoc_url=None)
    app.state.log = log
    app.state.tokens = tokens
    metric_sources: list[Callable[[], bytes]] = [generate_latest]
    app.add_middleware(Guard, tokens=tokens)
    app.add_exception_handler(TwinloopError, _error_response)
    app.add_exception_handler(RequestValidationError, _error_response)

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
        text = b"".join(source() for source in metric_sources)
        return Response(text, media_type="text/plain; version=0.0.4")

    if log is not None:  # imported here, so that the other roles start sooner
        from twinloop_services.api import control, fleets, operating, questions
        from twinloop_services.api.web_page import add_page
        from twinloop_services.monitoring.fleets import fleet_metrics

        metric_sources.append(lambda: fleet_metrics(log))
        add_page(app)
        for routes in (fleets, questions, control, operating):
            app.include_router(routes.router)
    return app


class HttpServer:
    """Serves the application on a thread of its own, from construction until ``close``.

    It refuses to listen beyond loopback unless a token is set.
    """

    def __init__(self, listen: Address, log: Log | None, readiness: Readiness) -> None:
        tokens = Tokens.from_environment()
        if not (tokens or listen.is_loopback):
            raise InputError(
                f"listening on {listen} needs TWINLOOP_READ_TOKEN or TWINLOOP_OPERATE_TOKEN"
            )
        listener = listen.bind("the HTTP server")
        bound_port = listener.getsockname()[1]
        self.url = f"http://{Address(listen.host, bound_port)}"
        config = uvicorn.Config(
            create_app(log, readiness, tokens),
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=_SHUTDOWN_GRACE_S,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=([listener],), name="http", daemon=True
        )
        self._thread.start()
        while self._thread.is_alive() and not self._server.started:
            time.sleep(_START_POLL_S)

    def close(self) -> None:
        """Stop serving, and wait for the thread to end."""
        self._server.should_exit = True
        self._thread.join()
