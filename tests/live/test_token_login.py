"""adaptor and the client on a real broker that asks for OAUTHBEARER."""

import time
from pathlib import Path

import pytest

import adaptor
from adaptor.queries.preflight import preflight_check
from adaptor_client import Client, ClientCredentials
from live_system import Service, Site, stored_events
from servers import Kafka, private
from systems import eventually
from token_endpoint import BROKER_SETTINGS, CLIENT_ID, CLIENT_SECRET, SCOPE, jwt, token_endpoint

pytestmark = pytest.mark.usefixtures("dummy_aws")


@pytest.fixture(scope="module")
def broker():
    with private(Kafka, BROKER_SETTINGS) as server:
        yield server


@pytest.fixture
def site(broker):
    with Site(broker.servers) as made:
        yield made


@pytest.fixture
def endpoint(broker):
    with token_endpoint(broker.folder / "tls") as server:
        yield server


def oauth(broker, endpoint, **changes):
    login = {"token_url": endpoint.url, "client_id": CLIENT_ID, "client_secret": CLIENT_SECRET, "scope": SCOPE}
    return login | {"ca_file": broker.secured.ca_file, "extensions": {"logicalCluster": "one"}} | changes


def target(broker, **keys):
    return {"servers": broker.secured.sasl_ssl, "ca_file": broker.secured.ca_file, "sasl": "OAUTHBEARER"} | keys


def test_a_run_outlives_its_tokens_and_an_outage_of_the_endpoint(site, broker, endpoint, client):
    endpoint.lifetime = 6
    site.study(target=target(broker, oauth=oauth(broker, endpoint)) | client, rollout={"steps": [0.5]})
    run = site.spawn(first="from adaptor.targets.kafka import settings; settings.TIMEOUT_SECONDS = 30")
    eventually(lambda: len(endpoint.expiries) >= 2)
    endpoint.answer = 503, {}
    eventually(lambda: "HTTP 503" in Path("processes.log").read_text() and time.time() > endpoint.expiries[-1] + 1)
    endpoint.lifetime, endpoint.answer = 3600, None
    Service(site)

    assert run.wait(240) == 0, Path("processes.log").read_text()
    assert stored_events(adaptor.load("study.toml"))
    assert site.directives()[-1]["baseline"]["configuration"] == {"x": 0.1}
    for file in ("processes.log", ".adaptor/adaptor.db"):
        assert all(secret not in Path(file).read_bytes() for secret in (b"s3cret", jwt(1)[:30].encode()))


@pytest.mark.usefixtures("kafka_patience")
def test_a_token_file_serves_a_run_and_the_client_renews_its_tokens(site, broker, endpoint):
    endpoint.lifetime = 2
    options = {"security_protocol": "SASL_SSL", "ssl_cafile": broker.secured.ca_file, "sasl_mechanism": "OAUTHBEARER"}
    tokens = ClientCredentials(**oauth(broker, endpoint))
    with Client(
        broker.secured.sasl_ssl, site.commands, site.name, **options, sasl_oauth_token_provider=tokens
    ) as reader:
        eventually(lambda: endpoint.expiries and time.time() > endpoint.expiries[0])
        endpoint.lifetime = 3600
        Path("token").write_text(jwt(3600) + "\n")
        Service(site)
        study = site.study(target=target(broker, oauth={"token_file": "token"}), rollout={"steps": [0.5]})

        assert adaptor.run(study).promoted
        eventually(lambda: reader.choose().configuration == {"x": 0.1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"client_secret": "mistyped"}, r"refused the request with HTTP 401 \(invalid_client\)"),
        ({"ca_file": None}, "token endpoint at .* is not trusted"),
        ({"scope": "other"}, "refused the login. Check that the broker accepts .* target.oauth"),
    ],
)
def test_a_wrong_setting_is_named(site, broker, endpoint, changes, message):
    keys = {key: value for key, value in oauth(broker, endpoint, **changes).items() if value}

    with pytest.raises(adaptor.InputError, match=message) as raised:
        preflight_check(site.study(target=target(broker, oauth=keys)))
    assert "mistyped" not in str(raised.value)


def test_an_msk_token_reaches_the_broker_through_oauthbearer(site, broker):
    """Only MSK can accept it."""
    with pytest.raises(adaptor.InputError, match=r"refused the login.*kafka-cluster:Connect"):
        preflight_check(site.study(target=target(broker, sasl="AWS_MSK_IAM", aws_region="eu-west-1")))
