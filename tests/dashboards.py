"""A dashboard in a thread, and what its pages hold."""

import json
import math
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from html.parser import HTMLParser
from pathlib import Path
from unittest.mock import patch

import httpx

import running
from adaptor.web.live.access import Access
from adaptor.web.live.server import Dashboard
from systems import eventually

PATIENCE = 90
DEADLINES = (
    "study_feeds.STORE_TIMEOUT_SECONDS",
    "api.STORE_TIMEOUT_SECONDS",
    "poller.STALE_SECONDS",
    "surfaces.EXPIRY_SECONDS",
)
LONG_TRIALS = {"sampling": {"samples": 7000}, "promotion": {"samples": 200}}
"""Where a SlowSystem dawdles, such a trial outlasts the run's limit."""


def listed(*values, **tables):
    return running.listed(*values, **{"limits": {"seconds": 600}} | tables)


class SteadySystem(running.SlowSystem):
    """It leaves nothing to chance, so no alarm depends on how long a test lets it run."""

    def __init__(self, slow):
        super().__init__(slow, noise=0)
        self._served = Counter()

    def __call__(self, configuration):
        self._served[configuration["x"]] += 1
        turn = self._served[configuration["x"]]
        return {"y": super().__call__(configuration)["y"] + 0.1 * math.sin(turn), "complaint": turn % 100 == 0}


@contextmanager
def served(study, **access):
    """Yields a client for it. It does not take a machine that stalls for a store that is away."""
    with ExitStack() as stack:
        for name in DEADLINES:
            stack.enter_context(patch(f"adaptor.web.live.{name}", PATIENCE))
        dashboard = Dashboard(study, Access(**access), port=0)
        thread = threading.Thread(target=dashboard.serve)
        thread.start()
        stack.callback(thread.join)
        stack.callback(dashboard.stop)
        # The server closes an idle connection, and might do so just as it is used again.
        options = {"trust_env": False, "verify": False, "timeout": PATIENCE, "headers": {"Connection": "close"}}
        yield stack.enter_context(httpx.Client(base_url=dashboard.url, **options))


def act(web, status=200, study=None, **action):
    response = web.post("/api/actions", json=action, params={"study": study} if study else {})
    assert response.status_code == status, response.text
    return response.json()


def put_store_aside(web):
    """In one step, since a reader makes files in its folder. Returns once no reader has it open."""
    Path(".adaptor").rename("aside")
    eventually(lambda: web.get("/api/status").json().get("run") == "never")


def told(page):
    """The outcome that the page last showed, even if it has faded since. A click replaces it at once."""
    return eventually(lambda: "…" not in (text := page.evaluate("window.told ?? '…'")) and text)


def confirm(page, button, outcome):
    page.get_by_role("button", name=button).first.click()
    page.evaluate("delete window.told")
    page.locator("#yes").click()
    assert outcome in told(page)


def refreshed(page):
    """Until the page has asked for news, and dealt with the answer: only then does it ask again."""
    for _ in range(2):
        page.wait_for_event("request", lambda request: "/view?" in request.url)


class Read(HTMLParser):
    """A page's words, and its figures by id."""

    def __init__(self, html):
        super().__init__()
        self.figures, self._words = {}, []
        self.feed(html.partition("<body>")[2].partition("<script")[0])
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attributes):
        named = dict(attributes)
        if "data-figure" in named:
            self.figures[named["id"].removesuffix("-plot")] = json.loads(named["data-figure"])
        self._words.append("" if tag in ("b", "code") else " ")

    def handle_data(self, data):
        self._words.append(data)

    def trace(self, figure, name):
        return next(each for each in self.figures[figure]["data"] if each.get("name", "").startswith(name))
