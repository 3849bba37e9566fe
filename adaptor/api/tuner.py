"""Ask and tell: the caller measures, and the same loop, journal and confirmation as in `adaptor.run` decide."""

from __future__ import annotations

import logging
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, Self

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm
from adaptor.core.events import SECONDS_FIELD, Events, MeasurementFailure
from adaptor.errors import AdaptorError, ClaimHeldError, InputError
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.loop.machine import Loop
from adaptor.operations.hooks import open_hooks
from adaptor.queries.result import Result, result_of
from adaptor.runtime.stepped_runner import SteppedRunner
from adaptor.runtime.whole_system import without_split
from adaptor.stores import open_store
from adaptor.study import Study
from adaptor.targets.base import Target
from adaptor.targets.clock import with_seconds
from adaptor.targets.function.return_check import example_event
from adaptor.targets.function.target import TRACEBACK_CHARACTERS, encode
from adaptor.targets.function.told import ToldSource
from adaptor.targets.on_request import arms_on_request

logger = logging.getLogger("adaptor")


@dataclass(frozen=True, slots=True)
class TrialRequest:
    """A configuration to measure. One trial of the study may take several requests."""

    configuration: Configuration
    samples: int
    """How many events to measure, including any warm-up."""
    number: int | None
    """The trial's number in the result, or None for the baseline outside a trial, and for a holdback."""
    arm: Literal["baseline", "control", "candidate"]
    id: str
    """Stands for this request in `tell` and `fail`, also in a later process."""


