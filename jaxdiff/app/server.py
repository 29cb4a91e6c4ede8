"""Listening on this machine only, at an address that holds a secret."""

import secrets
import socket
from threading import Thread

import uvicorn

from jaxdiff.app.guard import Guard
from jaxdiff.app.jobs import Reply
from jaxdiff.app.routes import Routes
from jaxdiff.app.sources import Source
from jaxdiff.app.views import answering, checking
from jaxdiff.errors import JaxdiffError

_LOOPBACK = "127.0.0.1"
_SECRET_BYTES = 24
_CLOSING_SECONDS = 1  # for open requests to end, after Ctrl-C


class Server:
    def __init__(self, port: int = 0, first: Source | None = None) -> None:
        try:
            self._socket = socket.create_server((_LOOPBACK, port))
        except (OSError, OverflowError):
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
    checking.check(reading, request)
    answering.answer(reading, request)
