"""A dashboard in a thread, and what its pages hold."""

import json
import threading
from contextlib import contextmanager
from html.parser import HTMLParser

import httpx

from adaptor.web.live.access import Access
from adaptor.web.live.server import Dashboard


@contextmanager
def served(study, **access):
    """Yields a client for it."""
    dashboard = Dashboard(study, Access(**access), port=0)
    thread = threading.Thread(target=dashboard.serve)
    thread.start()
    try:
        with httpx.Client(base_url=dashboard.url, trust_env=False, verify=False, timeout=60) as client:
            yield client
    finally:
        dashboard.stop()
        thread.join()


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
