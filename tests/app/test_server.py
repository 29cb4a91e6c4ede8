"""Who may use the server, and what a request can make it do."""

import json
import os
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from benchmarks.pooling import world
from jaxdiff import limits
from jaxdiff.app import views
from jaxdiff.app.server import Server
from jaxdiff.cli.main import main
from tests.app.client import Client

pytestmark = pytest.mark.xdist_group("app")
USERS = b"year,users\n2019,1\n2020,3\n2021,6\n2022,8\n"


def test_it_listens_on_loopback_with_a_new_secret_each_time(client):
    other = Server()
    assert other._socket.getsockname()[0] == "127.0.0.1"
    other._socket.close()
    assert urlsplit(other.address).path != client.folder
    assert len(client.folder) > 30


@pytest.mark.parametrize("path", ["", "static/page.js", "files?name=a.csv"])
def test_a_wrong_secret_host_or_origin_is_refused(client, path):
    body = USERS if path.startswith("files") else None
    for folder in ("/", "/wrong/", client.folder[:-2] + "/", client.folder[:-1] + "x/", "/%C3%A9/"):
        assert client.request(folder + path, body).status == 403
    for host in ("example.test", f"{client.host}.example.test", "127.0.0.1:1", ""):
        assert client.request(path, body, {"Host": host}).status == 403
    for origin in ("http://example.test", "null", "http://127.0.0.1:1"):
        assert client.request(path, body, {"Origin": origin}).status == 403
    allowed = client.request(path, body, {"Origin": f"http://{client.host}"})
    assert allowed.status == 200
    assert "default-src 'self'" in allowed.headers["Content-Security-Policy"]


def test_a_request_cannot_name_a_path(client, tmp_path):
    private = tmp_path / "private.csv"
    private.write_bytes(USERS)
    for path in ("static/../server.py", "static/%2e%2e/server.py", "shared/page.py", f"static/{private}"):
        assert client.request(path).status == 404
    assert client.request("examples/..%2Ffacebook", b"").status == 404
    assert client.request("views/check", json.dumps({"source": str(private)})).status == 410
    source = client.upload(private, b"nothing")
    reply = client.view("check", source)
    assert reply["facts"] is None
    assert str(tmp_path) not in reply["parts"]["check"]
    for keyword in ("source", "recipe", "like", "out"):
        assert "Unknown keyword" in client.view("check", source, change={keyword: str(private)})["error"]
    assert private.read_bytes() == USERS


def test_too_large_an_upload_is_refused_before_it_is_sent(client, monkeypatch):
    assert client.request("files", b"", {"Content-Length": str(limits.FILE_BYTES + 1)}).status == 413
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    assert client.request("files", iter([USERS] * 9)).status == 413


def test_bad_requests_and_faults_end_only_themselves(client, monkeypatch):
    source = client.upload("users.csv", USERS)
    for body in (b"{", b"[]", b"[" * 100_000):
        assert client.request("views/check", body).status == 400
    assert (
        "horizon must be a whole number" in client.view("answer", source, question={"horizon": 2.5})["error"]
    )
    assert "cap must be a number" in client.view("answer", source, question={"cap": "nan"})["error"]
    with monkeypatch.context() as patch:
        patch.setattr(views, "lead_of", lambda *_: 1 / 0)
        assert "ZeroDivisionError" in client.view("answer", source)["error"]
    assert "The forecast for 2027" in client.view("answer", source)["parts"]["answer"]


def test_a_port_that_is_taken_and_a_file_that_is_missing(client, capsys):
    assert main(["app", "--no-browser", "--port", client.host.partition(":")[2]]) == 2
    assert "is taken" in capsys.readouterr().err
    assert main(["app", "--no-browser", "nowhere.csv"]) == 2


@pytest.mark.slow
def test_the_command_serves_until_ctrl_c_and_leaves_nothing(tmp_path):
    (tmp_path / "users.csv").write_bytes(USERS)
    command = [sys.executable, "-m", "jaxdiff", "app", "users.csv", "--no-browser"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True) as app:
        try:
            client = Client(app.stdout.readline().strip())
            assert "jaxdiff forecast users.csv" in client.view("answer", "first")["parts"]["code"]
            client.upload("large.csv", USERS * 100_000)
        finally:
            app.send_signal(signal.SIGINT)
        assert app.wait(60) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["users.csv"]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pooled_fit_shows_the_population_and_its_command(client):
    table = world(4).drop(columns="income").rename(columns={"value": "sales"})
    source = client.upload("world.csv", table.to_csv(index=False).encode())
    reply = client.view("fit", source, fit={"model": "bass", "uncertainty": "pooled"})
    assert "deviation" in reply["parts"]["fit"]
    assert "--uncertainty bayes --pool" in reply["parts"]["fit"]
