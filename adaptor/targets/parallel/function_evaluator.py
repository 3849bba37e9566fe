"""A Python function as the evaluator in worker processes."""

from __future__ import annotations

import json
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from adaptor.errors import InputError
from adaptor.targets.parallel.job import Evaluator, Job, Measurement

if TYPE_CHECKING:
    from adaptor.targets.function.target import Measure

JOB_SECONDS = 0.2
"""A job makes no further call after this long, so that its events are stored soon."""
_PLAIN = {str, int, float, bool, type(None)}


class FunctionEvaluator(Evaluator):
    job_sizes = (1, 10_000)
    _measure: Measure

    def __init__(self, measure: Measure) -> None:
        self._pickles = _pickles(measure)
        self._path = list(sys.path)

    def prepare(self) -> None:
        sys.path += [folder for folder in self._path if folder not in sys.path]
        problems = []
        for pickled in self._pickles:
            try:
                self._measure = pickle.loads(pickled)  # noqa: S301 - from the run that this worker serves
                return
            except Exception as error:
                problems.append(f"{type(error).__name__}: {error}")
        raise InputError(f"A worker process cannot load the function: {problems[0]}.")

    def measure(self, job: Job) -> Iterator[Measurement]:
        left, deadline = list(job.until_decision), time.monotonic() + JOB_SECONDS
        for number in range(job.max_events):
            arm = job.arm(number)
            yield arm.tag, _encode(self._measure(dict(arm.configuration)))
            left[job.is_candidate(arm.tag)] -= 1
            if min(left) <= 0 or time.monotonic() > deadline:
                return


def _encode(event: object) -> bytes:
    """Encodes a flat event with `json`, since importing pydantic would take a third of a worker's start."""
    if type(event) is dict and {*map(type, event), *map(type, event.values())} <= _PLAIN:
        with suppress(ValueError):
            return json.dumps(event, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")
    from adaptor.targets.function.target import encode

    return encode(event)


def _pickles(measure: Measure) -> list[bytes]:
    """The function pickled by reference, and then with its module's code, for a worker that cannot import it."""
    import cloudpickle

    try:
        pickles = [cloudpickle.dumps(measure)]
    except Exception as error:
        raise InputError(
            f"With [parallel], the function is copied to other processes, and this one cannot be: {error}. "
            "Open connections, files and locks inside the function, or remove [parallel]."
        ) from None
    while hasattr(measure, "func"):
        measure = measure.func
    name = getattr(measure, "__module__", "")
    if name in sys.modules and name not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(sys.modules[name])
        with suppress(Exception):
            pickles.append(cloudpickle.dumps(measure))
        cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return list(dict.fromkeys(pickles))
