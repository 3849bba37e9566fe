"""One Elasticsearch node, from the distribution that Elastic publishes for integration tests."""

import http.client
import json
import os
import pwd
import shutil
from contextlib import closing
from pathlib import Path
from typing import Any

from .downloads import elasticsearch_home
from .machine import HOST, java_home
from .server import Server


class Elasticsearch(Server):
    name = "Elasticsearch"
    default_port = 19200
    port_count = 2
    variable_prefix = "ES"
    """How the names of the launcher's environment variables begin."""

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def _is_ready(self) -> bool:
        try:
            with closing(http.client.HTTPConnection(HOST, self.port, timeout=5)) as connection:
                connection.request("GET", "/_cluster/health?wait_for_status=yellow&timeout=1s")
                return connection.getresponse().status in (200, 401)  # 401: `settings` turned security on
        except (OSError, http.client.HTTPException):
            return False

    def _download(self) -> Path:
        return elasticsearch_home()

    def _prepare(self, marker: str) -> dict[str, Any]:
        cached, program, prefix = self._download(), self.name.lower(), self.variable_prefix
        home = self.folder / cached.name
        if not (home / "complete").exists():
            shutil.rmtree(home, ignore_errors=True)
            shutil.copytree(cached, home, copy_function=_link_or_copy, ignore=shutil.ignore_patterns("config"))
            (home / "complete").touch()
        config = self.folder / "config"
        if not config.exists():
            shutil.copytree(cached / "config", config)
        (config / f"{program}.yml").unlink(missing_ok=True)
        with (config / f"{program}.yml").open("x") as file:
            json.dump(self._node_settings() | self.settings, file, indent=0)  # JSON is YAML
        writable = [config, home / "logs", *(self.folder / name for name in ("data", "logs", "tmp"))]
        for folder in writable:
            folder.mkdir(exist_ok=True)
        java_options = ["-Xms512m", "-Xmx512m", "-XX:-HeapDumpOnOutOfMemoryError", "-Xlog:disable", *self.java_options]
        return {
            "args": [str(home / "bin" / program), f"-Enode.attr.marker={marker}"],
            "env": {
                "PATH": os.defpath,
                f"{prefix}_JAVA_HOME": str(java_home()),
                f"{prefix}_JAVA_OPTS": " ".join([*java_options, "-Djava.net.preferIPv4Stack=true"]),
                "CLI_JAVA_OPTS": "-XX:TieredStopAtLevel=1",
                f"{prefix}_PATH_CONF": str(config),
                f"{prefix}_TMPDIR": str(self.folder / "tmp"),
            },
            **_leave_root([*writable, *config.rglob("*")]),
        }

    def _node_settings(self) -> dict[str, object]:
        return {
            "node.name": "adaptor",
            "discovery.type": "single-node",
            "network.host": HOST,
            "http.port": self.port,
            "transport.port": self.port + 1,
            "path.data": str(self.folder / "data"),
            "path.logs": str(self.folder / "logs"),
            "cluster.routing.allocation.disk.threshold_enabled": False,  # or a full laptop makes indices read-only
            "xpack.security.enabled": False,
        }


def _leave_root(writable: list[Path]) -> dict[str, Any]:
    """Elasticsearch refuses to run as root, so root hands it and its folders to `nobody`."""
    if os.geteuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    for path in writable:
        os.lchown(path, nobody.pw_uid, nobody.pw_gid)
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def _link_or_copy(source: str, destination: str) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy(source, destination)
