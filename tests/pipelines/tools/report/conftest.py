import shutil
from argparse import Namespace

import pytest
from playwright.sync_api import sync_playwright

from fastgame_beam.pipelines.commands import report

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs `chromium` on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def show(browser):
    """Opens a folder's report on a phone. It must fit, and fetch, raise and pop up nothing."""
    page, events = browser.new_page(viewport={"width": 340, "height": 700}, offline=True), []
    for event in ("request", "dialog", "pageerror", "console"):
        page.on(event, lambda seen: events.append(seen))

    def open_report(folder, view=None, smooth=False):
        report.main(Namespace(output=str(folder), to=None, view=view, smooth=smooth))
        page.goto((folder / "report.html").as_uri())
        return page

    yield open_report
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    assert [event.url for event in events] == [page.url]
    page.close()
