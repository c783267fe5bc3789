"""Running ``mixmod mark`` beside a test or benchmark, and using its page by HTTP or in Chromium."""

import http.client
import json
import os
import shutil
import threading
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.parse import urlencode, urlsplit

import numpy as np

from mixmod._cli._flags import parse
from mixmod._cli._mark import open_session
from mixmod._cli._mark._server import serving
from mixmod._cli._mark._worker import Worker
from mixmod._cli._terminal import Terminal

PATIENCE = 200  # Seconds; the first fit of a process may have to compile.


class Client:
    """Makes the requests that the page makes."""

    def __init__(self, address):
        self.address, parts = address, urlsplit(address)
        self.port, self.root = parts.port, parts.path

    def request(self, path, body=None, headers=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            response = connection.getresponse()
            return SimpleNamespace(status=response.status, headers=response.headers, body=response.read())
        finally:
            connection.close()

    def get(self, name, **query):
        response = self.request(f"{self.root}{name}?{urlencode(query)}")
        assert response.status == 200, response.body
        if "x-window" not in response.headers:
            return json.loads(response.body)
        top, bottom, left, right, step = json.loads(response.headers["x-window"]).values()
        shape = len(range(top, bottom, step)), len(range(left, right, step)), -1
        values = np.frombuffer(response.body, "<u2" if name == "map" else np.uint8).reshape(shape)
        return values.astype(int), np.s_[top:bottom:step, left:right:step]

    def do(self, action, status=200, **details):
        response = self.request(f"{self.root}do", json.dumps({"action": action, **details}))
        assert response.status == status, response.body
        return json.loads(response.body) if status == 200 else response.body.decode()

    def add(self, name):
        return self.do("add", name=name)["classes"][-1]["key"]

    def paint(self, key, rows, columns, image=0, status=200):
        return self.do("paint", status, image=image, key=key, runs=[[row, *columns] for row in range(*rows)])

    def until(self, holds):
        state = self.get("state")
        while not holds(state):
            state = self.get("state", after=state["version"])
        return state

    def settled(self):
        return self.until(lambda state: not (state["is_fitting"] or state["finishing"]))


@contextmanager
def running(*arguments, fits=True):
    """A client of the command's server in this process. Without ``fits``, no map is ever made."""
    with Terminal() as terminal:
        session = open_session(parse(["mark", *map(str, arguments)]), terminal)
        worker = threading.Thread(target=Worker(session, terminal).work if fits else None)
        try:
            with serving(session, False) as address:
                worker.start()
                yield Client(address)
        finally:
            worker.join(PATIENCE)


def why_no_browser():
    missing = [name for name in ("chromium", "chromedriver") if not shutil.which(name)]
    return f"needs {' and '.join(missing)} on the PATH" if missing else None


@contextmanager
def chromium(width=1400, height=860):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    for flag in [*flags.split(), "disable-component-update", "disable-dev-shm-usage"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium will not start as root with its sandbox.
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # Given the driver's path, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        yield Page(driver)


class Page:
    """Uses the page as a person would. Places are (row, column) in the image."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, address):
        self.driver.get(address)
        self.wait(lambda: self.find("#view").get_attribute("data-whole"))

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)"
        return self.driver.execute_script(script, selector)

    def wait(self, holds):
        from selenium.webdriver.support.wait import WebDriverWait

        WebDriverWait(self.driver, PATIENCE, 0.1).until(lambda _: holds())

    def settle(self):
        self.wait(lambda: self.find("#status").get_attribute("data-phase") != "busy")

    def add(self, name):
        self.find("#new-name").send_keys(name + "\n")
        self.wait(lambda: self.texts("[aria-pressed=true] .name") == [name])

    def drag(self, tool, *places):
        """A polygon's places are clicked, and the other tools are dragged through theirs."""
        from selenium.webdriver.common.actions.action_builder import ActionBuilder

        self.find(f"[data-tool={tool}]").click()
        actions = ActionBuilder(self.driver, duration=0)
        for at, place in enumerate(self.on_screen(places)):
            actions.pointer_action.move_to_location(*place)
            if tool == "polygon":
                actions.pointer_action.click()
            elif at == 0:
                actions.pointer_action.pointer_down()
        if tool != "polygon":
            actions.pointer_action.pointer_up()
        actions.perform()

    def on_screen(self, places):
        """(n, 2) the x and y of these pixels' centres."""
        script = "const view = arguments[0]; return [view.getBoundingClientRect(), {...view.dataset}]"
        box, view = self.driver.execute_script(script, self.find("#view"))
        corner = np.array([box["x"] + float(view["x"]), box["y"] + float(view["y"])])
        return np.rint(corner + (np.array(places)[:, ::-1] + 0.5) * float(view["scale"])).astype(int).tolist()

    def colours(self, places):
        """(n, 3) what the canvas shows at these pixels."""
        script = """
            const [view, places, done] = arguments, box = view.getBoundingClientRect();
            requestAnimationFrame(() => {
              const { data, width } = view.getContext("2d").getImageData(0, 0, view.width, view.height);
              const first = ([x, y]) => 4 * (Math.floor(y - box.y) * width + Math.floor(x - box.x));
              done(places.map((place) => [...data.subarray(first(place), first(place) + 3)]));
            });"""
        return np.array(self.driver.execute_async_script(script, self.find("#view"), self.on_screen(places)))

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]
