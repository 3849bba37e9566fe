"""The systems that the IRIS benchmark maps.

The paper describes its families of curves but gives no numbers, so these are queueing models of the same kinds.
"""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

BUSIEST = 0.97
"""The utilisation at the end of an open system's range."""
CHECKED = {1: 201, 2: 31, 3: 12}
"""Values of each parameter at which a surface is compared with the truth."""


@dataclass
class System:
    family: str
    name: str
    response: Callable[..., float]
    """Of a number from 0 to 1 for each parameter."""
    width: int = 1
    levels: int | None = None
    """Of each parameter, if it was measured only on a grid."""
    model: Callable[..., float] | None = None
    """A rough model of it, for an educated guess."""

    def __post_init__(self) -> None:
        self.rows = np.array(list(product(np.linspace(0, 1, self.levels or CHECKED[self.width]), repeat=self.width)))
        raw = np.array([self.response(*row) for row in self.rows.tolist()])
        # As in the paper, the response is scaled to the range from 0 to 1.
        self._low, self._span = raw.min(), np.ptp(raw)
        self.truth = (raw - self._low) / self._span

    def at(self, row: list[float]) -> float:
        return float((self.response(*row) - self._low) / self._span)


def open_queue(servers: int, *loads: float) -> float:
    """The response time of M/M/m. A second class of users brings half the work of the first."""
    busy = BUSIEST * float(np.average(loads, weights=[2, 1][: len(loads)]))
    blocked = 1.0
    for server in range(1, servers + 1):
        blocked = busy * servers * blocked / (server + busy * servers * blocked)
    return 1 + blocked / (1 - busy * (1 - blocked)) / (servers * (1 - busy))


def closed_queue(demands: list[list[float]], users: list[float], think: float = 0.0) -> list[list[float]]:
    """Each class's time at each resource, by Schweitzer's mean value analysis. `demands` has a row a class."""
    needs, counts = np.array(demands), np.array(users)[:, None]
    queues = counts / needs.shape[1] * np.ones_like(needs)
    for _ in range(5000):
        times = needs * (1 + queues.sum(axis=0) - queues / counts)
        before, queues = queues, counts * times / (think + times.sum(axis=1, keepdims=True))
        if np.abs(queues - before).max() < 1e-6:
            break
    return times.tolist()


def s_shaped(users: list[float], service: float, other: float = 0.5) -> float:
    """As a resource slows, the queue moves to it. This is the queue that the first class finds there."""
    slow, fast = 0.2 + 1.8 * service, 0.9 + 0.2 * other
    return closed_queue([[slow, fast], [0.8 * slow, fast]], users)[0][0] / slow


def hockey_stick(demands: list[float], think: float) -> float:
    return sum(closed_queue([demands], [50], 100 * think)[0])


def bell(centre: list[float], width: float, *at: float) -> float:
    return math.exp(-(math.dist(centre, at) ** 2) / (2 * width**2))


def two_classes(service: float, mix: float, crowd: float) -> float:
    users, share = 10 + 40 * crowd, 0.1 + 0.8 * mix
    second = 0.1 + 1.9 * service
    return sum(closed_queue([[1.0, 0.2 * second], [0.5, second]], [users * share, users * (1 - share)])[0])


def measured(path: Path) -> System:
    with path.open(newline="") as file:
        table = np.array(list(csv.reader(file))[1:], dtype=float)
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in table[:, :-1].T])
    values, last = dict(zip(map(tuple, ranks.tolist()), table[:, -1], strict=True)), int(ranks.max())
    return System(
        "measured", path.stem, lambda *at: values[tuple(round(each * last) for each in at)], ranks.shape[1], last + 1
    )


def systems() -> list[System]:
    crowds, single = ([5, 5], [15, 15], [40, 40]), partial(open_queue, 1)
    found = [System("load", f"{cores} cores", partial(open_queue, cores), model=single) for cores in (2, 4, 8)]
    found += [System("s-shaped", f"{sum(users)} users", partial(s_shaped, users)) for users in crowds]
    found += [
        System("hockey stick", f"demand {most}", partial(hockey_stick, [most, most / 2, most / 4]))
        for most in (1.4, 0.9, 0.4)
    ]
    found += [
        System("bell", f"at {centre}, width {width}", partial(bell, [centre], width))
        for centre, width in ((0.25, 0.06), (0.5, 0.15), (0.7, 0.1), (0.5, 0.25))
    ]
    found += [System("load", f"{cores} servers", partial(open_queue, cores), 2, model=single) for cores in (1, 2, 4)]
    found += [System("s-shaped", f"{sum(users)} users", partial(s_shaped, users), 2) for users in crowds]
    found += [
        System("bell", f"at {centre}, width {width}", partial(bell, [centre, centre], width), 2)
        for centre, width in ((0.5, 0.25), (0.5, 0.12), (0.3, 0.12))
    ]
    found.append(System("two classes", "closed", two_classes, 3))
    if folder := os.environ.get("ADAPTOR_REFERENCE_DATA"):
        return found + [measured(Path(folder, "crowdnav", name)) for name in ("reroute-sweep.csv", "weights-grid.csv")]
    print("Skipping the CrowdNav measurements: ADAPTOR_REFERENCE_DATA does not name their folder.")
    return found
