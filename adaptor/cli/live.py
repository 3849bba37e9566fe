"""The view of a running study: a line for each trial that ends, and on a terminal, a panel that moves."""

from __future__ import annotations

import sys
import time
from types import TracebackType
from typing import Self

from rich.console import RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from adaptor.cli.show import trial_line
from adaptor.cli.terminal import console, text
from adaptor.core.formatting import counted, describe, duration
from adaptor.loop.analyze.progress import open_trial
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.search_state import Trial
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.loop.machine import Loop
from adaptor.loop.plan.deadline import seconds_left
from adaptor.queries.guardrail_text import reading_text
from adaptor.queries.model_text import ranking_text
from adaptor.queries.result import trial_result
from adaptor.queries.status import (
    activity_of,
    forecast_warning,
    holdback_of,
    holdback_text,
    search_events_of,
    status_of,
)
from adaptor.queries.trial_text import changes_of, takes_turns

REFRESH_SECONDS = 0.1
TRIALS_PER_LINE = 20
"""Where adaptor sizes the trials, a search's first ones have a line each. Later ones that complete share a line."""
_ACTIVITY_WORDS = {
    "held": "on hold",
    "paused": "paused by an operator",
    "approval": "waiting for approval",
    "watching": "watching the baseline",
}


class LiveView:
    def __init__(self, shares_stdout: bool = False) -> None:
        """`shares_stdout` says that other code may print meanwhile. Its lines then appear above the panel."""
        self._console = console(stderr=True)
        redirects = shares_stdout and sys.stdout is not None and sys.stdout.isatty()
        self._live = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=redirects)
        self._entries = self._trials = 0
        self._open: list[Trial] = []
        self._reported: set[str] | None = None
        self._ranked: set[int] = set()
        """The places of the searches whose ranking has been printed."""
        self._hold_reason: str | None = None
        self._warning: str | None = None
        """The forecast's warning as first printed, since its figures change with every batch."""
        self._drawn = 0.0
        self._loop: Loop | None = None

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, trace: TracebackType | None) -> None:
        if kind in (KeyboardInterrupt, SystemExit) and self._loop:
            self._print("Stopped. Run it again to resume.")
        self._stop()

    def update(self, loop: Loop) -> None:
        self._loop, state = loop, loop.state
        if state.entries != self._entries:
            self._entries = state.entries
            self._report(state)
        if state.held != self._hold_reason:
            self._hold_reason = state.held
            self._print(f"On hold: {self._hold_reason}" if self._hold_reason else "Going on.")
        self._draw(loop)

    def _start(self) -> None:
        if self._console.is_terminal:
            self._live.start()

    def _stop(self) -> None:
        self._live.stop()

    def _print(self, message: str) -> None:
        self._console.print(text(message), soft_wrap=True)

    def _draw(self, loop: Loop) -> None:
        if self._live.is_started and (loop.wants_plan or time.monotonic() - self._drawn > REFRESH_SECONDS):
            self._live.update(panel(loop), refresh=True)
            self._drawn = time.monotonic()

    def _report(self, state: StudyState) -> None:
        """Prints what has happened since the last call. The first call prints only what waits for an operator."""
        study, lines = state.study, []
        for trial in self._unreported(state):
            if _is_one_of_many(state, trial):
                if trial.started.trial % TRIALS_PER_LINE == 0:
                    lines.append(f"Trial {trial.started.trial} completed, with {search_events_of(state)}.")
                continue
            changes = describe(changes_of(study, trial.started)) or "the baseline"
            lines.append(f"{trial_line(trial_result(state, trial), study.objective)}\n    {changes}")
        lines += self._new_rankings(state)
        for search in state.searches if state.run.watch else ():
            where = f" in {describe(search.situation)}" if search.situation else ""
            lines += [f"Verdict{where}: {search.verdict.reason}"] if search.verdict else []
            lines += (
                [f"Alarm{where} at event {search.alarm.at.position:,}: {search.alarm.reason}."] if search.alarm else []
            )
        lines += state.notes if state.run.watch else []
        if self._reported is None:
            self._reported = set(lines)
        status = status_of(state)
        if not status.forecast:
            self._warning = None
        elif status.exploitation is None:
            advice = "Accept it with: adaptor queue STUDY --accept"
            self._warning = self._warning or f"Warning: {forecast_warning(status.forecast)} {advice}"
            lines.append(self._warning)
        else:
            level = f"{status.exploitation:g}"
            lines.append(f"The promising jobs will not all fit. A plan is in force, at exploitation {level}.")
        lines += [f"While the promotion is watched, {holdback_text(status.holdback)}."] if status.holdback else []
        lines += ["Paused by an operator. Go on with: adaptor resume STUDY"] if status.paused else []
        lines += [
            f"Trial {each.trial} won: {describe(study.conditions.without_inactive(each.configuration))}. "
            f"{each.verdict.reason}\nIt waits for: adaptor approve STUDY, or adaptor reject STUDY"
            for each in status.awaiting
        ]
        for line in lines:
            if line not in self._reported:
                self._print(line)
        self._reported = set(lines)

    def _new_rankings(self, state: StudyState) -> list[str]:
        """Each search's first ranking. One that comes only with the search's end is left to the result."""
        lines = []
        for place, search in enumerate(state.searches):
            model = search.model
            if place not in self._ranked and model and model.has_effect_sizes and model.attribution is None:
                self._ranked.add(place)
                lines.append(ranking_text(model, state.study.objective))
        return lines

    def _unreported(self, state: StudyState) -> list[Trial]:
        trials, self._trials = [*self._open, *state.trials[self._trials :]], len(state.trials)
        self._open = [trial for trial in trials if not trial.ended]
        return [trial for trial in trials if trial.ended]


