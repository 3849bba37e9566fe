"""The client as it was released with protocol 1. Its archive has that commit's files, unchanged."""

import sys
from functools import cache
from importlib import import_module
from pathlib import Path

ARCHIVE = Path(__file__).parent / "released" / "client-1.zip"


@cache
def released_client():
    """Returns its module `adaptor.client`, which is kept apart from today's."""

    def unload():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "adaptor"}

    current = unload()
    sys.path.insert(0, str(ARCHIVE))
    try:
        module = import_module("adaptor.client")
    finally:
        sys.path.remove(str(ARCHIVE))
        unload()
        sys.modules.update(current)
    assert Path(module.__file__).is_relative_to(ARCHIVE)
    return module
