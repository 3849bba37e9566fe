"""The TLS context for HTTPS connections."""

from __future__ import annotations

import ssl
from pathlib import Path

from adaptor.errors import InputError


def tls_context(ca_file: Path | None, key: str) -> ssl.SSLContext:
    """Trusts the certificate authorities in `ca_file`, or else the system's. `key` names the study's key in errors."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"Cannot read {ca_file}: {cause}. Check {key}.") from None
    if ca_file is not None:
        # Python 3.13 demands extensions that many private CAs lack, such as those that Elasticsearch generated before
        # April 2025. The signatures, the dates and the host name are still verified, as on Python 3.12.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
