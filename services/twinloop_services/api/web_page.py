"""The built-in page. It needs no build step, and may load nothing from outside."""

from functools import cache
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_FOLDER = Path(__file__).parent / "page"
_POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'"
)


@cache
def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()


def add_page(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    def index() -> Response:
        return FileResponse(_FOLDER / "index.html", headers={"Content-Security-Policy": _POLICY})

    @app.get("/plotly.js", include_in_schema=False)
    def plotly() -> Response:
        return Response(
            _plotly(), media_type="text/javascript", headers={"Cache-Control": "max-age=86400"}
        )

    app.mount("/page", StaticFiles(directory=_FOLDER))
