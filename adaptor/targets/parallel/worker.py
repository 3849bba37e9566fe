"""A worker process: it is sent its work, and then one job after another."""

from __future__ import annotations

import faulthandler
import os
import pickle
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

from adaptor.errors import AdaptorError
from adaptor.targets.parallel.job import Crash, Evaluator, Job, JobReport


def serve(channel: int) -> None:
    """Answers a job with each of its measurements, and then with a report that has none."""
    faulthandler.enable()
    os.set_inheritable(channel, False)
    with Connection(channel) as owner, suppress(EOFError, ConnectionError):
        packed, job = owner.recv_bytes(), owner.recv()
        try:
            work: Evaluator = pickle.loads(packed)  # noqa: S301 - from the process that started this one
            work.prepare()
        except AdaptorError as error:
            owner.send(JobReport(unfit=str(error)))
            owner.recv()
            return
        while True:
            report = JobReport(crash=_do(work, job, owner))
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError, AttributeError):
                    stream.flush()
            owner.send(report)
            job = owner.recv()


def _do(work: Evaluator, job: Job, owner: Connection) -> Crash | None:
    try:
        for outcome in work.measure(job) if job.most else ():
            if isinstance(outcome, Crash):
                return outcome
            owner.send(outcome)
    except (Exception, SystemExit) as error:
        return Crash(f"{type(error).__name__}: {error}", traceback.format_exc())
    return None
