"""Where the dashboard listens, and the names by which it may be called."""

from __future__ import annotations

import re
import socket
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, ip_address

from adaptor.errors import InputError

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]+)?")
_GIVE_A_TOKEN = "Set ADAPTOR_TOKEN, or pass --token."


@dataclass(frozen=True)
class Access:
    host: str = "127.0.0.1"
    token: str | None = field(default=None, repr=False)
    names: tuple[str, ...] = ()
    """Other host names to accept, such as a proxy's."""
    flag_token: str | None = field(default=None, repr=False)
    """A second token, which only evaluates OpenFeature flags, so that a service cannot steer the study."""

    def __post_init__(self) -> None:
        if any(token is not None and not re.fullmatch("[!-~]+", token) for token in (self.token, self.flag_token)):
            raise InputError("The token should be ASCII letters, digits or punctuation, with no space.")
        if self.flag_token and self.token in (None, self.flag_token):
            raise InputError(f"--flag-token only evaluates flags, so steering needs a different token. {_GIVE_A_TOKEN}")
        if self.token is None and not self.is_local:
            raise InputError(
                f"Anyone who can reach '{self.host}' could steer the study, so it needs a token. {_GIVE_A_TOKEN}"
            )
        if self.token is None and self.names:
            raise InputError(f"--allow-host lets others reach the dashboard, so it needs a token. {_GIVE_A_TOKEN}")
        for name in self.names:
            if not re.fullmatch("[A-Za-z0-9._-]+", name):
                raise InputError(f"--allow-host: '{name}' should be a host's name, with no scheme or port.")

    @property
    def is_local(self) -> bool:
        return _is_loopback(self.host.lower())

    def answers_to(self, host_header: str) -> bool:
        """Checks the Host header against DNS rebinding, which is possible with a name but not with an IP address."""
        found = _HOST.fullmatch(host_header)
        if found is None:
            return False
        name = found[1] or found[2]
        if _is_loopback(name) or name in map(str.lower, self.names):
            return True
        own = self.host.lower(), socket.gethostname().lower()
        return not self.is_local and (name in own or _address(name) is not None)


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def _address(name: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(name)
    except ValueError:
        return None
