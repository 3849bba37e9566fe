"""The settings of the Kafka target, and their translation to each client library's options."""

from __future__ import annotations

import re
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, SecretStr, field_validator, model_validator

from adaptor.errors import InputError, MissingExtraError
from adaptor.protocol import TAG_FIELD
from adaptor.study import Study
from adaptor.study.base import Name, Section
from adaptor.study.target import capabilities_of
from adaptor.targets.kafka.oauth import OAuth, confluent_callback, msk_provider
from adaptor.targets.schema_registry.settings import SchemaRegistry

TIMEOUT_SECONDS = 5
DEFAULT_REPLICAS = 3
_TOKEN_MECHANISMS = ("OAUTHBEARER", "AWS_MSK_IAM")
_UNUSED_TOPIC = "adaptor-unused"


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise ValueError(f"{name!r} is no topic name: use letters, digits, '.', '_' and '-'")
    return name


Topic = Annotated[str, AfterValidator(_topic)]
_Names = Annotated[list[Name], Field(min_length=1)]


class Workers(Section):
    topic: Topic = Field(description="The topic for the workers' sample, which the loop reads. adaptor creates it.")
    fraction: float = Field(gt=0, le=1, description="The fraction of all events that the loop reads.")
    group: Name | None = Field(None, description="The consumer group. By default `adaptor-` and the topic.")

    @property
    def group_id(self) -> str:
        return self.group or f"adaptor-{self.topic}"


class KafkaSettings(Section):
    servers: tuple[str, ...] = Field(min_length=1, description="`host:port`; several as a list or comma-separated.")
    topics: tuple[Topic, ...] = Field(
        min_length=1,
        description="The topics of the events, in a list or separated by commas. Each event is a JSON object, or has "
        "its schema in `schema_registry`. Any compression codec is read.",
    )
    commands: Topic = Field(
        description="The topic for directives. adaptor creates it, as a compacted topic under `tagged`."
    )
    replicas: int | None = Field(
        None,
        ge=1,
        lt=2**15,
        description="The replication factor of the topics that adaptor creates. By default 3, or the number of brokers "
        "if that is less.",
    )
    min_insync_replicas: int | None = Field(
        None,
        ge=1,
        description="Their `min.insync.replicas`. It needs `replicas`. By default 2 with three replicas or more, "
        "else 1.",
    )
    protocol: Literal["tagged", "plain"] = Field(
        "tagged", description='The [protocol](protocol.md). `"plain"` is for a system that cannot be changed.'
    )
    tag: Name = Field(TAG_FIELD, description="tagged: The field, or dotted path, that holds an event's tag.")
    expiry: float = Field(30, ge=3, description="tagged: Seconds until clients drop a trial that is not renewed.")
    settle: float = Field(1, ge=0, description="plain: Seconds after a command until all events reflect it.")
    client: Literal["auto", "kafka-python", "confluent"] = Field(
        "auto",
        description='The library that reads events. `"auto"` is `"confluent"` if the extra `fast` is installed, else '
        '`"kafka-python"`.',
    )
    workers: Workers | None = Field(
        None,
        description="Lets [`adaptor worker`](kafka.md#workers) processes store the events, and pass a fraction on to "
        "the loop.",
    )
    schema_registry: SchemaRegistry | None = Field(
        None,
        description="Reads [Avro, Protobuf and JSON Schema events](schema-registry.md). It needs the extra `schemas`.",
    )
    tls: bool = Field(False, description="Connect over TLS. `ca_file` and `cert_file` each turn it on too.")
    ca_file: Path | None = Field(None, description="A PEM file of trusted CAs. By default the system's.")
    cert_file: Path | None = Field(None, description="A client certificate.")
    key_file: Path | None = Field(None, description="The key of that certificate. By default it is in `cert_file`.")
    key_password: SecretStr | None = Field(None, description="The password of that key.")
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] | None = Field(
        None,
        description="The [SASL mechanism](kafka-login.md). PLAIN and SCRAM need `username` and `password`, and "
        "OAUTHBEARER needs `oauth`. AWS_MSK_IAM needs the extra `msk`, and turns TLS on.",
    )
    username: Name | None = Field(None, description="The user for `sasl`.")
    password: SecretStr | None = Field(None, description='The password for `sasl`. Write `"${NAME}"`.')
    oauth: OAuth | None = Field(None, description="OAUTHBEARER: Where the tokens come from.")
    aws_region: Name | None = Field(None, description="AWS_MSK_IAM: By default the region in the first server's name.")

    _table: str = PrivateAttr("target")
    _token_provider: Any = PrivateAttr(None)

    @field_validator("servers", "topics", mode="before", json_schema_input_type=Name | _Names)
    @classmethod
    def _split(cls, value: object) -> object:
        return [part.strip() for part in value.split(",")] if isinstance(value, str) else value

    @field_validator("servers")
    @classmethod
    def _check_servers(cls, servers: tuple[str, ...]) -> tuple[str, ...]:
        for server in servers:
            found = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\])(?::(\d{1,5}))?", server)
            if not found or int(found[1] or 0) > 65535:
                raise ValueError('write each server as host:port, as in "localhost:9092"')
        return servers

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        names = [*self.topics, self.commands, *([self.workers.topic] if self.workers else [])]
        if len(set(names)) < len(names):
            raise ValueError("topics, commands and workers.topic must all name different topics")
        if (self.sasl == "OAUTHBEARER") != (self.oauth is not None):
            raise ValueError('sasl = "OAUTHBEARER" and oauth go together')
        if self.aws_region and self.sasl != "AWS_MSK_IAM":
            raise ValueError('aws_region needs sasl = "AWS_MSK_IAM"')
        if self.sasl in _TOKEN_MECHANISMS:
            if self.username or self.password:
                raise ValueError(f'sasl = "{self.sasl}" takes no username or password')
        elif len({self.sasl is None, self.username is None, self.password is None}) > 1:
            raise ValueError('sasl, username and password go together, as in sasl = "SCRAM-SHA-512"')
        if (self.min_insync_replicas or 0) > (self.replicas or 0):
            raise ValueError("min_insync_replicas needs replicas, and must not be above it")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def table(self) -> str:
        """The table of the study that has these keys, for messages."""
        return self._table

    @property
    def address(self) -> str:
        return ",".join(self.servers)

    @property
    def login_advice(self) -> str:
        """What to check after a refused login."""
        if self.sasl == "AWS_MSK_IAM":
            return f"Check {self.table}.aws_region, and that the IAM policy allows kafka-cluster:Connect."
        if self.oauth:
            return f"Check that the broker accepts the issuer, audience and scope of the tokens of {self.table}.oauth."
        return f"Check {self.table}.username, {self.table}.password and {self.table}.sasl."

    @property
    def uses_confluent(self) -> bool:
        return self.client == "confluent" or (self.client == "auto" and find_spec("confluent_kafka") is not None)

    def for_kafka_python(self) -> dict[str, Any]:
        return self._security(0) | {
            "bootstrap_servers": list(self.servers),
            "client_id": "adaptor",
            "sasl_oauth_token_provider": self._token_provider,
            "bootstrap_timeout_ms": TIMEOUT_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
        }

    def for_confluent(self, on_token_failure: Callable[[Exception], None]) -> dict[str, Any]:
        tokens = (
            {"oauth_cb": confluent_callback(self._token_provider, on_token_failure)} if self._token_provider else {}
        )
        return self._security(1) | {
            **tokens,
            "bootstrap.servers": self.address,
            "client.id": "adaptor",
            "reconnect.backoff.max.ms": 1000,
        }

    def _security(self, library: int) -> dict[str, Any]:
        tls = self.tls or self.ca_file or self.cert_file or self.sasl == "AWS_MSK_IAM"
        options = {
            ("security_protocol", "security.protocol"): ("SASL_" if self.sasl else "")
            + ("SSL" if tls else "PLAINTEXT"),
            ("ssl_cafile", "ssl.ca.location"): self.ca_file,
            ("ssl_certfile", "ssl.certificate.location"): self.cert_file,
            ("ssl_keyfile", "ssl.key.location"): self.key_file or self.cert_file,
            ("ssl_password", "ssl.key.password"): self.key_password,
            # MSK takes IAM logins through OAUTHBEARER too, and librdkafka has no other way.
            ("sasl_mechanism", "sasl.mechanism"): "OAUTHBEARER" if self.sasl in _TOKEN_MECHANISMS else self.sasl,
            ("sasl_plain_username", "sasl.username"): self.username,
            ("sasl_plain_password", "sasl.password"): self.password,
        }
        return {
            names[library]: value.get_secret_value() if isinstance(value, SecretStr) else str(value)
            for names, value in options.items()
            if value is not None
        }


