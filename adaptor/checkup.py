"""`adaptor check`: all that can be found wrong with a study without changing anything."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

from adaptor.loop.rounds import needs_round
from adaptor.loop.schedule import confirmation_steps, expected_events, search_steps
from adaptor.search import strategy_for
from adaptor.sources import gather_knowledge, read_journal, target_of
from adaptor.stores import open_store
from adaptor.study import Study
from adaptor.words import counted


@dataclass(frozen=True, slots=True)
class Checkup:
    study: str
    trials: int
    events: int
    """For one situation, if no trial is aborted."""
    findings: list[str]


def check_study(study: Study) -> Checkup:
    findings = [f"The study '{study.name}' is valid."]
    held = None
    if study.target is None:
        findings.append("It has no [target], so it runs from Python: adaptor.run(study, system=...).")
    else:
        with closing(target_of(study)) as target:
            findings += target.check()
            held = target.offers[0].configurations if target.offers else None
    trials = strategy_for(study, held).budget
    with closing(open_store(study, create=False)) as store:
        knowledge = read_journal(store, study.name)
        if not knowledge.entries:
            state = "has not run there yet"
        elif store.is_claimed(study.name):
            needs_round(knowledge, study, again=False)
            state = "is running now"
        elif needs_round(knowledge, study, again=False):
            state = "will start a new search"
        else:
            state = "has its verdict" if knowledge.tuning.verdict else "will resume"
        findings.append(f"The store answers, and the study {state}.")
        cells, notes = gather_knowledge(study, store)
    if cells:
        findings += [f"Its knowledge holds {counted(len(cells), 'measured configuration')}.", *notes]
    events = trials * expected_events(search_steps(study, measure_baseline=False))
    events += expected_events(confirmation_steps(study, 0)) if study.promotion.enabled else 0
    findings.append(f"{counted(trials, 'trial')} and the confirmation take about {counted(events, 'event')}.")
    return Checkup(study.name, trials, events, findings)
