"""The progress display of `adaptor.run`: the command line's view in a terminal, or one output in a notebook."""

from __future__ import annotations

import io
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console

from adaptor.cli.live import LiveView, panel
from adaptor.cli.terminal import text
from adaptor.errors import InputError
from adaptor.loop.machine import Loop
from adaptor.runtime.runner import Watcher
from adaptor.study import Study

NOTEBOOK_REFRESH_SECONDS = 0.5
NOTEBOOK_MESSAGES = 5
NOTEBOOK_WIDTH = 100


@contextmanager
def progress_display(study: Study, wanted: bool | None) -> Iterator[Watcher]:
    """Yields the runner's watcher. If `wanted` is None, it shows progress only where a person is likely to see it."""
    if wanted is not None and not isinstance(wanted, bool):
        raise InputError(f"progress must be True, False or None, not {wanted!r:.60}.")
    in_notebook = _in_notebook()
    if wanted is None:
        is_interactive = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        # Runs in several threads would draw over each other, and a JSON log must hold nothing else.
        in_main_thread = threading.current_thread() is threading.main_thread()
        wanted = is_interactive and in_main_thread and study.operations.log_format != "json"
    if not wanted:
        yield lambda _: None
        return
    with NotebookView() if in_notebook else LiveView(shares_stdout=True) as view:
        yield view.update


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class NotebookView(LiveView):
    """Shows the latest messages and the panel as plain text, which needs no widget and is never read as markup."""

    def __init__(self) -> None:
        super().__init__()
        self._messages: deque[str] = deque(maxlen=NOTEBOOK_MESSAGES)
        self._output: Any = None
        self._shown_at = dict.fromkeys((False, True), -math.inf)
        """When the panel was last shown while the loop measured (False), and while it planned (True)."""

    def _start(self) -> None:
        pass

    def _stop(self) -> None:
        self._show()

    def _print(self, message: str) -> None:
        self._messages.append(message)

    def _draw(self, loop: Loop) -> None:
        # With one timer for both, a quick plan would stay on display throughout the slow measurement after it.
        if time.monotonic() - self._shown_at[loop.wants_plan] > NOTEBOOK_REFRESH_SECONDS:
            self._show(loop)
            self._shown_at[loop.wants_plan] = time.monotonic()

    def _show(self, loop: Loop | None = None) -> None:
        written = io.StringIO()
        console = Console(file=written, width=NOTEBOOK_WIDTH, force_jupyter=False, force_terminal=False, markup=False)
        for message in self._messages:
            console.print(text(message), soft_wrap=True)
        if loop:
            console.print(panel(loop))
        content = {"text/plain": written.getvalue()}
        if self._output:
            self._output.update(content, raw=True)
        elif loop:
            self._output = sys.modules["IPython"].display.display(content, raw=True, display_id=True)
