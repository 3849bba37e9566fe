"""Finding SUMO's packages and numba, which are an extra and so are imported only when needed."""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import sys
from types import ModuleType

from adaptor.errors import AdaptorError, MissingExtraError

# scripts/system-libraries installs the same list.
SYSTEM_PACKAGES = "libgl1 libx11-6 libxext6 libxrender1 libatomic1"


def require(package: str) -> ModuleType:
    """Imports libsumo, sumolib, sumo or numba, or explains what to install."""
    try:
        # Beside any pyarrow but its own version, libsumo prints advice about output formats we never use.
        with contextlib.redirect_stdout(io.StringIO()):
            return importlib.import_module(package)
    except ModuleNotFoundError:
        raise MissingExtraError("CrowdNav", "crowdnav") from None
    except ImportError as error:
        message = f"CrowdNav cannot load {package}: {error}."
        if sys.platform == "linux" and re.search(r"\.so\b", str(error)):
            message += f" SUMO needs system libraries. On Debian or Ubuntu, run: sudo apt-get install {SYSTEM_PACKAGES}"
        raise AdaptorError(message) from None
