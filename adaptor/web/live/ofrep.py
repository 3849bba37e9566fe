"""The routes of the OpenFeature Remote Evaluation Protocol (OFREP) 0.3, and the route by which a run directs them."""

import hashlib
import json
import time
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from adaptor.core.formatting import suggest
from adaptor.errors import InputError, UnavailableError
from adaptor.protocol import decode_directive
from adaptor.targets.openfeature.actuator import DIRECTIVE_PATH
from adaptor.web.formatting import clipped
from adaptor.web.live.flag_state import FlagState

FLAGS_PATH = "/ofrep/v1/evaluate/flags"


class EvaluationError(Exception):
    """A failed evaluation, with its HTTP status and OpenFeature's error code."""

    def __init__(self, status: int, code: str, details: str) -> None:
        super().__init__(details)
        self.status, self.body = status, {"errorCode": code, "errorDetails": details}


def ofrep_of(state: FlagState) -> APIRouter:
    routes = APIRouter()

    # Evaluations never block, so they run in the event loop, and do not queue behind the dashboard's pages.
    @routes.post(FLAGS_PATH + "/{key:path}")
    async def evaluate_flag(key: str, request: Request) -> Response:
        try:
            flags = _evaluate(state, await request.body())
            if key not in flags:
                hint = suggest(clipped(key, 100), flags)
                raise EvaluationError(404, "FLAG_NOT_FOUND", f"The study has no such flag. {hint}")
        except EvaluationError as error:
            return _json({"key": key, **error.body}, error.status)
        return _json(flags[key])

    @routes.post(FLAGS_PATH)
    async def evaluate_flags(request: Request) -> Response:
        try:
            response = _json({"flags": list(_evaluate(state, await request.body()).values())})
        except EvaluationError as error:
            return _json(error.body, error.status)
        # The ETag is of the content, so it also changes when a trial expires, or when the user is another.
        etag = f'"{hashlib.sha256(response.body).hexdigest()[:32]}"'
        if etag in (each.strip().removeprefix("W/") for each in request.headers.get("if-none-match", "").split(",")):
            response = Response(status_code=304)
        response.headers["ETag"] = etag
        return response

    def acknowledgement(identity: str) -> Response:
        return _json({"study": state.study.name, "identity": identity, "time": time.time()})

    @routes.get(DIRECTIVE_PATH)
    def served_study() -> Response:
        return acknowledgement(state.identity())

    @routes.put(DIRECTIVE_PATH)
    async def direct(request: Request) -> Response:
        try:
            directive = decode_directive(await request.body())
        except InputError as error:
            return _json({"detail": f"The body is no directive: {error}."}, 422)
        return acknowledgement(await run_in_threadpool(state.receive, directive))

    return routes


def _evaluate(state: FlagState, body: bytes) -> dict[str, dict[str, Any]]:
    try:
        return state.evaluate(_user_in(body))
    except UnavailableError as error:
        raise EvaluationError(500, "GENERAL", str(error)) from None


def _user_in(body: bytes) -> bytes | None:
    """The request's targetingKey in the form that adaptor.client hashes, or None if it has none."""
    try:
        request = json.loads(body or b"{}")
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise EvaluationError(400, "PARSE_ERROR", 'Send a JSON object, such as {"context": {"targetingKey": "ann"}}.')
    context = {} if request.get("context") is None else request["context"]
    if not isinstance(context, dict):
        raise EvaluationError(400, "INVALID_CONTEXT", "The context should be a JSON object.")
    key = context.get("targetingKey")
    if key is None or key == "":
        return None
    if type(key) not in (str, int):
        raise EvaluationError(400, "INVALID_CONTEXT", "The targetingKey should be a string or a whole number.")
    return str(key).encode(errors="surrogatepass")


def _json(content: object, status: int = 200) -> Response:
    return Response(json.dumps(content, separators=(",", ":")), status, media_type="application/json")
