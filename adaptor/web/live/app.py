"""The dashboard's routes."""

import gzip
from functools import cache
from importlib.metadata import version
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer

from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.web.formatting import clipped
from adaptor.web.live.access import Access
from adaptor.web.live.api import StudyName, api_of
from adaptor.web.live.flag_state import FlagState
from adaptor.web.live.middleware import AccessMiddleware
from adaptor.web.live.ofrep import ofrep_of
from adaptor.web.live.page import ORDER, View, parts_of
from adaptor.web.live.study_feeds import StudyFeeds, UnknownStudyError
from adaptor.web.rendering import PLOTLY, asset, compile_templates, fingerprint, render

SCRIPTS = PLOTLY, "press.js", "plots.js", "morph.js", "trade_offs.js", "notices.js", "dashboard.js"
STATIC = dict.fromkeys(SCRIPTS, "text/javascript") | {"style.css": "text/css"}
STATUSES = ((UnknownStudyError, 404), (InputError, 409), (UnavailableError, 503), (AdaptorError, 502))


def app_of(feeds: StudyFeeds, access: Access, flags: FlagState | None = None) -> FastAPI:
    # FastAPI's documentation pages are off, because they load their scripts from a CDN.
    app = FastAPI(
        title="adaptor",
        version=version("adaptor"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"auto_configure": False},
    )
    app.middleware("http")(AccessMiddleware(access, render("dashboard", name="Dashboard", parts={}, order=ORDER)))
    app.add_exception_handler(AdaptorError, _error_response)
    app.add_exception_handler(RequestValidationError, _error_response)
    # This only adds the token to the OpenAPI description. AccessMiddleware checks it.
    described = [Depends(HTTPBearer(auto_error=False))] if access.token else []
    if flags:
        app.include_router(ofrep_of(flags), include_in_schema=False)
    app.include_router(api_of(feeds), dependencies=described)
    app.include_router(_pages_of(feeds), include_in_schema=False)
    return app


def warm_up() -> None:
    """Compresses Plotly and compiles the templates, so that the first visit does not wait for that."""
    _compressed(PLOTLY)
    compile_templates()


def _pages_of(feeds: StudyFeeds) -> APIRouter:
    pages = APIRouter()

    @pages.get("/")
    def page(view: Annotated[View, Query()]) -> Response:
        name = view.study or feeds.home.name
        try:
            return HTMLResponse(render("dashboard", name=name, parts=parts_of(feeds, view), order=ORDER))
        except AdaptorError as error:  # the page's script then polls, and shows the error
            parts = {"studies": render("studies", others=feeds.names())}
            return HTMLResponse(render("dashboard", name=name, parts=parts, order=ORDER), _status_of(error))

    @pages.get("/view")
    def changed_parts(view: Annotated[View, Query()]) -> Response:
        parts = [
            {"id": name, "digest": fingerprint(f"{name}{html}"), "html": html}
            for name, html in parts_of(feeds, view).items()
        ]
        return JSONResponse([part for part in parts if part["digest"] not in view.seen])

    @pages.get("/report")
    def report(study: StudyName = None) -> Response:
        saved = {"Content-Disposition": 'attachment; filename="report.html"'}
        return HTMLResponse(feeds.feed(study).report(), headers=saved)

    @pages.get("/static/{name}")
    def static(name: str, request: Request) -> Response:
        if name not in STATIC:
            return JSONResponse({"detail": "Not Found"}, 404)
        tag, compressed = _compressed(name)
        headers = {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        if request.headers.get("if-none-match") == tag:
            return Response(status_code=304, headers=headers)
        if "gzip" in request.headers.get("accept-encoding", ""):
            return Response(compressed, headers=headers | {"Content-Encoding": "gzip"}, media_type=STATIC[name])
        return Response(asset(name), headers=headers, media_type=STATIC[name])

    return pages


@cache
def _compressed(name: str) -> tuple[str, bytes]:
    return f'W/"{fingerprint(asset(name))}"', gzip.compress(asset(name).encode(), 1)


def _status_of(error: Exception) -> int:
    return next((status for kind, status in STATUSES if isinstance(error, kind)), 422)


def _error_response(_request: Request, error: Exception) -> Response:
    detail = str(error)
    if isinstance(error, RequestValidationError):
        findings = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors()[:5])
        detail = f"{'; '.join(findings)}."
    return JSONResponse({"detail": clipped(detail.encode(errors="replace").decode(), 2000)}, _status_of(error))
