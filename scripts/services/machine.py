"""What the servers need from this machine: tools, folders and ports."""

import fcntl
import os
import random
import re
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

HOST = "127.0.0.1"
TOOLS = {"java": "Java 17 or later", "mvn": "Maven", "openssl": "OpenSSL"}


class ServiceError(Exception):
    """A server cannot be fetched, started or stopped; the message says why."""


def missing_tools() -> str | None:
    """Why no server can be started here, or None if all is in place."""
    missing = [f"{name} (`{tool}`)" for tool, name in TOOLS.items() if not shutil.which(tool)]
    if missing:
        return (
            f"not on the PATH: {', '.join(missing)}. "
            "On Debian or Ubuntu: sudo apt-get install openjdk-17-jre-headless maven openssl"
        )
    version = _java_property("java.specification.version")
    if not version.isdigit() or int(version) < 17:
        return f"the servers need Java 17 or later, and `java` on the PATH is {version or 'not working'}"
    return None


def java_home() -> Path:
    return Path(_java_property("java.home"))


@cache
def _java_property(name: str) -> str:
    answer = subprocess.run(["java", "-XshowSettings:properties", "-version"], capture_output=True, text=True)
    found = re.search(rf"^\s*{re.escape(name)} = (.+)$", answer.stderr, re.MULTILINE)
    return found[1] if found else ""


def run_tool(purpose: str, *command: str | Path, folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        output = "\n".join((done.stdout + done.stderr).strip().splitlines()[:15])
        raise ServiceError(f"Could not {purpose}:\n{output}")


def shared_folder() -> Path:
    """Not in the home folder: under root, Elasticsearch runs as `nobody`, who cannot enter it."""
    return Path(f"/var/tmp/adaptor-services-{os.geteuid()}")


def claim_folder(folder: Path) -> None:
    """Programs are run from this folder and its pid files are believed, so it must be the user's own."""
    folder.mkdir(mode=0o711, parents=True, exist_ok=True)
    if folder.lstat().st_uid != os.geteuid():
        raise ServiceError(f"{folder} belongs to another user")
    folder.chmod(0o711)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def free_ports(count: int) -> int:
    """The first of `count` free ports in a row.

    They lie below the ephemeral range, so no outgoing connection takes one while its server is stopped.
    """
    for first in random.SystemRandom().sample(range(20000, 32000, 10), 100):
        if all(is_free(first + step) for step in range(count)):
            return first
    raise ServiceError("Found no free ports between 20000 and 32000")
