"""Counts a trace's events for each configuration, and derives a baseline and sample sizes from the counts."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from statistics import median_low

import numpy as np

from adaptor.core.configuration import Value
from adaptor.errors import InputError
from adaptor.stats.estimation.distribution import distribution_of
from adaptor.study.situations import SituationVariable
from adaptor.traces.draft.roles import Roles
from adaptor.traces.export_columns import ARM
from adaptor.traces.fields import decoded, histogram_of
from adaptor.traces.levels import check_kinds, check_spellings, level, levels_of
from adaptor.traces.reader import Trace

MAX_CONFIGURATIONS = 1_000_000
MAX_SAMPLES = 5000

LevelsKey = tuple[Value, ...]


class Coverage:
    def __init__(self, trace: Trace, roles: Roles) -> None:
        self.events: Counter[tuple[LevelsKey, LevelsKey]] = Counter()
        """Usable events by situation and configuration. A configuration whose runs all failed has 0."""
        self.failed = self.incomplete = 0
        self.lowest, self.highest = math.inf, -math.inf
        self._sums: dict[LevelsKey, float] = defaultdict(float)
        self._own_baseline: LevelsKey | None = None
        self._read(trace, roles)
        if not any(self.events.values()):
            raise InputError(
                f"{trace.path.name} has no row with a value for {roles.objective.name} and for every parameter."
            )

    def _read(self, trace: Trace, roles: Roles) -> None:
        metric, parameters = roles.objective.name, [column.name for column in roles.parameters]
        variables = [SituationVariable(edges=tuple(edges)) for edges in roles.situation.values()]
        names = [*parameters, *roles.situation]
        arm = [ARM] if ARM in trace.columns else []
        text_columns = _text_columns(trace, [name for name in names if not roles.situation.get(name)])
        # A replay reads the same columns as text.
        as_text = [name for name in parameters if name in text_columns]
        for line, (value, *cells) in trace.rows([metric, *names, *arm], as_text):
            levels = [
                level(cell)
                for name, cell in zip(names, cells, strict=False)
                if cell is not None and _is_finite(cell) and cell not in text_columns.get(name, ())
            ]
            found = [variable.level(cell) for variable, cell in zip(variables, levels[len(parameters) :], strict=False)]
            situation = tuple(each for each in found if each is not None)
            if len(levels) < len(names) or len(situation) < len(variables):
                self.incomplete += 1
                continue
            if roles.is_histogram:
                histogram = histogram_of(decoded(str(value)))
                value = distribution_of(np.array([histogram])).quantile(0.99) if histogram else None
            if isinstance(value, str):
                raise trace.column(metric).fault(line, value, "which is not a number.")
            configuration = tuple(levels[: len(parameters)])
            number = math.nan if value is None else float(value)
            self.events[situation, configuration] += math.isfinite(number)
            if len(self.events) > MAX_CONFIGURATIONS:
                raise InputError(
                    f"{trace.path.name} has over {MAX_CONFIGURATIONS:,} configurations of {', '.join(names)}. "
                    "One of these is probably no parameter: name the right ones with --parameters A,B."
                )
            if not math.isfinite(number):
                self.failed += 1
                continue
            self._sums[configuration] += number
            self.lowest, self.highest = min(self.lowest, number), max(self.highest, number)
            if arm and self._own_baseline is None and cells[-1] in ("baseline", "control"):
                self._own_baseline = configuration

    @property
    def configurations(self) -> list[LevelsKey]:
        return list(dict.fromkeys(configuration for _, configuration in self.events))

    def baseline(self) -> tuple[LevelsKey, str]:
        """Returns a configuration that has events, and a phrase that says how it was chosen."""
        if self._own_baseline is not None:
            return self._own_baseline, "the exported study's own"
        events: Counter[LevelsKey] = Counter()
        situations: Counter[LevelsKey] = Counter()
        for (_, configuration), count in (+self.events).items():
            events[configuration] += count
            situations[configuration] += 1
        # Every situation is tuned against the baseline, so prefer one that occurs in the most situations.
        widest = max(situations.values())
        candidates = [configuration for configuration in events if situations[configuration] == widest]
        frequent = max(candidates, key=events.__getitem__)
        if events[frequent] >= 2 * median_low(events[each] for each in candidates):
            return frequent, "the most frequent configuration"
        candidates.sort(key=lambda each: self._sums[each] / events[each])
        return candidates[len(candidates) // 2], "the configuration with the median result"

    @property
    def typical_events(self) -> int:
        """The smallest event count of a configuration, ignoring those under half the median, such as aborted trials."""
        counts = sorted((+self.events).values())
        return next(count for count in counts if 2 * count >= median_low(counts))

    def sample_sizes(self) -> tuple[int, int]:
        """Returns the sample sizes of a trial and of the confirmation, which needs events that no trial used."""
        events = self.typical_events
        trial = min(max(events // 2, 1), MAX_SAMPLES)
        return trial, min(max(events - trial, 2), MAX_SAMPLES)


def _text_columns(trace: Trace, names: list[str]) -> dict[str, set[str]]:
    """Returns the columns that have text levels, each with its spellings of a missing value.

    Raises InputError for the same ambiguous columns as `analyze`.
    """
    first_lines: dict[str, dict[str, int]] = {name: {} for name in names if name not in trace.labels}
    for chunk in trace.chunks(list(first_lines)) if first_lines else ():
        lines = chunk.lines.tolist()
        for found, fields in zip(first_lines.values(), chunk.columns, strict=True):
            for field, line in zip(fields.to_pylist(), lines, strict=True) if len(found) <= MAX_CONFIGURATIONS else ():
                found.setdefault(field, line)
    text_columns = {}
    for name, found in first_lines.items():
        column = trace.column(name)
        levels = levels_of(column, found)
        # An export's levels are a study's own values, so they cannot be typing mistakes.
        if ARM not in trace.columns:
            check_kinds(column, levels, found)
            if name not in trace.numbers:
                check_spellings(column, levels, found)
        if any(isinstance(each, str) for each in levels.values()):
            text_columns[name] = {field.strip() for field, each in levels.items() if each is None}
    return text_columns


def _is_finite(value: Value) -> bool:
    return not isinstance(value, float) or math.isfinite(value)
