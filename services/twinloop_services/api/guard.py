"""What a request must pass before it reaches a route: host, origin, token and size."""

import hmac
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from twinloop_services.addresses import is_loopback
from twinloop_services.secrets import secret
from twinloop_sim.errors import InputError

MAX_BODY_BYTES = 4 * 2**20  # trades the size of a posted scenario against memory for each request
_TOO_LARGE = f"the request is larger than the limit of {MAX_BODY_BYTES // 2**20} MiB"
_READ_ONLY_POSTS = re.compile(r"/v1/(simulate|fleets/[^/]+/(what-if|gateway-sites))")

_Refusal = tuple[int, str]  # an HTTP status, and the reason


def _named_tokens(secret_name: str) -> dict[str, str]:
    """``NAME:TOKEN`` pairs, with commas or line ends between them."""
    pairs = [each.strip().partition(":") for each in re.split(r"[,\n]", secret(secret_name) or "")]
    tokens = {name.strip(): token.strip() for name, _, token in pairs if name or token}
    if not all([*tokens, *tokens.values()]) or len(set(tokens.values())) < sum(map(any, pairs)):
        raise InputError(f"TWINLOOP_{secret_name} takes NAME:TOKEN pairs, each different")
    return tokens


@dataclass(frozen=True)
class Tokens:
    """The bearer tokens that the server accepts. It is false if there is none.

    :param read: allows reading and simulating
    :param operate: allows everything
    :param readers: more of the first kind, by the name of who holds each
    :param operators: more of the second
    """

    read: str | None = field(default=None, repr=False)
    operate: str | None = field(default=None, repr=False)
    readers: dict[str, str] = field(default_factory=dict, repr=False)
    operators: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def from_environment(cls) -> "Tokens":
        """Read the secrets ``TWINLOOP_READ_TOKEN`` and ``..._OPERATE_TOKEN``, and their plurals."""
        named = _named_tokens("READ_TOKENS"), _named_tokens("OPERATE_TOKENS")
        return cls(secret("READ_TOKEN"), secret("OPERATE_TOKEN"), *named)

    def __bool__(self) -> bool:
        return bool(self.read or self.operate or self.readers or self.operators)

    def operator(self, offered: str) -> str | None:
        """The name of who holds this token, if it may operate."""
        held = [*self.operators.items(), ("operator", self.operate)]
        return next((name for name, token in held if _matches(offered, token)), None)

    def may_read(self, offered: str) -> bool:
        """Whether this is any of the tokens."""
        is_readers = any(_matches(offered, each) for each in (self.read, *self.readers.values()))
        return is_readers or self.operator(offered) is not None


def _matches(offered: str, token: str | None) -> bool:
    return token is not None and hmac.compare_digest(offered.encode(), token.encode())


def who_asks(headers: Headers, tokens: Tokens) -> str:
    """The name for the audit trail, of a request that has been let through."""
    return tokens.operator(headers.get("authorization", "").partition(" ")[2]) or "localhost"


def _host_of(address: str) -> str:
    """The host in a Host header, without its port. It is empty if the header is malformed."""
    try:
        return urlsplit(f"//{address}").hostname or ""
    except ValueError:
        return ""


def _is_cross_origin(headers: Headers) -> bool:
    """Whether the request has an Origin header that names another host than its Host header."""
    if "origin" not in headers:
        return False
    _, _, origin_host = headers["origin"].partition("//")
    return origin_host != headers.get("host", "")


def _token_refusal(headers: Headers, tokens: Tokens, *, is_read_only: bool) -> _Refusal | None:
    """Why the request's token does not allow it, or None if it does."""
    scheme, _, offered = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not tokens.may_read(offered):
        return 401, "a valid bearer token is needed"
    if not (tokens.operator(offered) or is_read_only):
        return 403, "this token may read, but not operate"
    return None


def _refusal(scope: Scope, tokens: Tokens) -> _Refusal | None:
    """Why the request is refused on its headers alone, or None if it may pass."""
    headers = Headers(scope=scope)
    path = scope["path"]
    is_reading = scope["method"] in ("GET", "HEAD")
    # A page can point its own name at 127.0.0.1, but it cannot send another name as Host.
    if not tokens and not is_loopback(_host_of(headers.get("host", ""))):
        return 403, "without tokens, this server answers only to localhost"
    if not is_reading and _is_cross_origin(headers):
        return 403, "a page on another origin may not do this"
    if tokens and path.startswith(("/v1/", "/metrics")):
        is_read_only = is_reading or bool(_READ_ONLY_POSTS.fullmatch(path))
        if refusal := _token_refusal(headers, tokens, is_read_only=is_read_only):
            return refusal
    length = headers.get("content-length", "0")
    if length.isdecimal() and int(length) > MAX_BODY_BYTES:
        return 413, _TOO_LARGE
    return None


class Guard:
    """ASGI middleware that refuses a request with the wrong host, origin, token or size.

    The body is also counted as it arrives, because a request need not declare its length.
    """

    def __init__(self, app: ASGIApp, tokens: Tokens) -> None:
        self._app = app
        self._tokens = tokens

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (refusal := _refusal(scope, self._tokens)):
            status, reason = refusal
            headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
            response = JSONResponse({"detail": reason}, status, headers)
            return await response(scope, receive, send)
        received_bytes = 0

        async def receive_within_limit() -> Message:
            nonlocal received_bytes
            message = await receive()
            received_bytes += len(message.get("body", b""))
            if received_bytes > MAX_BODY_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        return await self._app(scope, receive_within_limit, send)
