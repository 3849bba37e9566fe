"""The end of what a process writes to a pipe, in bounded memory."""

from __future__ import annotations

import os
from typing import IO

_CHUNK = 1 << 16
_CHUNKS_IN_A_PIPE = 17


class Tail:
    def __init__(self, pipe: IO[bytes], size: int) -> None:
        self._pipe, self._size = pipe, size
        self._kept = bytearray()
        self.open = True
        os.set_blocking(pipe.fileno(), False)

    def fileno(self) -> int:
        return self._pipe.fileno()

    def read(self) -> bytes:
        """Reads one chunk without blocking."""
        try:
            chunk = os.read(self.fileno(), _CHUNK)
        except BlockingIOError:
            return b""
        self.open = bool(chunk)
        self._kept += chunk
        del self._kept[: -self._size]
        return chunk

    def drain(self) -> bytes:
        """Reads at most a pipe's capacity, since a daemon may keep writing for ever."""
        chunks: list[bytes] = []
        while len(chunks) < _CHUNKS_IN_A_PIPE and (chunk := self.read()):
            chunks.append(chunk)
        return b"".join(chunks)

    def take(self) -> str:
        """Returns the buffered text, and empties the buffer."""
        kept, self._kept = self._kept, bytearray()
        return kept.decode(errors="replace")

    def close(self) -> None:
        self._pipe.close()