def _is_one_of_many(state: StudyState, trial: Trial) -> bool:
    started, search = trial.started, state.current_search
    is_routine = trial.ended and trial.ended.status == "completed" and started.phase != "confirmation"
    is_late = len(search.trials) > TRIALS_PER_LINE and started.trial >= search.trials[TRIALS_PER_LINE].started.trial
    return bool(state.study.allocates_events and is_routine and is_late and not started.by_hand)


def panel(loop: Loop) -> RenderableType:
    state, statistics = loop.state, loop.current_trial
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold")
    grid.add_row()
    if state.situation:
        grid.add_row("situation", text(describe(state.situation)))
    activity, events = activity_of(state), search_events_of(state, loop.position)
    if activity in ("held", "paused", "approval") or statistics is None:
        words = "planning the next trial" if loop.wants_plan else _ACTIVITY_WORDS.get(activity, "waiting for an event")
        grid.add_row("phase", text(words + (f": {state.held}" if activity == "held" else "")))
        if holdback := holdback_of(state):
            grid.add_row("holdback", holdback_text(holdback))
    elif (state.run.workers > 1 or state.study.search.is_deadline_only) and not statistics.confirmation:
        search, budget = state.current_search, state.round.budget
        if state.study.search.is_deadline_only:
            left = duration(seconds_left(state, time.time()))
            grid.add_row("phase", f"search, {counted(len(search.ended), 'trial')} ended, {left} to the deadline")
        elif events:
            grid.add_row("phase", f"search, {counted(len(search.ended), 'trial')} ended, {events}")
            grid.add_row("progress", ProgressBar(events.amount, min(events.used, events.amount), width=40))
        else:
            grid.add_row("phase", f"search, {len(search.ended):,} of {budget:,} trials ended")
            grid.add_row("progress", ProgressBar(budget, min(len(search.ended), budget), width=40))
        grid.add_row("", f"{len(loop.trial_statistics)} running, {len(search.queue)} in the queue")
    elif statistics.started.member:
        _add_group(grid, loop)
    else:
        started = statistics.started
        place = f", trial {len(state.current_search.trials)}" + (
            f", {events}" if events else f" of {state.round.budget}"
        )
        grid.add_row("phase", activity + ("" if activity == "confirmation" else place))
        grid.add_row("varying", text(", ".join(started.stage) or "-"))
        share = started.steps[statistics.step].share
        turn = f", the {'candidate' if share else 'baseline'}'s turn" if takes_turns(started) else ""
        grid.add_row("share", f"{share:.0%} (step {statistics.step + 1} of {len(started.steps)}){turn}")
        grid.add_row("progress", ProgressBar(1, open_trial(statistics).done, width=40))
        grid.add_row(
            "",
            f"candidate {statistics.count(CANDIDATE):,} of {started.samples:,}, control {statistics.count(CONTROL):,}",
        )
        _add_guardrails(grid, statistics, "guardrail")
    grid.add_row("events", f"{loop.position - loop.rejected:,} accepted, {loop.rejected:,} rejected")
    return grid


def _add_group(grid: Table, loop: Loop) -> None:
    members = loop.trial_statistics
    first, exposure = members[0], sum(each.started.share_at(each.step) for each in members)
    grid.add_row("phase", f"{activity_of(loop.state)}, {counted(len(members), 'trial')} against one control")
    if events := search_events_of(loop.state, loop.position):
        grid.add_row("", f"{counted(len(loop.state.current_search.ended), 'trial')} ended, {events}")
    grid.add_row("share", f"{exposure:.0%} in all (step {first.step + 1} of {len(first.started.steps)})")
    grid.add_row("progress", ProgressBar(1, min(open_trial(each).done for each in members), width=40))
    for each in members:
        started = each.started
        size = f"{each.count(CANDIDATE):,} of {counted(started.samples, 'event')}"
        varying = f", varying {', '.join(started.stage)}" if started.stage else ""
        grid.add_row(f"trial {started.trial}", text(f"{started.share_at(each.step):.0%}, {size}{varying}"))
        _add_guardrails(grid, each, "")
    grid.add_row("control", counted(first.count(CONTROL), "event"))


def _add_guardrails(grid: Table, statistics: TrialStatistics, heading: str) -> None:
    for guardrail, check in zip(statistics.study.guardrails, statistics.guardrail_checks, strict=True):
        reading = reading_text(guardrail, check.reading())
        line = f"{reading.label} {reading.measured} ({reading.bound}; baseline {reading.baseline})"
        grid.add_row(heading, text(line, "yellow" if reading.is_broken else ""))
