"""Starting a run: it opens a round if one is due, and starts the target where the last run ended."""

from __future__ import annotations

import logging
import time

from adaptor.core.formatting import AGAIN_FLAG
from adaptor.errors import InputError
from adaptor.loop.machine import Loop
from adaptor.loop.plan.rounds import changes_source, needs_round
from adaptor.queries.prior_knowledge import gather_knowledge
from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.targets.base import Target

logger = logging.getLogger("adaptor")


def start_run(study: Study, loop: Loop, target: Target, store: Store, again: bool) -> None:
    """The caller stores the loop's new entries."""
    recorded_spaces, cursor = target.source.recorded_spaces, store.cursor(study.name)
    if needs_round(loop.state, study, again or changes_source(loop.state, recorded_spaces)):
        loop.open_round(study, *gather_knowledge(study, store), recorded_spaces, time.time())
        cursor = {} if recorded_spaces else cursor
        for caution in study.cautions:
            logger.warning("%s", caution)
    if study.reads_seconds:
        target.time_events()
    target.start(loop.state.identity, loop.position, cursor)
    if not again and (found := target.actuator.other_owner()):
        raise InputError(
            f"{found}, from a study '{study.name}' in another store. Run it with that store (the default one is "
            f"in the working folder), or stop that run and take over with {AGAIN_FLAG}."
        )
    limits = study.limits.model_copy(update={"silence": study.limits.silence or target.source.no_data_timeout})
    # A search that is under way keeps the default that it began with.
    candidates = study.max_candidates(by_default=loop.state.study.allocates_events)
    loop.start(limits, study.watch, time.time(), target.source.concurrency, study.search.deadline, candidates)
