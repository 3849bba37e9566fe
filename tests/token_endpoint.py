"""An OAuth 2.0 token endpoint, and the settings of a broker that accepts its tokens."""

import base64
import json
import ssl
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

CLIENT_ID, CLIENT_SECRET, SCOPE = "adaptor", "s3cret:/+ é", "kafka"

# Kafka's own validator for unsigned JWTs checks the expiry and the scope. A connection ends when its token expires.
_LOGIN = (
    "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
    f'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="{SCOPE}";'
)
BROKER_SETTINGS = {
    "sasl.enabled.mechanisms": "OAUTHBEARER",
    "connections.max.reauth.ms": 3_600_000,
    "listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config": _LOGIN,
    "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": _LOGIN,
}


def jwt(lifetime, scope=SCOPE):
    parts = {"alg": "none"}, {"sub": CLIENT_ID, "scope": scope, "exp": time.time() + lifetime}
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        server.requests.append(form)
        if server.answer:
            status, body = server.answer
        elif list(map(unquote_plus, login.split(":"))) != [CLIENT_ID, CLIENT_SECRET]:
            status, body = 401, {"error": "invalid_client", "error_description": login}
        else:
            server.expiries.append(time.time() + server.lifetime)
            status, body = 200, {"access_token": jwt(server.lifetime, form["scope"]), "expires_in": server.lifetime}
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(tls_folder=None):
    """Set `lifetime` for its next tokens, or `answer` to a status and a body to send instead."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        if tls_folder:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls_folder / "server.pem", tls_folder / "server.key")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.url = f"{'https' if tls_folder else 'http'}://127.0.0.1:{server.server_port}/token"
        server.requests, server.expiries, server.lifetime, server.answer = [], [], 3600, None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
