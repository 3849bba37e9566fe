"""Messages from Confluent's serializers, and a gateway before the real registry for what Apicurio 2.3 lacks."""

import json
import ssl
import threading
import uuid
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import grpc_tools
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry import topic_subject_name_strategy as by_topic
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.confluent import meta_pb2
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_tools import protoc


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def unique(name):
    return f"{name}{uuid.uuid4().hex[:8]}"


class Producers:
    """Each method returns a function from an event to its message. Every schema gets a subject of its own."""

    def __init__(self, url):
        self.client = SchemaRegistryClient({"url": url, "timeout": 120})

    def register(self, name, text, kind, *references):
        subject = unique("shared/subject ")
        self.client.register_schema(subject, Schema(text, kind, list(references)))
        return SchemaReference(name, subject, 1)

    def avro(self, schema, *references):
        return self._bound(AvroSerializer, self.client, Schema(json.dumps(schema), "AVRO", list(references)))

    def json(self, schema):
        return self._bound(JSONSerializer, json.dumps(schema), self.client)

    def protobuf(self, message_class):
        return self._bound(ProtobufSerializer, message_class, self.client)

    def _bound(self, kind, *arguments):
        serializer = kind(*arguments, conf={"subject.name.strategy": by_topic})
        context = SerializationContext(unique("topic"), "value")
        return lambda event: serializer(event, context)


def message_classes(files):
    """Compiles .proto texts by file name, and returns a function from a type's full name to its class."""
    for name, text in files.items():
        Path(name).write_text(text)
    confluent = [FileDescriptorProto.FromString(each.DESCRIPTOR.serialized_pb) for each in (meta_pb2, decimal_pb2)]
    Path("confluent.pb").write_bytes(FileDescriptorSet(file=confluent).SerializeToString())
    includes = ["-I.", f"-I{Path(grpc_tools.__file__).parent / '_proto'}", "--descriptor_set_in=confluent.pb"]
    assert protoc.main(["protoc", *includes, "--include_imports", "--descriptor_set_out=all.pb", *files]) == 0
    pool = DescriptorPool()
    for file in FileDescriptorSet.FromString(Path("all.pb").read_bytes()).file:
        pool.Add(file)
    return lambda name: GetMessageClass(pool.FindMessageTypeByName(name))


def with_guid(message):
    """The gateway knows a schema's GUID as its id, padded with zeros."""
    return b"\x01" + bytes(12) + message[1:]


class _Request(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self)
        if answer := self.server.rule(self):
            self.send_response(answer[0])
            self.send_header("Content-Length", str(len(answer[1])))
            self.end_headers()
            self.wfile.write(answer[1])

    def forward(self):
        start, is_guid, rest = self.path.partition("/guids/")
        path = f"{start}/ids/{uuid.UUID(rest[:36]).int}{rest[36:]}" if is_guid else self.path
        with closing(HTTPConnection(self.server.upstream, timeout=120)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read()

    def log_message(self, *_):
        pass


forward = _Request.forward


@contextmanager
def gateway(upstream, certificates=None):
    """Its `rule` takes a request, and returns the status and the body to answer with, or None to hang up.

    With a folder of certificates, it speaks TLS and requires a client's certificate.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Request) as server:
        server.upstream, server.rule, server.requests = urlsplit(upstream).netloc, forward, []
        server.url = f"http{'s' * bool(certificates)}://127.0.0.1:{server.server_port}{urlsplit(upstream).path}"
        if certificates:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificates / "ca.pem")
            context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
            context.verify_mode = ssl.CERT_REQUIRED
            server.socket = context.wrap_socket(server.socket, server_side=True)
        thread = threading.Thread(target=server.serve_forever, args=(0.05,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
