"""A TCP proxy on loopback that makes a server seem far away."""

import socket
import threading
import time
from contextlib import suppress
from queue import SimpleQueue

HOST = "127.0.0.1"


class Relay:
    """Delays each direction by half of `round_trip` seconds. While `flowing` is clear, it holds all traffic back."""

    def __init__(self, port, server_port, round_trip=0.0):
        self.address, self.round_trip = f"{HOST}:{port}", round_trip
        self.flowing, self.received = threading.Event(), threading.Event()
        self.flowing.set()
        self._server_port, self._sockets = server_port, [socket.create_server((HOST, port))]
        _in_background(self._accept)

    def close(self):
        self.flowing.set()
        for each in self._sockets:
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                self._sockets.append(client := self._sockets[0].accept()[0])
                self._sockets.append(server := socket.create_connection((HOST, self._server_port)))
                for source, sink in ((client, server), (server, client)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    under_way = SimpleQueue()
                    _in_background(self._receive, source, under_way)
                    _in_background(self._deliver, sink, under_way)

    def _receive(self, source, under_way):
        with suppress(OSError):
            while data := source.recv(2**16):
                self.received.set()
                under_way.put((time.monotonic() + self.round_trip / 2, data))
        under_way.put(None)

    def _deliver(self, sink, under_way):
        with suppress(OSError):
            for due, data in iter(under_way.get, None):
                time.sleep(max(due - time.monotonic(), 0))
                self.flowing.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


def _in_background(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()
