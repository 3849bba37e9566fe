"""What an operator has around a run: a webhook's receiver, a scraper and a probe."""

import json
import ssl
import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client.parser import text_string_to_metric_families

from servers import free_ports

SECRET = "s3cr3t-t0k3n"


class Call(BaseHTTPRequestHandler):
    def setup(self):
        self.server.connections.append(self)
        super().setup()

    def do_POST(self):
        self.message = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.calls.append(self)
        with suppress(OSError):
            self.server.rule(self)

    def answer(self, status=200, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def hang(self):
        self.server.over.wait()

    def drip(self):
        self.wfile.write(b"HTTP/1.1 ")
        while not self.server.over.wait(0.02):
            self.wfile.write(b" ")

    def log_message(self, *_):
        pass


@contextmanager
def receiver(tls=None):
    """Its `rule` answers each call."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Call) as server:
        server.connections, server.calls, server.rule, server.over = [], [], Call.answer, threading.Event()
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}/hook/{SECRET}?key={SECRET}"
        server.kinds = lambda: [call.message["kind"] for call in server.calls]
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(f"{tls}.pem", f"{tls}.key")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.over.set()
            server.shutdown()


def free_port():
    return free_ports(1)


def get(port, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def scrape(port):
    """By name without `adaptor_`, or by that and the value of the label that is not `study`."""
    found = {}
    for family in text_string_to_metric_families(get(port, "/metrics")[1]):
        for sample in family.samples:
            name, labels = sample.name.removeprefix("adaptor_"), [v for k, v in sample.labels.items() if k != "study"]
            key = (name, *labels) if labels else name
            assert key not in found
            assert (family.type == "counter") == name.endswith("_total")
            found[key] = sample.value
    return found


def probe(port):
    """The status, and the codes of liveness and of readiness."""
    (alive, body), (ready, _) = get(port, "/healthz"), get(port, "/readyz")
    return json.loads(body)["status"], alive, ready
