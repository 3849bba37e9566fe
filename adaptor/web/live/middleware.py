"""Access control: checks every request's host, origin, token and body size before it is routed."""

from __future__ import annotations

import hmac
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from fastapi import Request, Response
from fastapi.datastructures import Headers
from fastapi.responses import HTMLResponse, JSONResponse

from adaptor.web.live.access import Access
from adaptor.web.rendering import content_policy

MAX_ACTION_BYTES = 1_000_000
HEADERS = {
    "Content-Security-Policy": content_policy("'self'", "'self'", "connect-src 'self'", "frame-ancestors 'none'"),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class AccessMiddleware:
    access: Access
    locked_page: str = field(repr=False)
    """The page that asks for the token. It contains no study data."""

    async def __call__(self, request: Request, route: Callable[[Request], Awaitable[Response]]) -> Response:
        response = self._refusal(request) or await route(request)
        for name, value in HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    def _refusal(self, request: Request) -> Response | None:
        headers, path, reads = request.headers, request.scope["path"], request.method in ("GET", "HEAD")
        host = headers.get("host", "").lower()
        if not self.access.answers_to(host):
            return _refused(403, "The dashboard does not answer to this host name. Name it with --allow-host.")
        # A browser sends Origin or Sec-Fetch-Site with every POST. Other programs send neither.
        foreign = headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}")
        followed_a_link = reads and headers.get("sec-fetch-mode") == "navigate"
        if foreign or (headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not followed_a_link):
            return _refused(403, "Another site's page may not use the dashboard.")
        if not (self._has_token(headers, path) or (reads and path.startswith("/static/"))):
            locked = HTMLResponse(self.locked_page, 401) if path == "/" else None
            response = locked or _refused(401, "Send the dashboard's token, as 'Authorization: Bearer TOKEN'.")
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        if reads:
            return None
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            return _refused(415, "An action needs 'Content-Type: application/json'.")
        length = headers.get("content-length", "")
        if "transfer-encoding" in headers or not re.fullmatch("[0-9]{1,9}", length) or int(length) > MAX_ACTION_BYTES:
            return _refused(413, f"An action needs a Content-Length of at most {MAX_ACTION_BYTES:,}.")
        return None

    def _has_token(self, headers: Headers, path: str) -> bool:
        if self.access.token is None:
            return True
        scheme, _, given = headers.get("authorization", "").partition(" ")
        offered, accepted = [given] if scheme.lower() == "bearer" else [], [self.access.token]
        if path.startswith("/ofrep/"):
            # OFREP lets a provider send its secret in either header.
            offered.append(headers.get("x-api-key", ""))
            accepted += [self.access.flag_token] if self.access.flag_token else []
        return any(hmac.compare_digest(each.strip().encode(), token.encode()) for each in offered for token in accepted)


def _refused(status: int, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status)
