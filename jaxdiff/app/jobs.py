"""Work on a thread of its own, which reports its progress and stops when the page no longer listens."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from threading import Event, Thread
from typing import Any

from jaxdiff.batch import progress
from jaxdiff.errors import JaxdiffError
from jaxdiff.notes import for_app

Reply = dict[str, Any]
_REPORT_SECONDS = 0.25


class Cancelled(BaseException):
    """Like Ctrl-C, it passes through the code that catches errors."""


class BackgroundJob:
    def __init__(self, work: Callable[[], Reply]) -> None:
        self._work = work
        self._cancelled = Event()
        self._progress: Reply = {}
        self._reply: Future[str] = Future()

    async def lines(self) -> AsyncIterator[str]:
        """Lines of JSON: any number with `progress`, and then the reply."""
        Thread(target=self._run, name="job", daemon=True).start()
        reply = asyncio.wrap_future(self._reply)
        try:
            while not (await asyncio.wait([reply], timeout=_REPORT_SECONDS))[0]:
                yield json.dumps({"progress": self._progress}) + "\n"
            yield reply.result() + "\n"
        finally:
            self._cancelled.set()

    def _run(self) -> None:
        try:
            with progress.watched_by(self._watch):
                reply = self._work()
        except Cancelled:
            reply = {}
        except JaxdiffError as error:
            reply = {"error": for_app(error.note)}
        except Exception as error:
            logging.getLogger("jaxdiff").exception("A request failed.")
            reply = {"error": f"This failed with a {type(error).__name__}. The terminal has the details."}
        self._reply.set_result(json.dumps(reply))

    def _watch(self, label: str, share: float) -> None:
        if self._cancelled.is_set():
            raise Cancelled
        self._progress = {"label": label, "share": share}
