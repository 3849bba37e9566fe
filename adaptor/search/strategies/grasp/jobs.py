"""The jobs that are still open to a sweep."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.search.base import History
from adaptor.search.strategies.grasp.lattice import Lattice


class OpenJobs:
    """Legal, and not run, pending or dropped."""

    def __init__(self, lattice: Lattice, history: History) -> None:
        self.lattice = lattice
        rows, exact = lattice.locate([history.baseline, *map(dict, history.spent())])
        self.visited = rows
        """The baseline and the spent jobs: all at or near legal ones."""
        self._taken = set(lattice.keys(rows[1:][exact[1:]]).tolist())
        self._wanted: Callable[[Integers], Mask] | None = None
        self.listed = None if lattice.listed is None else lattice.listed[self._untaken(lattice.listed)]
        """All of them, where the lattice lists its jobs."""

    def among(self, rows: Integers) -> Mask:
        if self.listed is not None:
            return np.isin(self.lattice.keys(rows), self.lattice.keys(self.listed))
        kept = self.lattice.allows(rows) & self._untaken(rows)
        return kept & self._wanted(rows) if self._wanted else kept

    def take(self, row: Integers) -> None:
        key = self.lattice.keys(row[None])[0]
        self._taken.add(int(key))
        if self.listed is not None:
            self.listed = self.listed[self.lattice.keys(self.listed) != key]

    def only(self, wanted: Callable[[Integers], Mask]) -> OpenJobs:
        """A narrower copy."""
        narrower = copy(self)
        narrower._taken, narrower._wanted = set(self._taken), wanted
        if self.listed is not None:
            narrower.listed = self.listed[wanted(self.listed)]
        return narrower

    def _untaken(self, rows: Integers) -> Mask:
        return ~np.isin(self.lattice.keys(rows), np.fromiter(self._taken, dtype=np.int64))
