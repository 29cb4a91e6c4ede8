"""Listening on this machine only, at an address that holds a secret."""

import json
import secrets
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from threading import Thread
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jaxdiff import __version__, limits
from jaxdiff.app.choices import corrected
from jaxdiff.app.decisions import plan
from jaxdiff.app.jobs import BackgroundJob, Reply
from jaxdiff.app.models import UNCERTAINTIES
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading, Shelf, Source
from jaxdiff.app.views import (
    answer,
    check,
    compare,
    corrections,
    fit,
    methods,
    panel,
    recipe,
    report,
    work,
    workbook,
)
from jaxdiff.data.sheets import SMALLER
from jaxdiff.datasets.catalogue import SETS
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.catalogue import CATALOGUE
from jaxdiff.wording import printable

_LOOPBACK = "127.0.0.1"
_SECRET_BYTES = 24
_CLOSING_SECONDS = 1  # for open requests to end, after Ctrl-C

_REFUSAL = "Refused. Open the whole address that `jaxdiff app` printed."
_HTTP_PORT = 80
_HEADERS = {
    # Even if a name were taken for markup, it could run nothing and send nothing.
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

_VIEWS: dict[str, Callable[[Reading, Mapping[str, Any]], Reply]] = {
    "check": check,
    "corrections": corrections,
    "answer": answer,
    "panel": panel,
    "fit": fit,
    "compare": compare,
    "plan": plan,
    "work": work,
    "report": report,
    "workbook": workbook,
    "recipe": recipe,
}
_FIRST = "first"  # the key of the source that the command named
_REQUEST_BYTES = 1_000_000
_NAME_CHARACTERS = 200


class Server:
    def __init__(self, port: int = 0, first: Source | None = None) -> None:
        try:
            self._socket = socket.create_server((_LOOPBACK, port))
        except OSError, OverflowError:
            raise JaxdiffError(
                f"Port {port} is taken or not allowed. Choose another, or leave it out."
            ) from None
        port = self._socket.getsockname()[1]
        secret = secrets.token_urlsafe(_SECRET_BYTES)
        self.address = f"http://{_LOOPBACK}:{port}/{secret}/"
        settings = uvicorn.Config(
            Guard(Routes(first).under(secret), secret, port),
            lifespan="off",
            ws="none",
            proxy_headers=False,
            log_config=None,
            access_log=False,  # it would repeat the secret
            timeout_graceful_shutdown=_CLOSING_SECONDS,
        )
        self._server = uvicorn.Server(settings)

    def serve(self) -> None:
        """Until Ctrl-C, or `stop`."""
        Thread(target=_warm_up, daemon=True).start()
        with self._socket:
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True


def _warm_up() -> None:
    """Compile the forecast and the templates while the user looks for a file."""
    reading = Source.example("seven_innovations").reading({})
    request: Reply = {"question": {}}
    check(reading, request)
    answer(reading, request)


# Only the page that was opened at the printed address may use the server.


@dataclass(frozen=True)
class Guard:
    """It decides before any of a request's body is read."""

    app: ASGIApp
    secret: str
    port: int

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self.app if self._admits(scope) else PlainTextResponse(_REFUSAL, 403)
        await app(scope, receive, send_with_headers)

    def _admits(self, scope: Scope) -> bool:
        headers = Headers(scope=scope)
        host = headers.get("host")
        port = "" if self.port == _HTTP_PORT else f":{self.port}"
        # Another site's name can be made to point at this machine.
        is_own_host = host in (f"127.0.0.1{port}", f"localhost{port}")
        is_own_origin = headers.get("origin") in (None, f"http://{host}")
        first_folder = scope["path"].removeprefix("/").partition("/")[0]
        has_secret = secrets.compare_digest(first_folder.encode(), self.secret.encode())
        return is_own_host and is_own_origin and has_secret


# The addresses that the page uses. A request names a source by its key, and never by a path.


class _SharedFiles(StaticFiles):
    """The report's styles and scripts, and not the code beside them."""

    def lookup_path(self, path: str) -> tuple[str, Any]:
        return super().lookup_path(path) if path.endswith((".css", ".js")) else ("", None)


class Routes:
    def __init__(self, first: Source | None) -> None:
        self._first = first
        self._shelf = Shelf()

    def under(self, folder: str) -> Starlette:
        routes = [
            Route("/", self._page),
            Route("/files", self._upload, methods=["POST"]),
            Route("/examples/{name}", self._example, methods=["POST"]),
            Route("/views/{name}", self._view, methods=["POST"]),
            Mount("/static", StaticFiles(packages=[("jaxdiff.app", "static")])),
            Mount("/shared", _SharedFiles(packages=[("jaxdiff", "report")])),
        ]
        return Starlette(routes=[Mount(f"/{folder}", routes=routes)])

    async def _page(self, request: Request) -> Response:
        page = rendered(
            "page",
            first=self._first and _FIRST,
            examples=SETS,
            methods=methods(),
            models=CATALOGUE,
            uncertainties=UNCERTAINTIES,
            most_bytes=limits.FILE_BYTES,
            version=__version__,
        )
        return HTMLResponse(page)

    async def _upload(self, request: Request) -> Response:
        content = await _body(request, limits.FILE_BYTES)
        name = request.query_params.get("name", "").replace("\\", "/").rpartition("/")[2]
        source = Source(printable(name)[-_NAME_CHARACTERS:] or "data", content)
        return JSONResponse({"source": self._shelf.add(source)})

    async def _example(self, request: Request) -> Response:
        if request.path_params["name"] not in SETS:
            raise HTTPException(404, "There is no such example.")
        return JSONResponse({"source": self._shelf.add(Source.example(request.path_params["name"]))})

    async def _view(self, request: Request) -> Response:
        if (view := _VIEWS.get(request.path_params["name"])) is None:
            raise HTTPException(404, "There is no such view.")
        try:
            asked = json.loads(await _body(request, _REQUEST_BYTES))
            key = str(asked["source"])
        except ValueError, TypeError, KeyError, RecursionError:
            raise HTTPException(400, "A request is JSON that names a source.") from None
        source = self._held(key)
        export = self._held(str(asked["export"])) if asked.get("export") else None

        def reply() -> Reply:
            return view(
                source.reading(corrected(asked.get("choices", {}), asked.get("change", {})), export), asked
            )

        return StreamingResponse(BackgroundJob(reply).lines(), media_type="application/x-ndjson")

    def _held(self, key: str) -> Source:
        source = self._first if key == _FIRST else self._shelf.get(key)
        if source is None:
            raise HTTPException(410, "The app no longer holds this file. Bring it again.")
        return source


async def _body(request: Request, most_bytes: int) -> bytes:
    """Refused as soon as it is known to be too long."""
    too_long = HTTPException(413, f"That is over the limit of {most_bytes:,} bytes. {SMALLER}")
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise too_long
    chunks = []
    size = 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            if size > most_bytes:
                raise too_long
            chunks.append(chunk)
    except ClientDisconnect:
        raise HTTPException(400, "The upload was broken off.") from None
    return b"".join(chunks)