def _half_defaults(study: Study) -> dict[str, Any]:
    """[apply] and [measure] each need only their own half of the keys. The other half's topic is never used."""
    if study.target_key == "apply":
        return {"topics": _UNUSED_TOPIC}
    if study.target_key != "measure" or study.apply is None:
        return {}
    # Only an actuator that can split traffic gives the system a tag to put in its events.
    is_tagged = capabilities_of({"apply": study.apply}).splits_traffic
    return {"commands": _UNUSED_TOPIC, "protocol": "tagged" if is_tagged else "plain"}


def settings_of(study: Study) -> KafkaSettings:
    table = study.target_key
    settings = study.with_target(_half_defaults(study) | dict(study.target or {})).target_settings(KafkaSettings)
    if settings.protocol == "plain" and study.rollout.splits_traffic:
        raise InputError('rollout.steps: protocol = "plain" changes the whole system at once. Use steps = [1.0].')
    if settings.client == "confluent" and find_spec("confluent_kafka") is None:
        raise MissingExtraError(f'{table}.client = "confluent"', "fast")
    files = {key: study.resolve(path) for key, path in settings if isinstance(path, Path)}
    for key, path in files.items():
        if not path.is_file():
            raise InputError(f"{table}.{key}: there is no file {path}.")
    settings._table = table
    if settings.oauth:
        settings._token_provider = settings.oauth.provider(study)
    elif settings.sasl == "AWS_MSK_IAM":
        settings._token_provider = msk_provider(settings.aws_region, settings.servers, table)
    registry = settings.schema_registry and settings.schema_registry.resolved(study)
    return settings.model_copy(update=files | {"schema_registry": registry})
