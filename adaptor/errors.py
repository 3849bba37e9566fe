"""The errors that adaptor explains to its user, with no traceback."""

import shlex
import sys


class AdaptorError(Exception):
    """A failure at run time. The command line exits with status 1."""


class InputError(AdaptorError, ValueError):
    """A wrong study, trace or argument. The command line exits with status 2."""


class UnavailableError(AdaptorError):
    """A server does not answer now, and may later. A run goes back to the baseline and waits."""


class ClaimHeldError(AdaptorError):
    """Another adaptor is running the study."""


class ClaimLostError(AdaptorError):
    """Another adaptor has taken the study over, so this one may neither store nor direct."""


class MissingExtraError(InputError):
    """A feature needs packages that are not installed."""

    def __init__(self, feature: str, extra: str) -> None:
        # With this very Python, pip finds adaptor installed, and only adds the extra's packages.
        command = f'{shlex.quote(sys.executable)} -m pip install "adaptor[{extra}]"'
        super().__init__(f"{feature} needs the extra '{extra}'. Add it with: {command}")
