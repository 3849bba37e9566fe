"""Opening a trace as bytes or as text, with decompression and decoding."""

from __future__ import annotations

import codecs
import gzip
import io
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TextIO

from adaptor.core.encoding import encoding_of
from adaptor.errors import InputError
from adaptor.traces.limits import MAX_COMPRESSION_RATIO, MAX_LINE, UNCHECKED_BYTES

_READ_BYTES = 2**20


class _GzipReader(io.RawIOBase):
    def __init__(self, packed: IO[bytes], name: str) -> None:
        self._packed, self._name = packed, name
        self._content = gzip.GzipFile(fileobj=packed)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._content.readinto(buffer)
        check_unpacked_size(self._name, self._packed.tell(), self._content.tell())
        return count

    def close(self) -> None:
        self._content.close()
        super().close()


def check_unpacked_size(name: str, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(UNCHECKED_BYTES, MAX_COMPRESSION_RATIO * packed_bytes):
        raise InputError(
            f"{name} unpacks to over {UNCHECKED_BYTES // 2**20} MB and over {MAX_COMPRESSION_RATIO} times its size, "
            "which is the limit. If it is really a trace, unpack it or save it as CSV."
        )


def too_long(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: the row is over {MAX_LINE:,} characters long, which is the limit.")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a pipe. A trace is a file, since it is read more than once.")
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                yield file
                return
            with io.BufferedReader(_GzipReader(file, path.name), _READ_BYTES) as unpacked:
                yield unpacked
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} is a damaged or incomplete gzip file: {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        start = file.read(4096)
        # Decompress a small file to its end first, which finds a decompression bomb far sooner than parsing would.
        if not file.seekable() and path.stat().st_size < 4 * _READ_BYTES:
            while file.read(_READ_BYTES):
                pass
        return start


@contextmanager
def open_seekable(path: Path) -> Iterator[IO[bytes]]:
    with open_bytes(path) as file:
        if file.seekable():
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            yield copy


def encoding_for(start: bytes, stated: str | None) -> str:
    """Returns the encoding of a file that begins with `start`. A byte-order mark overrides the stated encoding."""
    marked = encoding_of(start)
    return stated if stated and marked == "utf-8-sig" and not start.startswith(codecs.BOM_UTF8) else marked


@contextmanager
def open_text(path: Path, encoding: str, newline: str | None = "") -> Iterator[TextIO]:
    try:
        with open_bytes(path) as file, io.TextIOWrapper(file, encoding, newline=newline) as text:
            yield text
    except UnicodeError:
        raise InputError(
            f"{path.name}, line {_undecodable_line(path, encoding)}: this is not "
            f"{encoding.removesuffix('-sig').upper()} text, and the file does not say what it is. Save it as UTF-8, "
            "or name its encoding, such as --encoding cp1252 for Western Windows."
        ) from None


def _undecodable_line(path: Path, encoding: str) -> int:
    line = 1
    # UTF-16 without a byte-order mark raises even with errors="replace".
    with open_bytes(path) as file, io.TextIOWrapper(file, encoding, errors="replace") as text, suppress(UnicodeError):
        while block := text.read(_READ_BYTES):
            before, found, _ = block.partition("\ufffd")
            line += before.count("\n")
            if found:
                break
    return line
