"""Settings, credentials and certificates."""

import socket
import ssl
import subprocess
import traceback
from base64 import b64encode
from contextlib import closing
from pathlib import Path

import pytest

import adaptor
from adaptor.errors import InputError, UnavailableError
from adaptor.stores import open_store
from stores.batches import checkpoint, contents, events
from stores.proxy import certificate, fault, proxy
from systems import study

KEY = b64encode(b"id:hunter2").decode()
ACCEPTED = f"ApiKey {KEY}", f"Basic {b64encode(b'ada:hunter2/@').decode()}"
STUDY = 'name = "s"\nobjective.metric = "y"\nparameters.x = {type = "int", low = 1, high = 2, baseline = 1}\n[store]\n'
TYPE = 'type = "elasticsearch"\n'
VALID = TYPE + 'url = "http://127.0.0.1:9200"\n'


@pytest.fixture
def secured(elasticsearch_url, prefix):
    def check(request):
        given = request.headers["authorization"]
        return request.forward() if given in ACCEPTED else fault(401, "security_exception", f"not {given}")

    certificate("other")
    with proxy(elasticsearch_url, tls=certificate("ca")) as server:
        server.rule = check
        yield {"type": "elasticsearch", "url": server.url, "prefix": prefix, "ca_file": "ca.pem"}


def load(table):
    Path("sub").mkdir(exist_ok=True)
    Path("sub/study.toml").write_text(STUDY + table)
    return adaptor.load("sub/study.toml")


@pytest.mark.parametrize(
    ("user", "keys"),
    [
        ("", f'api_key = "{KEY}"'),
        ("", 'api_key = "id:hunter2"'),
        ("", 'username = "ada"\npassword = "hunter2/@"'),
        ("ada:hunter2%2F%40@", ""),
    ],
)
def test_credentials_and_ca_file_work(secured, prefix, user, keys):
    url = secured["url"].replace("//", f"//{user}")
    loaded = load(f'{TYPE}url = "{url}"\nprefix = "{prefix}"\nca_file = "../ca.pem"\n{keys}')
    with closing(open_store(loaded)) as store, store.claim("s"):
        store.append("s", checkpoint(events([0])))
        assert contents(store)[0] == events([0])
    shown = f"{loaded!r} {loaded} {loaded.model_dump_json()}"
    assert "hunter2" not in shown
    assert KEY not in shown


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "wants credentials"),
        ({"api_key": "hunter2"}, "store.api_key"),
        ({"username": "ada", "password": "hunter2"}, "store.password"),
        ({"ca_file": "other.pem"}, "not trusted.*store.ca_file"),
        ({"ca_file": None}, "not trusted.*store.ca_file"),
        ({"ca_file": "absent.pem"}, "No such file.*store.ca_file"),
        ({"ca_file": "ca.key"}, "no certificate.*store.ca_file"),
    ],
)
def test_wrong_credentials_are_named(secured, connect, keys, message):
    with pytest.raises(InputError, match=message) as raised:
        connect(secured | keys, create=False)
    assert "hunter2" not in "".join(traceback.format_exception(raised.value))


def test_ca_without_key_usage_is_accepted_and_still_verifies(elastic, connect, monkeypatch):
    """Elasticsearch generated such CAs before April 2025."""

    def strict_context(usual=ssl.create_default_context, **options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # as on Python 3.13
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    Path("openssl.cnf").write_text(
        "[req]\ndistinguished_name = name\n[name]\n"
        "[ca]\nbasicConstraints = critical, CA:true\nsubjectKeyIdentifier = hash\n"
        "[node]\nauthorityKeyIdentifier = keyid\nsubjectAltName = IP:127.0.0.1\n"
    )
    request = "openssl req -config openssl.cnf -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"{request} -x509 -days 2 -extensions ca -subj /CN=ca -keyout ca.key -out ca.pem",
        f"{request} -x509 -days 2 -extensions ca -subj /CN=ca -keyout other.key -out other.pem",
        f"{request} -subj /CN=node -keyout node.key -out node.csr",
        "openssl x509 -req -in node.csr -CA ca.pem -CAkey ca.key -set_serial 1 -days 2 -extfile openssl.cnf "
        "-extensions node -out node.pem",
    ):
        subprocess.run(command.split(), check=True, capture_output=True)

    with proxy(elastic["url"], tls="node") as server:
        with socket.create_connection(server.server_address) as plain, pytest.raises(ssl.SSLError, match="key usage"):
            strict_context(cafile="ca.pem").wrap_socket(plain, server_hostname="127.0.0.1")
        table = elastic | {"url": server.url, "ca_file": "ca.pem"}
        assert connect(table, create=False).journal("s") == []
        with pytest.raises(InputError, match="not trusted"):
            connect(table | {"ca_file": "other.pem"})
        with pytest.raises(InputError, match="not trusted: Hostname mismatch"):
            connect(table | {"url": server.url.replace("127.0.0.1", "localhost")})


