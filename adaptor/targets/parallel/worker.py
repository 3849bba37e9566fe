"""A worker process: it receives its evaluator, and then one job after another."""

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
    """For each job, sends every measurement as it is made, and then a JobReport without measurements."""
    faulthandler.enable()
    os.set_inheritable(channel, False)
    with Connection(channel) as owner, suppress(EOFError, ConnectionError):
        pickled, job = owner.recv_bytes(), owner.recv()
        try:
            evaluator: Evaluator = pickle.loads(pickled)  # noqa: S301 - from the process that started this one
            evaluator.prepare()
        except AdaptorError as error:
            owner.send(JobReport(setup_error=str(error)))
            owner.recv()
            return
        while True:
            report = JobReport(crash=_run_job(evaluator, job, owner))
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError, AttributeError):
                    stream.flush()
            owner.send(report)
            job = owner.recv()


def _run_job(evaluator: Evaluator, job: Job, owner: Connection) -> Crash | None:
    try:
        for outcome in evaluator.measure(job) if job.max_events else ():
            if isinstance(outcome, Crash):
                return outcome
            owner.send(outcome)
    except (Exception, SystemExit) as error:
        return Crash(f"{type(error).__name__}: {error}", traceback.format_exc())
    return None
