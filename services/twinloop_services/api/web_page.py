"""The built-in page. It needs no build step, and may load nothing from outside."""

from functools import cache
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope

_FOLDER = Path(__file__).parent / "page"
_CONTENT_SECURITY_POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'"
)
_PLOTLY_CACHE_S = 86_400  # trades downloads of a large script against a stale one after an upgrade


class _CheckedFiles(StaticFiles):
    """Files that a browser asks about before each use, so that an upgrade never mixes versions."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["Cache-Control"] = "no-cache"
        return response


@cache
def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()


def add_page(app: FastAPI) -> None:
    """Serve the page at ``/``, with its files and its own copy of Plotly."""

    @app.get("/", include_in_schema=False)
    def index() -> Response:
        headers = {"Content-Security-Policy": _CONTENT_SECURITY_POLICY, "Cache-Control": "no-cache"}
        return FileResponse(_FOLDER / "index.html", headers=headers)

    @app.get("/plotly.js", include_in_schema=False)
    def plotly() -> Response:
        headers = {"Cache-Control": f"max-age={_PLOTLY_CACHE_S}"}
        return Response(_plotly(), media_type="text/javascript", headers=headers)

    app.mount("/page", _CheckedFiles(directory=_FOLDER))
