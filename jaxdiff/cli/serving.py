"""The `app` command."""

import webbrowser
from argparse import Namespace
from pathlib import Path
from threading import Thread

from jaxdiff import datasets
from jaxdiff.app.server import Server
from jaxdiff.app.sources import Source
from jaxdiff.cli.terminal import remark
from jaxdiff.data.sources import content_of


def run(options: Namespace) -> None:
    server = Server(options.port, None if options.source is None else _source(options.source))
    print(server.address, flush=True)
    remark("Open this address in a browser on this machine. Ctrl-C stops the app.")
    if not options.no_browser:
        # Some browsers do not return until they are closed.
        Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    server.serve()


def _source(name: str) -> Source:
    path = Path(name).expanduser()
    if name in datasets.names() and not path.is_file():
        return Source.example(name)
    return Source(name, content_of(path))
