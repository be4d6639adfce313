"""Each kind of page in a real Chromium, driven through its debugging pipe."""

import json
import os
import select
import shutil
import subprocess
import time
from xml.etree import ElementTree

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe --window-size=1200,900"
)
PATIENCE = 120

pytestmark = pytest.mark.skipif(
    CHROMIUM is None or os.name != "posix", reason="needs Chromium on the PATH; on Debian: apt-get install chromium"
)


class Browser:
    def __init__(self, process):
        self.process, self.unread, self.sent, self.session, self.events = process, b"", 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium does not answer"
            more = os.read(self.process.stdout.fileno(), 2**20)
            assert more, "Chromium has stopped"
            self.unread += more
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while self.receive().get("id") != self.sent:
            pass
        return self.events[-1]["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()

    def run(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get("value")

    def mouse(self, kind, x, y, clicks=1):
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=clicks)

    def complaints(self):
        return self.seen("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")

    def requests(self):
        urls = [event["request"]["url"] for event in self.seen("Network.requestWillBeSent")]
        return [url for url in urls if not url.startswith(("data:", "blob:"))]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    # Chromium reads commands on descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", CHROMIUM, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


SHOWN = "[...document.querySelectorAll('figure:not([hidden])')]"
HYDROGRAPH = f"{SHOWN}.find((figure) => figure.textContent.startsWith('Hydrograph'))"


@pytest.mark.parametrize("kind", ["run", "rivers", "comparison", "audit", "backtest", "sweep"])
def test_a_page_draws_every_chart_with_no_error_or_request(browser, results, page, kind):
    path = results(kind) / "report.html"
    browser.open(path)
    drawings = browser.run(f"{SHOWN}.map((figure) => figure.querySelector('svg').outerHTML)")
    assert len(drawings) == len(page(path.parent).names) >= 5
    assert not any("NaN" in drawing or "undefined" in drawing for drawing in drawings)
    assert browser.run("document.documentElement.scrollWidth <= innerWidth")
    assert browser.complaints() == []
    assert browser.requests() == [path.as_uri()]


def test_on_a_phone_the_page_fits_and_the_flood_tables_follow_the_lead(browser, results):
    browser.call("Emulation.setDeviceMetricsOverride", width=360, height=740, deviceScaleFactor=1, mobile=False)
    try:
        browser.open(results("run") / "report.html")
        assert browser.run("document.documentElement.scrollWidth <= innerWidth")
    finally:
        browser.call("Emulation.clearDeviceMetricsOverride")
    titles = "[...document.querySelectorAll('[data-view]:not([hidden]) h3')].map((title) => title.textContent)"
    titles += ".filter((title) => !title.includes(' within '))"  # The tables of events cover all leads.
    assert [title.split(": ")[1] for title in browser.run(titles)] == ["1 day ahead"] * 2
    browser.run("const menu = document.querySelector('select'); menu.value = 3; menu.onchange()")
    assert [title.split(": ")[1] for title in browser.run(titles)] == ["3 days ahead"] * 2


def test_dragging_zooms_and_a_double_click_undoes_it(browser, results):
    browser.open(results("run") / "report.html")
    labels = f"[...{HYDROGRAPH}.querySelectorAll('text')].map((text) => text.textContent)"
    whole = browser.run(labels)
    box = browser.run(f"{HYDROGRAPH}.scrollIntoView(); {HYDROGRAPH}.getBoundingClientRect().toJSON()")
    x, y = box["x"] + 150, box["y"] + 200
    browser.mouse("mousePressed", x, y)
    browser.mouse("mouseMoved", x + 80, y)
    assert "observed: " in browser.run(f"{HYDROGRAPH}.querySelector('.tip').textContent")
    browser.mouse("mouseReleased", x + 80, y)
    zoomed = browser.run(labels)
    assert any("Aug" in label for label in whole)
    assert not any("Aug" in label for label in zoomed)
    for kind in ("mousePressed", "mouseReleased"):
        browser.mouse(kind, x, y, clicks=2)
    assert browser.run(labels) == whole
    assert browser.complaints() == []


def test_another_river_is_drawn_and_saved_with_its_names_as_text(browser, results, awkward, tmp_path):
    browser.open(results("rivers") / "report.html")
    name = awkward["rivers"][1]
    browser.run(
        f"const menu = document.querySelector('select'); menu.value = {json.dumps(name)};"
        "menu.dispatchEvent(new Event('change'))"
    )
    assert browser.run(f"{HYDROGRAPH}.querySelector('h3').textContent") == f"Hydrograph: {name}, 1 day ahead"
    assert browser.run("document.querySelectorAll('img, b').length") == 0

    browser.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    for file in (tmp_path / "hydrograph.svg", tmp_path / "hydrograph.png"):
        button = f"(button) => button.textContent == '{file.suffix[1:].upper()}'"
        browser.run(f"[...{HYDROGRAPH}.querySelectorAll('button')].find({button}).click()")
        deadline = time.monotonic() + PATIENCE
        while not file.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
    assert awkward["column"] in ElementTree.parse(tmp_path / "hydrograph.svg").getroot().itertext()
    assert (tmp_path / "hydrograph.png").read_bytes().startswith(b"\x89PNG")
    assert browser.complaints() == []
