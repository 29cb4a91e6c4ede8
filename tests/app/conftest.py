import shutil
import time
from threading import Event

import pytest

from jaxdiff.app import views
from jaxdiff.batch import progress
from tests.app.client import serving


@pytest.fixture(scope="session")
def client():
    with serving() as started:
        yield started


@pytest.fixture
def endless_work(monkeypatch):
    """Makes a backtest run until it is stopped, and gives the event of its stopping."""
    stopped = Event()

    def count(*_, **__):
        try:
            with progress.bar("Counting", 10**6) as advance:
                for _ in range(10**4):
                    time.sleep(0.01)
                    advance(1)
        finally:
            stopped.set()

    monkeypatch.setattr(views, "backtest", count)
    return stopped


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if not path:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def open_page(browser, client):
    """Each page must raise no error, and ask nothing of any other address."""
    context = browser.new_context()
    context.set_default_timeout(90_000)
    faults = []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on(
        "request", lambda sent: sent.url.startswith((client.address, "blob:")) or faults.append(sent.url)
    )

    def opened(width=1280, height=900):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": height})
        page.goto(client.address)
        return page

    yield opened
    context.close()
    assert faults == []
