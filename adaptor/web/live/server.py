"""The dashboard's HTTP server."""

from __future__ import annotations

import socket
from contextlib import ExitStack, closing
from threading import Thread

import uvicorn

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.web.live.access import Access
from adaptor.web.live.app import app_of, warm_up
from adaptor.web.live.flag_state import FlagState
from adaptor.web.live.study_feeds import StudyFeeds


class Dashboard:
    """The constructor binds the socket, so `url` is known before `serve` is called."""

    def __init__(self, study: Study, access: Access, port: int) -> None:
        ipv6 = ":" in access.host
        try:
            self._socket = socket.create_server((access.host, port), family=socket.AF_INET6 if ipv6 else socket.AF_INET)
        except (OSError, UnicodeError, TypeError) as error:
            raise InputError(
                f"Cannot listen on {access.host}, port {port}: {error}. Check --host and --port."
            ) from None
        # Connections inherit this. Without it, each answer on a kept-alive connection waits for a delayed ACK.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.url = f"http://{f'[{access.host}]' if ipv6 else access.host}:{self._socket.getsockname()[1]}/"
        self._feeds = StudyFeeds(study)
        self.flags = FlagState(study) if study.apply and study.apply.type == "openfeature" else None
        config = uvicorn.Config(
            app_of(self._feeds, access, self.flags),
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=5,
        )
        self._server = uvicorn.Server(config)

    def serve(self) -> None:
        """Blocks until `stop` is called or, in the main thread, until a signal arrives."""
        Thread(target=warm_up, daemon=True).start()
        with self._socket, closing(self._feeds), ExitStack() as stack:
            if self.flags:
                stack.enter_context(closing(self.flags)).start()
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True
