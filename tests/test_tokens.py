import base64
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

import adaptor
from adaptor.errors import UnavailableError
from adaptor.targets.kafka.settings import settings_of
from adaptor_client import ClientCredentials, InputError, MskIam, TokenFile
from servers import free_ports
from token_endpoint import CLIENT_ID, CLIENT_SECRET, SCOPE, jwt, token_endpoint

pytestmark = pytest.mark.usefixtures("dummy_aws")


@pytest.fixture
def endpoint():
    with token_endpoint() as server:
        yield server


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(ahead=0, time=lambda start=time.time(): start + clock.ahead)  # noqa: B008
    monkeypatch.setattr("adaptor.client.tokens.time", clock)
    return clock


def settings(**keys):
    target = {"type": "kafka", "servers": "127.0.0.1:1", "topics": "events", "commands": "commands"} | keys
    study = {"name": "s", "parameters": {"x": {"type": "bool", "baseline": True}}, "objective": {"metric": "m"}}
    return settings_of(adaptor.Study.model_validate(study | {"target": target}))


def test_a_token_is_renewed_at_half_its_life_and_bridges_an_outage(endpoint, clock, caplog):
    tokens = ClientCredentials(endpoint.url, CLIENT_ID, CLIENT_SECRET, scope=SCOPE, audience="a&b")
    first = tokens.token()
    clock.ahead = 1799
    assert tokens.token() == first
    assert endpoint.requests == [{"grant_type": "client_credentials", "scope": SCOPE, "audience": "a&b"}]

    endpoint.answer, clock.ahead = (503, {}), 1801
    assert {tokens.token() for _ in range(5)} == {first}
    assert len(endpoint.requests) == 2
    assert "cannot be renewed" in caplog.text
    clock.ahead = 3595
    with pytest.raises(UnavailableError, match="HTTP 503"):
        tokens.current()
    endpoint.answer, clock.ahead = None, 3597
    assert tokens.token() != first


@pytest.mark.parametrize(
    ("answer", "kind", "message"),
    [
        ((302, {}), InputError, "HTTP 302"),
        ((400, {"error": CLIENT_SECRET}), InputError, r"HTTP 400\. Check"),
        ((429, {}), UnavailableError, "HTTP 429"),
        ((200, "a login page"), InputError, "no access_token"),
        ((200, {"access_token": "a\x01b=c"}), InputError, "no access_token"),
        ((200, {"access_token": jwt(-5)}), UnavailableError, "expired already"),
    ],
)
def test_a_bad_answer_is_named(endpoint, answer, kind, message):
    endpoint.answer = answer
    with pytest.raises(kind, match=message):
        ClientCredentials(endpoint.url, CLIENT_ID, CLIENT_SECRET).current()
    assert len(endpoint.requests) == 1


def test_an_endpoint_that_is_down_is_named_without_its_query():
    address = f"127.0.0.1:{free_ports(1)}"
    with pytest.raises(UnavailableError, match=f"^The token endpoint at {address} does not answer") as raised:
        ClientCredentials(f"http://{address}/token?key=hidden", CLIENT_ID, CLIENT_SECRET).current()
    assert "hidden" not in str(raised.value)


@pytest.mark.parametrize(("expires_in", "lifetime"), [("600", 600), (None, 60), ("soon", 60), ("inf", 60)])
def test_the_lifetime_of_an_opaque_token(endpoint, clock, expires_in, lifetime):
    endpoint.answer = 200, {"access_token": "opaque", "expires_in": expires_in}
    token = ClientCredentials(endpoint.url, CLIENT_ID, CLIENT_SECRET).current()
    assert token.expires_at - clock.time() == pytest.approx(lifetime - 10)
    assert "opaque" not in repr(token)


def test_a_token_file_is_read_again(clock):
    tokens, first, second = TokenFile("token"), jwt(600), jwt(1200)
    with pytest.raises(UnavailableError, match="cannot be read"):
        tokens.current()
    for clock.ahead, content, expected in [(2, first, first), (400, "", first), (402, second, second)]:
        Path("token").write_text(f"{content}\n")
        assert tokens.token() == expected


@pytest.mark.parametrize(
    "keys",
    [
        {"servers": "b-1.shop.abc123.c2.kafka.eu-west-1.amazonaws.com:9098"},
        {"servers": "boot-abc123.c1.kafka-serverless.eu-west-1.amazonaws.com:9098"},
        {"aws_region": "eu-west-1"},
    ],
)
def test_both_libraries_get_a_signed_msk_token(keys):
    """Nothing connects: the options are only read."""
    found = settings(sasl="AWS_MSK_IAM", **keys)
    python, confluent = found.for_kafka_python(), found.for_confluent(pytest.fail)
    token, expires_at, *_ = confluent["oauth_cb"]("")

    assert python["security_protocol"] == confluent["security.protocol"] == "SASL_SSL"
    assert python["sasl_mechanism"] == confluent["sasl.mechanism"] == "OAUTHBEARER"
    assert python["sasl_oauth_token_provider"].token() == token
    assert 600 < expires_at - time.time() < 900
    query = dict(parse_qsl(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query))
    key, _day, *scope = query["X-Amz-Credential"].split("/")
    assert (query["Action"], key, *scope) == (
        "kafka-cluster:Connect",
        "dummy",
        "eu-west-1",
        "kafka-cluster",
        "aws4_request",
    )


def test_msk_names_missing_credentials_and_a_missing_signer(monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(UnavailableError, match="AWS credentials: none were found"):
        MskIam("eu-west-1").current()
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(InputError, match="extra 'msk'"):
        MskIam("eu-west-1")


LOGIN = {"token_url": "https://127.0.0.1:1/token", "client_id": "a", "client_secret": "hidden"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "oauth go together"),
        ({"oauth": {"client_secret": "hidden"}}, "give token_url"),
        ({"oauth": LOGIN | {"token_file": "token"}}, "token_file alone"),
        ({"oauth": LOGIN, "password": "hidden"}, "takes no username"),
        ({"oauth": LOGIN, "aws_region": "eu-west-1"}, "aws_region needs"),
        ({"oauth": LOGIN | {"token_url": "https://a:hidden@127.0.0.1:1/"}}, "no user"),
        ({"oauth": LOGIN | {"ca_file": "absent.pem"}}, "absent.pem cannot be used"),
        ({"oauth": LOGIN | {"extensions": {"a": "b\x01c"}}}, "SASL extension"),
        ({"sasl": "AWS_MSK_IAM"}, "target.aws_region is needed"),
        ({"sasl": "AWS_MSK_IAM", "aws_region": "Ireland"}, "not an AWS region"),
    ],
)
def test_wrong_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message) as raised:
        settings(**{"sasl": "OAUTHBEARER"} | keys)
    assert "hidden" not in str(raised.value)
