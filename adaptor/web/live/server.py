"""The dashboard, on a socket."""

from __future__ import annotations

import socket
from contextlib import closing
from threading import Thread

import uvicorn

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.web.live.access import Access
from adaptor.web.live.app import app_of, warm_up
from adaptor.web.live.study_feeds import StudyFeeds


class Dashboard:
    """It listens from the start, so its address can be given out before it serves."""

    def __init__(self, study: Study, access: Access, port: int) -> None:
        six = ":" in access.host
        try:
            self._socket = socket.create_server((access.host, port), family=socket.AF_INET6 if six else socket.AF_INET)
        except (OSError, UnicodeError, TypeError) as error:
            raise InputError(
                f"Cannot listen on {access.host}, port {port}: {error}. Check --host and --port."
            ) from None
        self.url = f"http://{f'[{access.host}]' if six else access.host}:{self._socket.getsockname()[1]}/"
        self._library = StudyFeeds(study)
        config = uvicorn.Config(
            app_of(self._library, access),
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
        """Until `stop`, or in the main thread, a signal."""
        Thread(target=warm_up, daemon=True).start()
        with self._socket, closing(self._library):
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True
