"""Only the page that was opened at the printed address may use the server."""

import secrets
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_REFUSAL = "Refused. Open the whole address that `jaxdiff app` printed."
_HTTP_PORT = 80
_HEADERS = {
    # Even if a name were taken for markup, it could run nothing and send nothing.
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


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
