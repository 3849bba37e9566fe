"""Fetches the servers once, through Maven, so that the user's mirror and proxy settings apply."""

import hashlib
import os
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from .machine import ServiceError, locked, run_tool

KAFKA_VERSION = "4.1.1"
ELASTICSEARCH_VERSION = "8.19.3"
ELASTICSEARCH_SHA256 = "c4b08b70523700efde9f3e4c9287229f085c2c0db1efca5c6a7d65abbdb9f2e1"
OPENSEARCH_VERSION = "2.19.6"
OPENSEARCH_SHA256 = "71d6d8b1c637f3faecda0752b184b1cc526fc6eaad59ec1408c6327bb00b9293"

MAVEN = ("mvn", "--quiet", "--batch-mode")
PLUGIN = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1"

# The broker's artifact brings no logging back end, and without one a failed start says nothing.
KAFKA_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>adaptor</groupId><artifactId>services</artifactId><version>1</version><packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version></dependency>
  </dependencies>
</project>
"""


def kafka_jars() -> Path:
    def fetch(work: Path, name: str) -> None:
        (work / "pom.xml").write_text(KAFKA_POM)
        goal = (f"{PLUGIN}:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={name}")
        run_tool("fetch Kafka with Maven", *MAVEN, "--strict-checksums", *goal, folder=work)

    return _cached(f"kafka-{KAFKA_VERSION}", fetch)


def elasticsearch_home() -> Path:
    return _test_distribution("Elasticsearch", ELASTICSEARCH_VERSION, ELASTICSEARCH_SHA256)


def opensearch_home() -> Path:
    return _test_distribution("OpenSearch", OPENSEARCH_VERSION, OPENSEARCH_SHA256)


def _test_distribution(title: str, version: str, sha256: str) -> Path:
    product = title.lower()

    def fetch(work: Path, name: str) -> None:
        artifact = f"org.{product}.distribution.integ-test-zip:{product}:{version}:zip"
        goal = (f"{PLUGIN}:copy", f"-Dartifact={artifact}", f"-DoutputDirectory={work}")
        # A mirror may have no checksum file for the zip, so only the plugin is checked against the mirror's.
        run_tool("fetch Maven's dependency plugin", *MAVEN, "--strict-checksums", f"{PLUGIN}:help", folder=work)
        run_tool(f"fetch {title} with Maven", *MAVEN, "--lax-checksums", *goal, folder=work)
        verify_sha256(work / f"{name}.zip", sha256)
        with zipfile.ZipFile(work / f"{name}.zip") as archive:
            archive.extractall(work)
        # zipfile drops the modes, and another user may have to run these files.
        for path in (work / name, *(work / name).rglob("*")):
            path.chmod(0o755 if path.is_dir() or path.parent.name == "bin" else 0o644)

    return _cached(f"{product}-{version}", fetch)


def verify_sha256(path: Path, expected: str) -> None:
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    if found != expected:
        raise ServiceError(
            f"{path.name} has the SHA-256 {found}, but the project pins {expected}. It was not unpacked. "
            "Delete it from your local Maven repository, check your mirror, and try again."
        )


def _cached(name: str, fetch: Callable[[Path, str], None]) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "adaptor" / "services"
    cache.mkdir(parents=True, exist_ok=True)
    with locked(cache):
        if not (cache / name).exists():
            print(f"Fetching {name} into {cache}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=cache) as work:
                fetch(Path(work), name)
                (Path(work) / name).rename(cache / name)  # an interrupted download is never taken for a whole one
    return cache / name
