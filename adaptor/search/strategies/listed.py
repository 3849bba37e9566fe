"""`list`: the user's configurations, in order."""

from __future__ import annotations

from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.space import Space
from adaptor.study import Study


class Listed(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self.budget = min(len(study.search.configurations), study.search.budget or 10**9)

    def propose(self, history: History) -> list[Proposal]:
        listed = self.study.search.configurations[len(history.asked)]
        merged = self.study.complete({**history.baseline, **listed})
        # The list was validated with the study's own baseline. With a promoted one, it may break a constraint.
        return [Proposal(merged if self.space.allows(merged) else self.study.complete(listed))]
