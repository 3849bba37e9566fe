"""What a run logs only once: a function's tracebacks, and guardrails that seem to guard nothing."""

from __future__ import annotations

import logging

from adaptor.core.events import Events, MeasurementFailure
from adaptor.core.formatting import describe
from adaptor.loop.machine import Loop
from adaptor.loop.monitor.idle_guardrails import IdleGuardrails
from adaptor.study import Study

logger = logging.getLogger("adaptor")


class RunWarnings:
    def __init__(self, study: Study, loop: Loop, calls_function: bool) -> None:
        self._loop, self._calls_function = loop, calls_function
        self._tracebacks: set[str] = set()
        self._warned: set[str] = set()
        ends = (ended for search in loop.state.searches for _, ended in search.ended)
        readings = (each for ended in ends for each in ended.readings if each.candidate.mean or each.control.mean)
        rates = {each.label for each in study.guardrails if each.statistic == "rate"}
        self._idle_guardrails = IdleGuardrails(study, fired=rates & {each.label for each in readings})

    def add(self, events: Events) -> None:
        self._idle_guardrails.add(events)

    def log_traceback(self, failure: MeasurementFailure) -> None:
        """Logs each distinct traceback once, since a sweep may raise the same error thousands of times."""
        if self._calls_function and failure.stderr:
            frames = failure.stderr.strip().rpartition("\n")[0]
            if frames not in self._tracebacks:
                self._tracebacks.add(frames)
                source = self._loop.state.sources.get(failure.tag)
                under = f" under {describe(source.configuration)}" if source else ""
                logger.error("The function failed%s:\n%s", under, failure.stderr.rstrip())

    def warn_of_idle_guardrails(self) -> None:
        """A certain mistake, such as a misspelt metric, is reported between trials; a suspicion, after the search."""
        loop, search = self._loop, self._loop.state.current_search
        for label, warning in self._idle_guardrails.warnings(certain=not (search.verdict or search.awaiting)).items():
            if label not in self._warned and loop.position > loop.state.run.at.position + 1:
                self._warned.add(label)
                loop.note_once(warning)
                logger.warning("%s", warning)
