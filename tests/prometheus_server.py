"""Debian's Prometheus on loopback, and a service whose metrics follow its configuration."""

import json
import random
import shutil
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from servers import free_ports
from systems import eventually


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"{missing[0]} is not installed. On Debian: apt-get install --no-install-recommends {missing[0]}")


def fetch(url):
    """The body, or None if there is no good answer."""
    with suppress(OSError), build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        return response.read()


class Prometheus:
    def __init__(self, folder, configuration, *flags):
        need("prometheus")
        (folder / "prometheus.yml").write_text(configuration)
        self.folder, self.flags, self.port = folder, flags, free_ports(1)
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        arguments = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", *self.flags]
        with (self.folder / "prometheus.log").open("a") as log:
            address = f"--web.listen-address=127.0.0.1:{self.port}"
            self.process = subprocess.Popen(["prometheus", address, *arguments], cwd=self.folder, stderr=log)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def has(self, query):
        answer = fetch(f"{self.url}/api/v1/query?{urlencode({'query': query})}")
        return bool(answer and json.loads(answer)["data"]["result"])

    def wait_for(self, query):
        eventually(lambda: self.has(query))


class Service(ThreadingHTTPServer):
    """At each scrape it serves the requests since the last. A request takes about x seconds, unless x is a fault's."""

    RESET, IDLE, SLOW, GONE, FROZEN, FAILING = 0.01, 0.02, 0.03, 0.04, 0.05, 0.06

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.x, self.changes, self.client, self.upstream = 0.9, [], None, None
        self.counts, self.random, self.lock = {}, random.Random(0), threading.Lock()
        self.scraped = time.time()

    def metrics(self):
        elapsed, self.scraped = min(time.time() - self.scraped, 1), time.time()
        if self.x == self.RESET:
            self.counts = {name: count / 2 for name, count in self.counts.items()}
        for _ in range(0 if self.x in (self.IDLE, self.RESET) else int(500 * elapsed)):
            self._serve()
        lines = [f"{name} {count}" for name, count in self.counts.items() if self.x != self.GONE]
        # An exporter may give a sample its own time, and Prometheus then repeats the last one for five minutes.
        lines += [] if self.x == self.FROZEN else [f"memory 7 {int(1000 * time.time())}"]
        return "".join(f"{line}\n" for line in lines).encode()

    def _serve(self):
        x, arm = self.x, "baseline"
        if self.client:
            configuration, tag = self.client.choose()
            x, arm = configuration["x"], tag.rpartition(".")[2]
        seconds = (50 if x == self.SLOW else x) * self.random.uniform(0.9, 1.1)
        added = {f'seconds_sum{{arm="{arm}"}}': seconds, f'seconds_count{{arm="{arm}"}}': 1}
        added |= {f'seconds_bucket{{arm="{arm}",le="{le}"}}': seconds <= float(le) for le in ("0.5", "2", "+Inf")}
        added |= {f'errors_total{{arm="{arm}"}}': self.random.random() < 0.5} if x == self.FAILING else {}
        for name, amount in added.items():
            self.counts[name] = self.counts.get(name, 0) + amount

    def handle_error(self, *_):
        """A scrape that timed out has closed its connection."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/metrics":
            with self.server.lock:
                return self.answer(200, self.server.metrics())
        # Prometheus itself checks no bearer token, so this stands for the proxy that does.
        if self.headers["Authorization"] != "Bearer open-sesame":
            return self.answer(401)
        return self.answer(200, fetch(self.server.upstream + self.path.removeprefix("/proxy")))

    def do_POST(self):
        with self.server.lock:
            self.server.x = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["x"]
            self.server.changes.append((time.time(), self.server.x))
        self.answer(200)

    def answer(self, status, body=b""):
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def scraped_service(folder):
    with Service() as service:
        job = {"job_name": "service", "static_configs": [{"targets": [service.url.removeprefix("http://")]}]}
        configuration = json.dumps({"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]})
        with Prometheus(folder, configuration) as service.prometheus:
            service.upstream = service.prometheus.url
            threading.Thread(target=service.serve_forever, daemon=True).start()
            try:
                yield service
            finally:
                service.shutdown()
