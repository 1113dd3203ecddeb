"""What a request must pass before it reaches a route: host, origin, token and size."""

import hmac
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from twinloop_services.addresses import is_loopback
from twinloop_services.secrets import secret

MAX_BODY_BYTES = 4 * 2**20
_TOO_LARGE = f"the request is larger than the limit of {MAX_BODY_BYTES // 2**20} MiB"
_QUESTIONS = ("/what-if", "/v1/simulate")  # POST routes that change nothing


@dataclass(frozen=True)
class Tokens:
    read: str | None = field(default=None, repr=False)
    operate: str | None = field(default=None, repr=False)

    @classmethod
    def from_environment(cls) -> "Tokens":
        return cls(secret("READ_TOKEN"), secret("OPERATE_TOKEN"))

    def __bool__(self) -> bool:
        return bool(self.read or self.operate)


def _matches(offered: str, token: str | None) -> bool:
    return token is not None and hmac.compare_digest(offered.encode(), token.encode())


def _host_of(address: str) -> str:
    try:
        return urlsplit(f"//{address}").hostname or ""
    except ValueError:
        return ""


def _refusal(scope: Scope, tokens: Tokens) -> tuple[int, str] | None:
    headers, path = Headers(scope=scope), scope["path"]
    host, is_reading = headers.get("host", ""), scope["method"] in ("GET", "HEAD")
    # A page can point its own name at 127.0.0.1, but it cannot send another name as Host.
    if not tokens and not is_loopback(_host_of(host)):
        return 403, "without tokens, this server answers only to localhost"
    if not is_reading and headers.get("origin", f"//{host}").partition("//")[2] != host:
        return 403, "a page on another origin may not do this"
    if tokens and path.startswith(("/v1/", "/metrics")):
        scheme, _, offered = headers.get("authorization", "").partition(" ")
        may_operate = _matches(offered, tokens.operate)
        if scheme.lower() != "bearer" or not (may_operate or _matches(offered, tokens.read)):
            return 401, "a valid bearer token is needed"
        if not (may_operate or is_reading or path.endswith(_QUESTIONS)):
            return 403, "this token may read, but not operate"
    length = headers.get("content-length", "0")
    return (413, _TOO_LARGE) if length.isdecimal() and int(length) > MAX_BODY_BYTES else None


class Guard:
    def __init__(self, app: ASGIApp, tokens: Tokens) -> None:
        self._app, self._tokens = app, tokens

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (refusal := _refusal(scope, self._tokens)):
            status, reason = refusal
            headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
            return await JSONResponse({"detail": reason}, status, headers)(scope, receive, send)
        size = 0

        async def receive_within_limit() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MAX_BODY_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        return await self._app(scope, receive_within_limit, send)
