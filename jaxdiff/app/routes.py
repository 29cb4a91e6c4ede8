"""The addresses that the page uses. A request names a source by its key, and never by a path."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from jaxdiff import __version__, limits
from jaxdiff.app.choices import corrected
from jaxdiff.app.estimation import UNCERTAINTIES
from jaxdiff.app.jobs import Job, Reply
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading, Shelf, Source
from jaxdiff.app.views import answering, checking, comparing, exporting
from jaxdiff.data.sheets import SMALLER
from jaxdiff.datasets.catalogue import SETS
from jaxdiff.models.catalogue import CATALOGUE
from jaxdiff.wording import printable

_VIEWS: dict[str, Callable[[Reading, Mapping[str, Any]], Reply]] = {
    "check": checking.check,
    "corrections": checking.corrections,
    "answer": answering.answer,
    "panel": answering.panel,
    "fit": comparing.fit,
    "compare": comparing.compare,
    "report": exporting.report,
    "workbook": exporting.workbook,
    "recipe": exporting.recipe,
}
_FIRST = "first"  # the key of the source that the command named
_REQUEST_BYTES = 1_000_000
_NAME_CHARACTERS = 200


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
            methods=comparing.methods(),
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
        except (ValueError, TypeError, KeyError, RecursionError):
            raise HTTPException(400, "A request is JSON that names a source.") from None
        source = self._first if key == _FIRST else self._shelf.get(key)
        if source is None:
            raise HTTPException(410, "The app no longer holds this file. Bring it again.")

        def work() -> Reply:
            return view(source.reading(corrected(asked.get("choices", {}), asked.get("change", {}))), asked)

        return StreamingResponse(Job(work).lines(), media_type="application/x-ndjson")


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