def test_wrong_scheme_is_named(secured, elastic, connect):
    with pytest.raises(InputError, match="may need http://"):
        connect(elastic | {"url": elastic["url"].replace("http", "https")})
    with pytest.raises(UnavailableError, match="may need https://"):
        connect(elastic | {"url": secured["url"].replace("https", "http")})


@pytest.mark.parametrize("status", [200, 404])
def test_another_kind_of_server_is_named(elastic, connect, status):
    with proxy(elastic["url"]) as server:
        server.rule, server.product = lambda _: (status, {}), None
        with pytest.raises(InputError, match="does not answer as Elasticsearch"):
            connect(elastic | {"url": server.url})


@pytest.mark.parametrize("product", ["elasticsearch", "opensearch"])
def test_wrong_path_is_named(elastic, connect):
    with pytest.raises(InputError, match=r"Check store\.url"):
        connect(elastic | {"url": f"{elastic['url']}/app/home"})


def test_closed_port_and_unknown_host_are_named(connect, monkeypatch):
    def find_nothing(*_):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        table = {"type": "elasticsearch", "url": f"http://ada:hunter2@{address}"}
        with pytest.raises(UnavailableError, match=f"at http://{address} does not answer"):
            connect(table)
        monkeypatch.setattr(socket, "getaddrinfo", find_nothing)
        with pytest.raises(InputError, match=f"host name in http://{address} cannot be found"):
            connect(table)


def test_reader_needs_no_right_to_write_or_refresh(elastic, connect):
    def only_read(request):
        reads = request.command == "GET" or "_mget" in request.path or "_search" in request.path
        return request.forward() if reads else fault(403, "security_exception", "needs [write]")

    store = connect(elastic)
    with proxy(elastic["url"]) as server, store.claim("s"):
        server.rule = only_read
        reader = connect(elastic | {"url": server.url}, create=False)
        store.append("s", checkpoint(events([0]), entries=["a"]))
        assert contents(reader) == (events([0]), ["a"], {})
        with pytest.raises(InputError, match=r"privilege.*needs \[write\]"), reader.claim("other"):
            pass


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('type = "elastic-search"', "store: unknown type 'elastic-search'. Did you mean 'elasticsearch'?"),
        ('type = "opensearch"', 'store: use type = "elasticsearch" for OpenSearch too'),
        (VALID + "rollover_events = 0", "store.rollover_events: should be"),
        (VALID + "rollover_gb = nan", "store.rollover_gb: should be"),
        ('url = "http://ada:hunter2@127.0.0.1"', 'store: has a url but no type. Add type = "elasticsearch"'),
        ('paht = "a.db"', "store: unknown key 'paht'. Did you mean 'path'?"),
        (TYPE, "store.url: is missing"),
        (TYPE + 'url = "127.0.0.1:9200"', "store.url: should be a URL"),
        (TYPE + 'url = "http://ada:12/hunter2@127.0.0.1"', "store.url: should be a URL"),
        (TYPE + 'url = "http://ada:hunter2"', "store.url: should be a URL"),
        (VALID + 'apikey = "hunter2"', "store: unknown key 'apikey'. Did you mean 'api_key'?"),
        (VALID + 'api_key = "hunter2\\nx"', "store.api_key: should be the encoded key"),
        (VALID + 'prefix = "My*"', "store.prefix: should be"),
        (VALID + 'password = "hunter2"', "store: username and password go together"),
        (VALID + 'username = "ada"\npassword = 1', "store.password: should be text, in quotes"),
        (VALID + 'username = "a"\npassword = "hunter2"\napi_key = "k"', "store: keep one way to sign in"),
        (VALID + 'ca_file = "ca.pem"', "store: ca_file needs a URL that starts with https://"),
    ],
)
def test_wrong_key_is_named(table, message):
    with pytest.raises(InputError) as raised:
        load(table)
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_settings_survive_a_copy():
    original = study(store={"type": "elasticsearch", "url": "https://ada:hunter2@127.0.0.1/es/"})
    copy = adaptor.Study.model_validate(original.model_dump())
    assert (copy.store.address, copy.store.login) == ("https://127.0.0.1:443/es", ("ada", "hunter2"))
