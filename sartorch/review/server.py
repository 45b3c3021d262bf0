"""The web server of the page. It listens on the loopback address, and gives out data only against its token.

The token is in each request's address. A cookie would also go to every other server on this host, whatever its port.
Items are asked for by their position, so no request names a file of the data.
"""

import io
import json
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, get_origin, get_type_hints

import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from sartorch.core.checks import check_int
from sartorch.errors import InputError
from sartorch.review.answers import UnusableTableError
from sartorch.review.session import Session
from sartorch.review.subject import Subject
from sartorch.review.training import Training

LOOPBACK = "127.0.0.1"
_STATIC = Path(__file__).with_name("static")
_TEMPLATES = Path(__file__).parents[1] / "report/templates"
_SHARED = ("viewer.js", "viewer.css", "marks.js")  # with the report of a search
_STOP_SECONDS = 3  # enough for an answer that is on its way; the map need not be finished
_HOSTS = (LOOPBACK, "localhost", "::1")  # at any port, since a tunnel has its own
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def listen(port: int) -> socket.socket:
    """Return a socket that listens at this port of the loopback address or, for 0, at a free one."""
    try:
        listener = socket.create_server((LOOPBACK, check_int("The port", port, 0, 65535)))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(f"Cannot listen at port {port}: {reason}. Choose another, or leave out --port.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each small reply would wait 40 ms
    return listener


@contextmanager
def serving(subject: Subject, listener: socket.socket) -> Iterator[str]:
    """Serve the page during the block, and yield its address. A thread does it, as a notebook's event loop is busy."""
    token = secrets.token_hex(24)
    training = Training(subject.training_arguments)
    app = application(Session(subject), training, token)
    config = uvicorn.Config(app, log_config=None, ws="none", lifespan="off", access_log=False)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield f"http://{LOOPBACK}:{listener.getsockname()[1]}/?token={token}"
    finally:
        training.stop()
        server.should_exit = True
        thread.join(_STOP_SECONDS)


def application(session: Session, training: Training, token: str) -> Starlette:
    """Return the routes. The page calls each function by posting JSON, of the annotated types, to ``api/NAME``."""
    subject = session.subject
    actions = session.state, session.item, session.answer, session.add, session.remove, session.rename, session.undo
    calls: dict[str, Callable[..., Any]] = {
        **subject.calls,
        **{action.__name__: action for action in actions},
        "about": lambda: subject.about | {"table": str(subject.answers.path), "fixed": list(subject.fixed)},
        "status": lambda: {"version": session.version(), "training": training.status},
        "train": training.start,
        "stop": training.stop,
    }

    async def call(request: Request) -> Response:
        try:
            function, arguments = calls[request.path_params["name"]], await request.json()
            hints = get_type_hints(function)
            types = {name: get_origin(hint) or hint for name, hint in hints.items() if name != "return"}
            is_known = {name: type(value) for name, value in arguments.items()} == types
        except (KeyError, ValueError, AttributeError):
            is_known = False
        if not is_known:
            raise InputError("The server does not know this request. Reload the page.")
        return Response(json.dumps(await run_in_threadpool(function, **arguments)), media_type="application/json")

    def picture(draw: Callable[..., Any], request: Request) -> Response:
        if "item" in request.path_params:
            session.checked(request.path_params["item"])
        png = io.BytesIO()
        draw(**request.path_params).save(png, "PNG", compress_level=1)
        return Response(png.getvalue(), headers={"Cache-Control": "private, max-age=86400"}, media_type="image/png")

    def places(request: Request) -> Response:
        return Response(subject.places().cpu().numpy().astype("<f4").tobytes())

    def file(path: Path, request: Request) -> Response:
        return FileResponse(path)

    async def guard(request: Request, respond: RequestResponseEndpoint) -> Response:
        refusal = _refusal(request, token)
        response = PlainTextResponse(refusal, 403) if refusal else await respond(request)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    routes = [
        Route("/", partial(file, _STATIC / "index.html")),
        Route("/api/{name}", call, methods=["POST"]),
        *(Route(route, partial(picture, draw)) for route, draw in subject.pictures.items()),
        Route("/places", places),
        Route("/marks", lambda request: Response(np.array(session.marks(), "<i2").tobytes())),
        *(Route(f"/static/{name}", partial(file, _TEMPLATES / name)) for name in _SHARED),
        Mount("/static", StaticFiles(directory=_STATIC)),
    ]
    return Starlette(
        routes=routes, middleware=[Middleware(BaseHTTPMiddleware, guard)], exception_handlers={InputError: _explain}
    )


def _refusal(request: Request, token: str) -> str:
    """Return why a request is refused; empty if it is not. Only the page's own scripts and styles need no token."""
    host = request.headers.get("host", "")
    if host.rsplit(":", 1)[0].strip("[]") not in _HOSTS:
        return "Open this page at 127.0.0.1 or localhost."
    if request.headers.get("origin", f"http://{host}") != f"http://{host}":
        return "Another site may not use this page."
    given = request.query_params.get("token", "").encode(errors="replace")
    if not (secrets.compare_digest(given, token.encode()) or request.scope["path"].startswith("/static/")):
        return "Open the whole address that `sartorch label` printed, with its token. Each start makes a new one."
    return ""


def _explain(request: Request, error: Exception) -> Response:
    """Answer with the message of a user's error: with 503 if the page should try again, and else with 400."""
    message = str(error).encode(errors="backslashreplace")
    return PlainTextResponse(message, 503 if isinstance(error, UnusableTableError) else 400)
