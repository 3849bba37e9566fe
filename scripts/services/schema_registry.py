"""Apicurio Registry, which has a Confluent-compatible API. It keeps its schemas in memory."""

import http.client
import tarfile
from contextlib import closing
from pathlib import Path
from typing import Any

from .downloads import MAVEN, PLUGIN, _cached, verify_sha256
from .machine import HOST, run_tool
from .server import Server

VERSION = "2.3.1.Final"
SHA256 = "be3a1b4358cf0e4a1b11a8a4dca04ea9c25f575fb70a9fc93d3f2df0f8fbbfd8"
API_PATH = "/apis/ccompat/v6"
_NAME = f"apicurio-registry-app-{VERSION}"


class SchemaRegistry(Server):
    name = "Apicurio"
    default_port = 18081
    port_count = 1

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}{API_PATH}"

    def _is_ready(self) -> bool:
        try:
            with closing(http.client.HTTPConnection(HOST, self.port, timeout=30)) as connection:
                connection.request("GET", f"{API_PATH}/subjects")
                return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False

    def _prepare(self, marker: str) -> dict[str, Any]:
        properties = {
            "quarkus.http.host": HOST,
            "quarkus.http.port": self.port,
            "h2.bindAddress": HOST,  # Its database listens too.
            "java.net.preferIPv4Stack": "true",
            "java.io.tmpdir": self.folder,
            "marker": marker,
        }
        options = [f"-D{key}={value}" for key, value in (properties | self.settings).items()]
        jar = _cached(_NAME, _fetch) / f"{_NAME}-runner.jar"
        return {"args": ["java", "-Xmx300m", *self.java_options, *options, "-jar", str(jar)]}


def _fetch(work: Path, name: str) -> None:
    artifact = f"io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
    goal = (f"{PLUGIN}:copy", f"-Dartifact={artifact}", f"-DoutputDirectory={work}")
    run_tool("fetch Apicurio with Maven", *MAVEN, "--strict-checksums", *goal, folder=work)
    verify_sha256(work / f"{name}-all.tar.gz", SHA256)
    with tarfile.open(work / f"{name}-all.tar.gz") as archive:
        # Python 3.11.3 and earlier have no filters. The digest has been checked either way.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(work / name)
