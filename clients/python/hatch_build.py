"""Builds the package `adaptor_client` from the modules of `adaptor` that the client needs.

Their imports are renamed, as pip does with what it vendors. So the two distributions share no file, and either one can
be installed, upgraded or removed without harm to the other.
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The import rules in adaptor's pyproject.toml keep these modules from importing any other part of adaptor.
MODULES = ("client/*.py", "protocol.py", "errors.py", "core/__init__.py", "core/configuration.py", "core/directive.py")


class ClientBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = TemporaryDirectory()
        here, package = Path(self.root), Path(self._folder.name)
        if (here / "PKG-INFO").exists():  # an sdist, which has the package already
            return
        source = here.parents[1] / "adaptor"
        if not (source / "client").is_dir():
            raise FileNotFoundError(f"The client is built from {source}. Build it in a whole checkout of adaptor.")
        files = {path.relative_to(source): path for pattern in MODULES for path in source.glob(pattern)}
        files |= {Path("__init__.py"): here / "adaptor_client.py", Path("LICENSE"): source.parent / "LICENSE"}
        for name, path in files.items():
            (package / name).parent.mkdir(exist_ok=True)
            (package / name).write_bytes(re.sub(rb"(?m)^( *from adaptor)\.", rb"\1_client.", path.read_bytes()))
        (package / "py.typed").touch()
        build_data["force_include"][str(package)] = "adaptor_client"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
