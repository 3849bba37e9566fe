"""`list`: the user's configurations, in order."""

from __future__ import annotations

from adaptor.core.configuration import Configuration
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key


class Listed(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._listed = _without_inactive_changes(study)
        self.budget = min(len(self._listed), study.search.budget or 10**9)

    def propose(self, history: History) -> list[Proposal]:
        listed = self._listed[len(history.asked)]
        merged = self.study.complete({**history.baseline, **listed})
        # The list was validated with the study's own baseline. With a promoted one, it may break a constraint.
        return [Proposal(merged if self.space.allows(merged) else self.study.complete(listed))]


def _without_inactive_changes(study: Study) -> list[Configuration]:
    """Leaves out an entry that differs from an earlier one only in inactive parameters. An exact repeat is intended."""
    first: dict[Key, Configuration] = {}
    kept = []
    for listed in study.search.configurations:
        configuration = study.complete(listed)
        written = configuration | {
            name: listed[name] for name in study.conditions.inactive(configuration) if name in listed
        }
        if first.setdefault(hashable_key(configuration), written) == written:
            kept.append(listed)
    return kept
