"""The client through which a service gets its configuration from adaptor."""

# adaptor installs this file as a module. adaptor-client installs it as the __init__.py of a package, which Python
# prefers if both are installed.

from adaptor.client import DEFAULT_TAG, TAG_FIELD, Assignment, Client, ClientCredentials, MskIam, TokenFile
from adaptor.errors import InputError

__all__ = ["DEFAULT_TAG", "TAG_FIELD", "Assignment", "Client", "ClientCredentials", "InputError", "MskIam", "TokenFile"]
