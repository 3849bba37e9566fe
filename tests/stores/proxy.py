"""A proxy before the real server, for what its test distribution lacks: TLS, credentials, and faults on cue."""

import json
import ssl
import subprocess
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


def certificate(name):
    """Writes a self-signed NAME.pem for 127.0.0.1, and its key."""
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", f"{name}.pem", "-keyout", f"{name}.key"]
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    return name


def fault(status, kind, reason="as the test asked"):
    return status, {"error": {"type": kind, "reason": reason}, "status": status}


class Request(BaseHTTPRequestHandler):
    def serve(self):
        self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if answer := self.server.rule(self):
            body = json.dumps(answer[1]).encode()
            self.send_response(answer[0])
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(body)))
            if self.server.product:
                self.send_header("x-elastic-product", self.server.product)
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_PUT = do_POST = do_DELETE = serve

    def forward(self, body=None):
        headers = {name: self.headers[name] for name in ("accept", "content-type") if name in self.headers}
        with closing(HTTPConnection(self.server.upstream, timeout=60)) as connection:
            connection.request(self.command, self.path, body or self.body, headers)
            response = connection.getresponse()
            return response.status, json.load(response)

    @property
    def is_commit(self):
        return "if_seq_no" in self.path

    def log_message(self, *_):
        pass


@contextmanager
def proxy(upstream, tls=None):
    """`rule` takes a request and returns the status and body to answer with, or None to hang up."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Request) as server:
        server.upstream, server.rule, server.product = urlsplit(upstream).netloc, Request.forward, "Elasticsearch"
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(f"{tls}.pem", f"{tls}.key")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        thread = threading.Thread(target=server.serve_forever, args=(0.05,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