class Tuner:
    """Runs a study, or resumes it, with events that the caller measures.

    Call `ask`, measure, and call `tell` or `fail`, until `ask` returns None. Each call stores its outcome before it
    returns. The Tuner holds the study's claim until the run ends or `close` is called. Use it from one thread.

    `again` starts a new search from the baseline in force, with the earlier trials as knowledge.
    """

    def __init__(self, study: Study, *, again: bool = False) -> None:
        self._study = study = _for_ask_and_tell(study)
        self._source, self._is_open, self._was_cut_short = ToldSource(), True, False
        self._has_warned = False
        self._asked: tuple[str, float] | None = None
        """The id of the request that awaits its answer, and when `ask` first returned it."""
        with ExitStack() as stack:
            store = stack.enter_context(closing(open_store(study)))
            try:
                stack.enter_context(store.claim(study.name))
            except ClaimHeldError as error:
                raise ClaimHeldError(f"{error} If that is an earlier Tuner, call its close().") from None
            hooks, target = stack.enter_context(open_hooks(study)), Target.of(self._source)
            self._runner = SteppedRunner(study, target, store, self._warn_of_waiting, hooks, calls_function=False)
            self._runner.prepare(again)
            self._resources = stack.pop_all()
        self._loop = self._runner.loop
        if self._loop.state.current_search.verdict and not study.watch:
            logger.warning("The study '%s' already has its verdict. For a new search, use again=True.", study.name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ask(self) -> TrialRequest | None:
        """Returns what to measure next, or None once there is a verdict, or a limit or a failure has ended the run.

        Until `tell` or `fail`, it returns the same request again. It waits while the study waits for an operator.
        """
        self._require_usable()
        # The clock of `min_seconds` starts only once the runner has sent the directive.
        self._step_until(lambda: self._request() is not None and self._source.directive == self._loop.directive)
        request = self._request()
        if request and not (self._asked and self._asked[0] == request.id):
            self._asked = request.id, time.perf_counter()
        return request

    def tell(self, trial: TrialRequest | str, events: Iterable[Mapping[str, Any]]) -> None:
        """Stores the events that were measured for a request, or for the request with this `id`.

        `events` has a dictionary for each event, in the order of measurement, or is a pandas DataFrame. If there are
        fewer than `trial.samples`, the next request asks for the rest. Further events are stored too, and count
        until their trial ends. Raises InputError, and stores nothing, if the request is not the current one.

        For `seconds` in a formula, the events share the time from `ask` to `tell`, unless they have `adaptor_seconds`.
        """
        tag, bodies = self._tag_of(trial), _encoded(events, example_event(self._study, "1.5"))
        told = Events(bodies, [tag] * len(bodies))
        self._deliver(self._timed(told, getattr(trial, "id", trial)) if self._study.reads_seconds else told)

    def fail(self, trial: TrialRequest | str, error: BaseException | str) -> None:
        """Reports that the request could not be measured. It has the effect of an exception in `adaptor.run`."""
        reason, stderr = str(error), None
        if isinstance(error, BaseException):
            reason = f"{type(error).__name__}: {error}"
            stderr = _storable("".join(traceback.format_exception(error))[-TRACEBACK_CHARACTERS:])
        self._deliver(MeasurementFailure(self._tag_of(trial), _storable(reason) or "no reason was given", stderr))

    @property
    def result(self) -> Result:
        """The result so far. It can be read at any time, also after `close`."""
        return result_of(self._loop.state, self._loop.since_last_entry)

    def close(self) -> None:
        """Ends the run and releases the study. A new Tuner resumes it."""
        if self._is_open:
            self._is_open, self._was_cut_short = False, self._loop.running
            with self._resources:
                self._runner.stop("its Tuner was closed")

    def _timed(self, events: Events, request: object) -> Events:
        if self._asked and self._asked[0] == request:
            return with_seconds(events, [(time.perf_counter() - self._asked[1]) / len(events)] * len(events))
        if not all(SECONDS_FIELD in record for record in events.decoded.records):
            raise InputError(
                "The study reads seconds, and this Tuner cannot time a request that another one gave out. "
                f"Give each event its own duration as '{SECONDS_FIELD}'. Nothing was stored."
            )
        return events

    def _deliver(self, delivery: Events | MeasurementFailure) -> None:
        self._source.pending, self._asked = delivery, None
        self._step_until(lambda: self._source.pending is None)

    def _step_until(self, is_done: Callable[[], bool]) -> None:
        if not self._is_open:
            return
        try:
            self._runner.step_until(is_done)
        except BaseException:
            # The loop may be ahead of the store, so nothing more is stored. A new Tuner resumes as after a kill.
            self._is_open, self._was_cut_short = False, True
            self._resources.close()
            raise
        if not self._loop.running:
            self.close()
            if failure := self.result.failure:
                logger.error("%s", failure)

    def _request(self) -> TrialRequest | None:
        loop = self._loop
        if not loop.running or loop.wants_plan or loop.state.held or not loop.demand.total:
            return None
        arm, samples = _next_measurement(loop)
        meaning = loop.state.sources[arm.tag]
        identifier = f"{loop.state.identity}.{arm.tag}.{loop.position}"
        return TrialRequest(dict(arm.configuration), samples, meaning.trial, meaning.arm, identifier)

    def _tag_of(self, trial: TrialRequest | str) -> str:
        self._require_usable()
        if not isinstance(trial, TrialRequest | str):
            raise InputError(f"The first argument must be what ask() returned, or its id, not {trial!r:.60}.")
        request = self._request()
        if request is None or request.id != (trial if isinstance(trial, str) else trial.id):
            raise InputError(
                "This request is stale, so nothing was stored: it was told already, its trial was ended or paused, "
                "or it belongs to another study. Call ask() for the current one."
            )
        return _next_measurement(self._loop)[0].tag

    def _require_usable(self) -> None:
        if self._was_cut_short:
            raise AdaptorError("This Tuner is closed. Open a new one with the same study to resume.")

    def _warn_of_waiting(self, loop: Loop) -> None:
        waits = not (loop.wants_plan or loop.demand.total)
        if waits and not self._has_warned:
            command = "adaptor resume" if loop.state.paused else "adaptor approve or adaptor reject"
            logger.warning("The study '%s' waits for an operator: %s.", self._study.name, command)
        self._has_warned = waits


def _for_ask_and_tell(study: Study) -> Study:
    if not isinstance(study, Study):
        raise InputError("Tuner needs a Study: use adaptor.load(path) or adaptor.Study.model_validate({...}).")
    if study.apply:
        raise InputError(
            "apply: a Tuner applies nothing; its caller puts trial.configuration in force. "
            "Remove the table, or use adaptor.run(study, system=...)."
        )
    if "steps" in study.rollout.model_fields_set:
        return study
    return without_split(
        study, "a Tuner asks for one configuration at a time by default. Set rollout.steps too, such as [0.5]."
    )


def _next_measurement(loop: Loop) -> tuple[Arm, int]:
    """The arm to measure next, and how many events it can have before the loop may decide something."""
    study, directive, demand = loop.state.study, loop.directive, loop.demand
    if (split := directive.split) is None:
        return directive.baseline, min(demand.total, study.baseline_samples)
    if split.further or 0 < split.share < 1:
        # Each event's arm is drawn as for a function, so a request covers the events until another arm is drawn.
        arm, run = next(groupby(arms_on_request(directive, demand, study.seed, loop.position)))
        return arm, len(list(run))
    arm, index = (split.candidate, CANDIDATE) if split.share else (split.control, CONTROL)
    samples = min(demand.total, (demand.control, demand.candidate)[index])
    if study.guardrails or study.sampling.is_adaptive or loop.state.run.harm:
        return arm, samples
    # No check can stop the step early for the system's sake, so one request covers all of it.
    return arm, min(demand.total, max(samples, demand.missing[index]))


def _encoded(events: Any, one: str) -> list[bytes]:
    example = f"as in [{one}]"
    if hasattr(events, "columns") and hasattr(events, "to_dict"):
        events = events.to_dict("records")
    if isinstance(events, Mapping | str | bytes) or not isinstance(events, Iterable):
        raise InputError(f"tell needs a list with a dictionary for each event, {example}, not {events!r:.60}.")
    bodies = []
    for event in events:
        if not isinstance(event, Mapping):
            raise InputError(f"Each event must be a dictionary, {example}, not {event!r:.60}. Nothing was stored.")
        bodies.append(encode(event))
    if not bodies:
        raise InputError("tell needs at least one event. If nothing could be measured, call fail(trial, reason).")
    return bodies


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
