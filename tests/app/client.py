"""A server on this machine, and requests to it."""

import http.client
import json
from contextlib import contextmanager
from threading import Thread
from urllib.parse import urlsplit

from jaxdiff.app.server import Server


class Client:
    """Requests as the page makes them, to a server that the test started."""

    def __init__(self, address):
        self.address = address
        self.host = urlsplit(address).netloc
        self.folder = urlsplit(address).path

    def connection(self):
        return http.client.HTTPConnection(self.host, timeout=120)

    def request(self, path, body=None, headers=None):
        connection = self.connection()
        whole_path = path if path.startswith("/") else self.folder + path
        connection.request("GET" if body is None else "POST", whole_path, body, headers or {})
        return connection.getresponse()

    def upload(self, name, content):
        return json.load(self.request(f"files?name={name}", content))["source"]

    def view(self, name, source, **request):
        response = self.request(f"views/{name}", json.dumps({"source": source, "question": {}, **request}))
        return json.loads(response.readlines()[-1])


@contextmanager
def serving():
    server = Server()
    thread = Thread(target=server.serve)
    thread.start()
    try:
        yield Client(server.address)
    finally:
        server.stop()
        thread.join()
