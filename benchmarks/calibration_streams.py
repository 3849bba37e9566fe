"""Streams in which the configuration makes no difference. Each gives a metric `y`, and a `cost` that is 0 or 1."""

from __future__ import annotations

import json
from dataclasses import dataclass, field

import numpy as np
from scipy import signal, special

LIMIT = 0.12
USERS = 200


@dataclass(frozen=True)
class Sample:
    y: np.ndarray
    mean: float
    """Of `y` in the long run."""
    ranks: np.ndarray
    """Uniform in the long run, and as dependent as `y`."""
    fields: dict = field(default_factory=dict)
    transform: str = "none"
    most: float = 1.0
    """The highest rate that `cost` can have."""

    def cost(self, rate):
        return self.ranks < rate


def _normal(values, **more):
    return Sample(values, 0.0, special.ndtr(-values), **more)


def _autoregressive(noise, length, memory):
    shocks = noise.normal(size=length)
    shocks[1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], shocks)


def independent(noise, length, split):
    return _normal(noise.normal(size=length))


def drift(noise, length, split):
    """A fifth of the variance is a level that wanders, with a memory of 2,000 events."""
    return _normal(0.2**0.5 * _autoregressive(noise, length, 0.9995) + 0.8**0.5 * noise.normal(size=length))


def mild_autocorrelation(noise, length, split):
    """Two events are worth one, which a short trial can hardly tell from independence."""
    return _normal(_autoregressive(noise, length, 1 / 3))


def autocorrelation(noise, length, split):
    """Nineteen events are worth one."""
    return _normal(_autoregressive(noise, length, 0.9))


def heavy_tails(noise, length, split):
    values = noise.normal(size=length)
    return Sample(np.exp(1.5 * values), np.exp(1.5**2 / 2), special.ndtr(-values))


def repeated_users(noise, length, split):
    """Half of the variance is the user's own, and some are far busier. Where traffic is split, each stays in an arm."""
    levels, activity = noise.normal(size=(2, USERS)), noise.lognormal(size=(2, USERS))
    users = np.array([noise.choice(USERS, length, p=each / each.sum()) for each in activity])
    users[1] += USERS
    users = users if split else users[0]
    return _normal(0.5**0.5 * (levels.ravel()[users] + noise.normal(size=length)), fields={"user": users})


SYNTHETIC = {
    each.__name__.replace("_", " "): each
    for each in (independent, drift, mild_autocorrelation, autocorrelation, heavy_tails, repeated_users)
}


def rare_errors(noise, length, split):
    return Sample((errors := noise.random(length)) < 0.005, 0.005, errors)


def three_values(noise, length, split):
    return Sample(noise.choice([4, 5, 6], length, p=[0.2, 0.7, 0.1]), 4.9, noise.random(length))


def gauge(noise, length, split):
    """Each arm has a gauge of its own, which is refreshed every 50 events."""
    first = noise.integers(50)
    return _normal(noise.normal(size=(2, length // 50 + 2)).repeat(50, axis=1)[:, first : first + length])


UNEVEN = {
    each.__name__.replace("_", " "): each for each in (rare_errors, heavy_tails, three_values, repeated_users, gauge)
}
"""Streams that are hard for a t-test where an arm is small."""


def recorded(folder):
    """Each begins at a random place, and goes on through the consecutive runs, warm-ups and restarts included."""
    trips = np.loadtxt(folder / "crowdnav/same-configuration.csv", delimiter=",", skiprows=1).T.ravel()
    benchmarks = [np.ravel(json.loads(file.read_text())) for file in sorted(folder.glob("timings/*.json"))]
    ranked = [1 - (series.argsort(kind="stable").argsort() + 0.5) / len(series) for series in benchmarks]
    late = np.mean(trips > 2.5)

    def crowdnav(noise, length, split):
        y = trips.take(noise.integers(len(trips)) + np.arange(length), mode="wrap")
        # At the rate `most`, this is CrowdNav's complaint: every second driver whose overhead is above 2.5.
        ranks = np.where(y > 2.5, late * noise.random(length), noise.uniform(late, 1, length))
        return Sample(y, trips.mean(), ranks, transform="log", most=late / 2)

    def timings(noise, length, split):
        which = noise.integers(len(benchmarks))
        places = (noise.integers(len(benchmarks[which])) + np.arange(length)) % len(benchmarks[which])
        return Sample(benchmarks[which][places], benchmarks[which].mean(), ranked[which][places], transform="log")

    return {"CrowdNav": crowdnav, "timings": timings}
