"""The life of one server process, known to later invocations through a pid file."""

import os
import secrets
import signal
import subprocess
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .machine import HOST, ServiceError, claim_folder, is_free, locked, missing_tools

START_SECONDS = 240
STOP_SECONDS = 30


class Server(ABC):
    """Keeps its data in `folder`, and listens on `port` and the ones that follow it.

    `settings` are added to the server's own. `short_lived` trades peak throughput for a quicker start.
    """

    name: str
    default_port: int
    port_count: int

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        settings: Mapping[str, object] | None = None,
        short_lived: bool = False,
    ) -> None:
        self.folder = folder.absolute()
        self.port = port or self.default_port
        self.ports = range(self.port, self.port + self.port_count)
        self.settings = dict(settings or {})
        self.java_options = ["-XX:TieredStopAtLevel=1"] if short_lived else []
        self.log = self.folder / "server.log"
        self.pid_file = self.folder / "server.pid"
        self._child: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def _prepare(self, marker: str) -> dict[str, Any]:
        """Lay out the folder, and give the arguments for Popen, with `marker` on the command line."""

    @abstractmethod
    def _is_ready(self) -> bool: ...

    @property
    def pid(self) -> int | None:
        """The running server. A process that has inherited its number lacks the marker."""
        try:
            pid, marker = self.pid_file.read_text().split()
            return int(pid) if marker in _command_line(int(pid)) else None
        except (OSError, ValueError):
            return None

    def start(self) -> None:
        self.launch()
        self.wait_until_ready()

    def launch(self) -> None:
        """Start the process unless it runs already, without waiting for it."""
        claim_folder(self.folder)
        with locked(self.folder):
            if self.pid:
                return
            if problem := missing_tools():
                raise ServiceError(f"Cannot start {self.name}: {problem}")
            for port in self.ports:
                if not is_free(port):
                    raise ServiceError(f"Cannot start {self.name}: another program uses {HOST}:{port}")
            self._reap()
            marker = f"adaptor-{secrets.token_hex(8)}"
            arguments = self._prepare(marker)
            with self.log.open("wb") as log:
                self._child = subprocess.Popen(
                    **arguments,
                    cwd=self.folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            self.pid_file.write_text(f"{self._child.pid} {marker}\n")

    def wait_until_ready(self) -> None:
        if not _wait(lambda: not self._is_alive() or self._is_ready(), START_SECONDS):
            problem = f"was not ready after {START_SECONDS} s"
        elif not self._is_alive():
            problem = "ended while it was starting"
        else:
            return
        last_lines = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
        raise ServiceError(f"{self.name} {problem}. The end of {self.log}:\n{last_lines}")

    def stop(self, gracefully: bool = False) -> None:
        """Kill the server, as a crash would, or first ask it to end. Its data stays."""
        if self._is_alive():
            if gracefully:
                self._signal(signal.SIGTERM)
                self.resume()
                _wait(lambda: not self._is_alive(), STOP_SECONDS)
            self._signal(signal.SIGKILL)
            if not _wait(lambda: not self._is_alive() and all(map(is_free, self.ports)), STOP_SECONDS):
                raise ServiceError(f"{self.name} was killed, but its ports from {self.port} on are still in use")
        self._reap()
        self.pid_file.unlink(missing_ok=True)

    def detach(self) -> None:
        """Leave the server running, for another process to stop. Python warns of a child that nobody waits for."""
        if self._child:
            threading.Thread(target=self._child.wait, daemon=True).start()
            self._child = None

    def pause(self) -> None:
        """Freeze the server: connections stay open, and nothing is answered."""
        self._signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._signal(signal.SIGCONT)

    def _live_pid(self) -> int | None:
        # Asking our own child is safer: a command line reads empty for a moment during exec.
        return self._child.pid if self._child and self._child.poll() is None else self.pid

    def _is_alive(self) -> bool:
        return self._live_pid() is not None

    def _signal(self, number: signal.Signals) -> None:
        if pid := self._live_pid():
            with suppress(ProcessLookupError):
                os.killpg(pid, number)  # Elasticsearch is a launcher and its child

    def _reap(self) -> None:
        if self._child:
            self._child.wait()
            self._child = None


def _command_line(pid: int) -> str:
    if Path("/proc/self").exists():
        return Path(f"/proc/{pid}/cmdline").read_text(errors="replace")
    return subprocess.run(["ps", "-ww", "-o", "command=", "-p", str(pid)], capture_output=True, text=True).stdout


def _wait(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True
