"""The settings of a login with tokens, and the passing of tokens to confluent-kafka."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, SecretStr, model_validator

from adaptor.errors import AdaptorError, InputError
from adaptor.study import Study
from adaptor.study.base import Name, Section
from adaptor.study.urls import ServerUrl

if TYPE_CHECKING:
    from adaptor.client.tokens import TokenProvider


class OAuth(Section):
    token_url: ServerUrl | None = Field(None, description="The token endpoint, for the client credentials grant.")
    client_id: Name | None = Field(None, description="The client's id at `token_url`.")
    client_secret: SecretStr | None = Field(None, description='Its secret. Write `"${NAME}"`.')
    scope: Name | None = Field(None, description="The scopes to ask for, separated by spaces.")
    audience: Name | None = Field(None, description="The audience to ask for, if the provider needs one.")
    ca_file: Path | None = Field(
        None, description="A PEM file of trusted CAs for `token_url`. By default the system's."
    )
    token_file: Path | None = Field(
        None, description="A file with a token that another process keeps fresh, instead of all the keys above."
    )
    extensions: dict[str, str] = Field(
        default_factory=dict, description="SASL extensions for the broker, such as Confluent Cloud's `logicalCluster`."
    )

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        needed = self.token_url, self.client_id, self.client_secret
        if any((*needed, self.scope, self.audience, self.ca_file)) if self.token_file else not all(needed):
            raise ValueError("give token_url, client_id and client_secret, or else token_file alone")
        return self

    def provider(self, study: Study) -> TokenProvider:
        from adaptor.client.tokens import ClientCredentials, TokenFile

        if self.token_file:
            return TokenFile(study.resolve(self.token_file), extensions=self.extensions)
        assert self.token_url
        assert self.client_id
        assert self.client_secret
        return ClientCredentials(
            self.token_url.get_secret_value(),
            self.client_id,
            self.client_secret.get_secret_value(),
            scope=self.scope,
            audience=self.audience,
            ca_file=study.resolve(self.ca_file) if self.ca_file else None,
            extensions=self.extensions,
        )


def msk_provider(region: str | None, servers: Sequence[str], table: str) -> TokenProvider:
    from adaptor.client.tokens import MskIam

    if region:
        return MskIam(region)
    if found := re.search(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com", servers[0]):
        return MskIam(found[1])
    raise InputError(f"{table}.aws_region is needed, because the name of the first server does not show the region.")


def confluent_callback(provider: TokenProvider, on_failure: Callable[[Exception], None]) -> Callable[[str], Any]:
    """Returns an `oauth_cb`. It may run in one of librdkafka's threads, where an exception would reach nobody."""
    from kafka.errors import KafkaError

    def callback(_config: str) -> tuple[str, float, str, dict[str, str]]:
        try:
            token = provider.current()
        except AdaptorError as error:
            on_failure(KafkaError(str(error)))
            # The callback has to return a token. The reader is closed because of the failure.
            return "unavailable", time.time() + 60, "adaptor", {}
        return token.value, token.expires_at, "adaptor", provider.extensions()

    return callback
