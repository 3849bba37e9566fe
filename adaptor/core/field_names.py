"""Which field of an event, or column of a trace, names the user, identifies the event or gives its time."""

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
