"""A price service with a cache in front of a slow backend. It knows nothing about adaptor.

GET /price/ID answers a request, PUT /settings?name=value changes a setting, and GET /metrics is for Prometheus.
"""

import random
import threading
import time
from collections import OrderedDict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from prometheus_client import Counter, Histogram, generate_latest

PORT = 8300
SECONDS = Histogram("price_seconds", "The time to answer a request.")
ERRORS = Counter("price_errors", "Requests that failed.", ["cause"])
settings = {"cache_entries": 10, "timeout_ms": 100}
cache, lock = OrderedDict(), threading.Lock()


def price(product):
    with lock:
        while len(cache) > settings["cache_entries"]:
            cache.popitem(last=False)
        if product in cache:
            cache.move_to_end(product)
            return cache[product]
    # This stands for a call to a backend that takes 10 to 50 ms.
    seconds, timeout = random.uniform(0.01, 0.05), settings["timeout_ms"] / 1000
    time.sleep(min(seconds, timeout))
    if seconds > timeout:
        raise TimeoutError
    with lock:
        cache[product] = answer = f"{random.uniform(1, 100):.2f}"
    return answer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        if self.path == "/metrics":
            return self.answer(200, generate_latest().decode())
        if self.path == "/settings":
            return self.answer(200, "".join(f"{name}={value}\n" for name, value in settings.items()))
        try:
            with SECONDS.time():
                text = price(self.path)
        except TimeoutError:
            ERRORS.labels("timeout").inc()
            return self.answer(504, "The backend timed out.")
        return self.answer(200, text)

    def do_PUT(self):
        given = dict(parse_qsl(urlsplit(self.path).query))
        if not all(name in settings and value.isdigit() for name, value in given.items()):
            return self.answer(400, "Give whole numbers for cache_entries and timeout_ms.")
        settings.update({name: int(value) for name, value in given.items()})
        return self.answer(200, "")

    def answer(self, status, text):
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
