"""What the name of an event's field or a trace's column suggests: a user, an id, a time, or which way is better."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

# Each pattern matches a name in lower case and without separators. An earlier pattern is the better match.
_USER = (
    "user",
    "userid",
    "(end|app)?(user|usr)(id|identifier|uid|uuid|guid|key|hash|name|no|number|email|login)?|uid|iduser|targetingkey",
    "(customer|visitor|player|member|account|subscriber|distinct)(id|uuid|key)",
    "customer|visitor|email|(session|device)id",
)
_EVENT_ID = ("x?(request|req|event|message|msg|span|trace|correlation|transaction)(id|uuid|guid)|uuid|guid",)
_TIME = (
    "(event|request|start|end)?(timestamp|datetime|time|ts)(utc|ms|ns|s)?|epoch|(created|started|recorded|logged)at",
    "date|day|period",
    "week|month|hour",
)
LOWER_IS_BETTER = (
    "latency duration elapsed runtime time seconds milliseconds ms loss cost overhead delay energy error errors failed "
    "failure failures complaint crashed rmse mse mae p50 p90 p95 p99"
)
RESOURCES = "cpu memory mem rss heap pause pauses lag timeout timeouts miss misses"
HIGHER_IS_BETTER = (
    "throughput accuracy acc score reward revenue profit qps rps tps ops fps gflops auc f1 precision recall yield "
    "speedup success ok converted conversion click clicked clicks retention retained hit hits available "
    "availability uptime apdex iops bandwidth mbps gbps free goodput"
)


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def lower_is_better(name: str) -> bool:
    return not set(words_in(name)).isdisjoint([*LOWER_IS_BETTER.split(), *RESOURCES.split()])


def higher_is_better(name: str) -> bool:
    """Whether a metric's name suggests so, as `tps` and `success_rate` do, and `success_latency` does not."""
    words = set(words_in(re.sub(r"(?i)per[_ .-]?(s|sec|second|min|minute)$", " throughput", name)))
    return words.isdisjoint(LOWER_IS_BETTER.split()) and not words.isdisjoint(HIGHER_IS_BETTER.split())


def user_fields(names: Iterable[str]) -> list[str]:
    """The names that stand for a user, such as `user_id`, `userId` or `context.user.id`. The best match is first."""
    return _matching(names, _USER)


def event_id_fields(names: Iterable[str]) -> list[str]:
    """The names that stand for one event's identifier, such as `request_id`."""
    return _matching(names, _EVENT_ID)


def time_fields(names: Iterable[str]) -> list[str]:
    """The names that may stand for a time, the finest first. A column named `time` may be a duration, too."""
    return _matching(names, _TIME)


def _matching(names: Iterable[str], patterns: tuple[str, ...]) -> list[str]:
    ranked = sorted((rank, len(name), name) for name in names if (rank := _rank(name, patterns)) is not None)
    return [name for _, _, name in ranked]


@lru_cache(maxsize=4096)
def _rank(name: str, patterns: tuple[str, ...]) -> int | None:
    parts = [re.sub(r"[\W_]", "", part) for part in name.casefold().split(".")]
    # `cpu.user` is a time, so a nested name must have more than the one word.
    spellings = {"".join(parts), "".join(parts[-2:]), *({parts[-1]} - {"user"})}
    ranks = (rank for rank, pattern in enumerate(patterns) if any(re.fullmatch(pattern, each) for each in spellings))
    return next(ranks, None)
