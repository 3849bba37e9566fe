"""Builds Protobuf descriptors from a registry's schemas, which come either compiled or as .proto text."""

from __future__ import annotations

import importlib
import re
import subprocess
import sys
import tempfile
from base64 import b64decode
from contextlib import suppress
from pathlib import Path

from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool

from adaptor.errors import UnavailableError
from adaptor.targets.schema_registry.registry import Schema

COMPILE_SECONDS = 60
_OWN_NAME = "adaptor-schema.proto"
_IMPORT = re.compile(r"""\bimport\s*(?:public|weak)?\s*["']([^"']+)["']""")
_GOOGLE_FILE = re.compile(r"(google/(?:protobuf|type)/\w+)\.proto")
# Serializers register neither these files nor Google's, since every registry is expected to have them.
_CONFLUENT_FILES = {
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "confluent/meta.proto": """
        syntax = "proto3";
        package confluent;
        import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }
    """,
}


def load_file(schema: Schema) -> tuple[FileDescriptorProto, FileDescriptor]:
    """Each schema gets a pool of its own, since its versions define the same names."""
    texts, files = _CONFLUENT_FILES | schema.references | {_OWN_NAME: schema.text}, dict[str, FileDescriptorProto]()
    _add_file(_OWN_NAME, texts, files)
    pool = DescriptorPool()
    for file in files.values():
        pool.AddSerializedFile(file.SerializeToString())
    return files[_OWN_NAME], pool.FindFileByName(_OWN_NAME)


def _add_file(name: str, texts: dict[str, str], files: dict[str, FileDescriptorProto]) -> None:
    """Moves a file from `texts` to `files`, after its imports. One that is missing is reported by its importer."""
    text = texts.pop(name, None)
    file = _google_file(name) or _deserialized(text)
    if name in files or (file is None and text is None):
        return
    for imported in file.dependency if file else _IMPORT.findall(text or ""):
        _add_file(imported, texts, files)
    files[name] = file or _compiled(text or "", list(files.values()))
    files[name].name = name


def _google_file(name: str) -> FileDescriptorProto | None:
    if found := _GOOGLE_FILE.fullmatch(name):
        with suppress(ImportError):
            module = importlib.import_module(f"{found[1].replace('/', '.')}_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    return None


def _deserialized(text: str | None) -> FileDescriptorProto | None:
    try:
        return FileDescriptorProto.FromString(b64decode(text.strip(), validate=True)) if text else None
    except ValueError:
        return None


def _compiled(text: str, imports: list[FileDescriptorProto]) -> FileDescriptorProto:
    """Runs protoc in an empty folder, so that neither a reference's name nor an import leads to another file."""
    options = ["-I.", "--descriptor_set_in=imports", "--descriptor_set_out=compiled", _OWN_NAME]
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _OWN_NAME).write_text(text, encoding="utf-8")
            Path(folder, "imports").write_bytes(FileDescriptorSet(file=imports).SerializeToString())
            command = [sys.executable, "-m", "grpc_tools.protoc", *options]
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=COMPILE_SECONDS)
            if done.returncode == 0:
                return FileDescriptorSet.FromString(Path(folder, "compiled").read_bytes()).file[0]
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnavailableError(f"protoc cannot be run: {error}.") from None
    output = done.stderr.decode(errors="replace").strip()
    if complaint := re.search(rf"^{re.escape(_OWN_NAME)}:(\d+):\d+: (?!warning)(.*)", output, re.MULTILINE):
        raise ValueError(f"line {complaint[1]}: {complaint[2]}")
    # The schema is not at fault, so its events must not become invalid.
    raise UnavailableError(f"protoc ended with the status {done.returncode}: {output[-200:]}")
