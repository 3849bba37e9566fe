"""The view of a running study: a line for each trial that ends, and on a terminal, a panel that moves."""

from __future__ import annotations

import time
from types import TracebackType
from typing import Self

from rich.console import RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from adaptor.cli.show import trial_line
from adaptor.cli.terminal import console, text
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.machine import Loop
from adaptor.loop.progress import open_trial
from adaptor.loop.searching import seconds_left
from adaptor.loop.tags import CANDIDATE, CONTROL
from adaptor.loop.tuning import Trial
from adaptor.result import trial_result
from adaptor.standing import standing_of, warning_of
from adaptor.words import counted, describe, duration

REFRESH_SECONDS = 0.1


class LiveView:
    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._live = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=False)
        self._entries = self._trials = 0
        self._open: list[Trial] = []
        self._reported: set[str] | None = None
        self._held: str | None = None
        self._warning: str | None = None
        """As first printed. Its figures change with every batch."""
        self._drawn = 0.0
        self._loop: Loop | None = None

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, trace: TracebackType | None) -> None:
        self._live.stop()
        if kind in (KeyboardInterrupt, SystemExit) and self._loop:
            self._console.print("Stopped. Run it again to resume.")

    def update(self, loop: Loop) -> None:
        self._loop, knowledge = loop, loop.knowledge
        if knowledge.entries != self._entries:
            self._entries = knowledge.entries
            self._report(knowledge)
        if knowledge.held != self._held:
            self._held = knowledge.held
            self._console.print(text(f"On hold: {self._held}" if self._held else "Going on."))
        if self._live.is_started and (loop.wants_plan or time.monotonic() - self._drawn > REFRESH_SECONDS):
            self._live.update(_panel(loop), refresh=True)
            self._drawn = time.monotonic()

    def _report(self, knowledge: Knowledge) -> None:
        """Prints what has happened since the last call; at the first, only what waits for a person."""
        lines = [f"{trial_line(trial_result(trial))}\n    {_changes(trial)}" for trial in self._unreported(knowledge)]
        for tuning in knowledge.tunings if knowledge.run.watch else ():
            where = f" in {describe(tuning.situation)}" if tuning.situation else ""
            lines += [f"Verdict{where}: {tuning.verdict.reason}"] if tuning.verdict else []
            lines += (
                [f"Alarm{where} at event {tuning.alarm.at.position:,}: {tuning.alarm.reason}."] if tuning.alarm else []
            )
        lines += knowledge.notes if knowledge.run.watch else []
        if self._reported is None:
            self._reported = set(lines)
        standing = standing_of(knowledge)
        if not standing.forecast:
            self._warning = None
        elif standing.exploitation is None:
            advice = "Accept it with: adaptor queue STUDY --accept"
            self._warning = self._warning or f"Warning: {warning_of(standing.forecast)} {advice}"
            lines.append(self._warning)
        else:
            level = f"{standing.exploitation:g}"
            lines.append(f"The promising jobs will not all fit. A plan is in force, at exploitation {level}.")
        lines += ["Paused by an operator. Go on with: adaptor resume STUDY"] if standing.paused else []
        lines += [
            f"Trial {each.trial} won: {describe(each.configuration)}. {each.verdict.reason}\n"
            "It waits for: adaptor approve STUDY, or adaptor reject STUDY"
            for each in standing.awaiting
        ]
        for line in lines:
            if line not in self._reported:
                self._console.print(text(line), soft_wrap=True)
        self._reported = set(lines)

    def _unreported(self, knowledge: Knowledge) -> list[Trial]:
        trials, self._trials = [*self._open, *knowledge.trials[self._trials :]], len(knowledge.trials)
        self._open = [trial for trial in trials if not trial.ended]
        return [trial for trial in trials if trial.ended]


def _changes(trial: Trial) -> str:
    tried, baseline = trial.started.configuration, trial.started.baseline
    return describe({name: value for name, value in tried.items() if value != baseline[name]}) or "the baseline"


def _panel(loop: Loop) -> RenderableType:
    knowledge, tally = loop.knowledge, loop.tally
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold")
    grid.add_row()
    if knowledge.situation:
        grid.add_row("situation", text(describe(knowledge.situation)))
    if knowledge.held:
        grid.add_row("phase", text(f"on hold: {knowledge.held}"))
    elif knowledge.paused:
        grid.add_row("phase", "paused by an operator")
    elif knowledge.tuning.awaiting:
        grid.add_row("phase", "waiting for approval")
    elif tally is None:
        waits = "watching the baseline" if knowledge.tuning.watching else "waiting for an event"
        grid.add_row("phase", "planning the next trial" if loop.wants_plan else waits)
    elif (knowledge.run.workers > 1 or knowledge.study.search.only_a_deadline) and not tally.confirmation:
        tuning, budget = knowledge.tuning, knowledge.round.budget
        if knowledge.study.search.only_a_deadline:
            left = duration(seconds_left(knowledge, time.time()))
            grid.add_row("phase", f"search, {counted(len(tuning.ended), 'trial')} ended, {left} to the deadline")
        else:
            grid.add_row("phase", f"search, {len(tuning.ended):,} of {budget:,} trials ended")
            grid.add_row("progress", ProgressBar(budget, min(len(tuning.ended), budget), width=40))
        grid.add_row("", f"{len(loop.tallies)} running, {len(tuning.queue)} in the queue")
    else:
        started = tally.started
        place = (
            ""
            if started.phase == "confirmation"
            else f", trial {len(knowledge.tuning.trials)} of {knowledge.round.budget}"
        )
        grid.add_row("phase", f"{started.phase}{place}")
        grid.add_row("stage", text(", ".join(started.stage) or "-"))
        grid.add_row("share", f"{started.steps[tally.step].share:.0%} (step {tally.step + 1} of {len(started.steps)})")
        grid.add_row("progress", ProgressBar(1, open_trial(tally).done, width=40))
        grid.add_row(
            "",
            f"candidate {tally.count(CANDIDATE):,} of {started.samples:,}, control {tally.count(CONTROL):,}",
        )
        for guardrail, guard in zip(knowledge.study.guardrails, tally.guards, strict=True):
            reading = guard.reading()
            candidate, baseline = (
                guardrail.show(arm.mean) if arm.count else "-" for arm in (reading.candidate, reading.baseline)
            )
            line = f"{guardrail.label} {candidate} (limit {guardrail.show(guardrail.limit)}, baseline {baseline})"
            grid.add_row("guardrail", text(line, "yellow" if reading.candidate.mean > guardrail.limit else ""))
    grid.add_row("events", f"{loop.position - loop.rejected:,} accepted, {loop.rejected:,} rejected")
    return grid
