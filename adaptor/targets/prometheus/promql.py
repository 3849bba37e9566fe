"""Finding what a PromQL query reads: its series, and its histograms. The server checks the rest of the syntax."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from adaptor.errors import InputError

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_MATCHERS = rf"""\{{(?:{_STRING}|[^}}"'`])*\}}"""
_TOKEN = re.compile(
    rf"""{_STRING}
    | (?i:by|without|on|ignoring|group_left|group_right) \s* \( [^)]* \)
    | (?P<call> [A-Za-z_]\w* \s* (?: \( | (?= \s (?i:by|without) \s* \( ) ) | \( )
    | (?P<selector> [A-Za-z_:][\w:]* (?: \s* {_MATCHERS} )? | {_MATCHERS} ) (?: \s* \[ (?P<range> [^\]:]* ) \] )?
    | \[ (?P<subquery> [^\]:]* ) : [^\]]* \]
    | [0-9.] [\w.]*
    | \S""",
    re.VERBOSE | re.ASCII,
)
_KEYWORDS = {"and", "or", "unless", "bool", "atan2", "group_left", "group_right", "inf", "nan"}
_KEYWORD = re.compile(rf"(?i:{'|'.join(sorted(_KEYWORDS))})\b(?!:)")
_COUNTER_FUNCTIONS = {"rate", "irate", "increase"}
_AGGREGATION = re.compile(
    r"(?i)(?<![\w:])(?:sum|avg|min|max|count|count_values|group|stddev|stdvar|quantile|topk|bottomk)\s*(?:\(|by|without)"
)
_GROUPING = re.compile(r"(?i:(?<![\w:])(by|without))\s*\(([^)]*)\)")
_UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000, "y": 31_536_000_000}
_DURATION_PART = r"([0-9]{1,12})(ms|[smhdwy])"


@dataclass(frozen=True, slots=True)
class Query:
    text: str
    """With the window filled in."""
    selectors: tuple[str, ...]
    counters: tuple[str, ...]
    """The selectors whose rate or increase is taken."""
    quantiles: tuple[tuple[str, str], ...]
    """Each call of histogram_quantile, and its second argument."""
    functions: frozenset[str]
    """The functions, aggregations and arithmetic operators in it."""


@dataclass(slots=True)
class _Call:
    function: str
    start: int
    commas: list[int] = field(default_factory=list)
    has_range: bool = False


def duration(milliseconds: int) -> str:
    return f"{milliseconds}ms" if milliseconds % 1000 else f"{milliseconds // 1000}s"


def keeps_buckets(source: str) -> bool:
    """Whether the result has a series for each bucket of a classic histogram, and so keeps the label `le`."""
    text = re.sub(rf"({_STRING})|#.*", lambda found: '""' if found[1] else "", source)
    if re.search(r"\b(?:histogram_\w+|scalar)\s*\(|\ble\s*=(?!~)", text):
        return False
    groupings = [(word.lower() == "by", "le" in re.findall(r"\w+", labels)) for word, labels in _GROUPING.findall(text)]
    kept = sum(is_by == names_le for is_by, names_le in groupings)
    # The name alone does not tell, since a gauge may be called token_bucket.
    has_buckets = (True, True) in groupings or bool(re.search(r"(?:increase|rate)\s*\(\s*[\w:]+_bucket\b", text))
    return has_buckets and kept == len(_AGGREGATION.findall(text))


def require_counts(query: Query, key: str) -> None:
    """Raises InputError unless a histogram's buckets count the observations of the window, as a test needs."""
    others = sorted(query.functions - {"sum", "increase", "label_replace", "+"})
    if others or query.counters != query.selectors or not query.counters:
        fault = f"has {others[0]}" if others else "does not take the increase of each series"
        raise InputError(
            f"{key}: is a histogram, whose buckets must count the observations of one window, and it {fault}. "
            "Write it as sum by (le) (increase(NAME_bucket[$window]))."
        )


def parse(source: str, window_ms: int, key: str) -> Query:
    """Raises InputError if the query reaches outside its window, where another configuration may have run."""
    text = re.sub(
        rf"({_STRING})|(\$window\b)|#.*", lambda found: found[1] or (duration(window_ms) if found[2] else ""), source
    ).strip()
    selectors, counters, quantiles = [], [], []
    functions = set[str]()
    calls, closed, position = [_Call("", 0)], _Call("", 0), 0
    while token := _TOKEN.search(text, position):
        position, selector = token.end(), token["selector"]
        if token[0] == "@" or re.match(r"(?i:offset)\b(?!:)", token[0]):
            raise InputError(f"{key}: offset and @ read samples from outside the window. Remove them.")
        if selector and (keyword := _KEYWORD.match(selector)):
            position = token.start() + keyword.end()
        elif selector:
            selectors.append(selector)
            if token["range"] is not None:
                _check_range(token["range"], window_ms, key)
                calls[-1].has_range = True
                counters += [selector] if calls[-1].function in _COUNTER_FUNCTIONS else []
        elif token["subquery"] is not None:
            _check_range(token["subquery"], window_ms, key)
            if closed.has_range and text[: token.start()].rstrip().endswith(")"):
                raise InputError(
                    f"{key}: a range inside a subquery begins before the window. Use one range, [$window]."
                )
            calls[-1].has_range = True
        elif token["call"]:
            functions.add(name := token[0].removesuffix("(").strip().lower())
            calls += [_Call(name, token.start())] if token[0].endswith("(") else []
        elif token[0] in "+-*/%^<>":
            functions.add(token[0])
        elif token[0] == ",":
            calls[-1].commas.append(position)
        elif token[0] == ")" and len(calls) > 1:
            closed = calls.pop()
            calls[-1].has_range |= closed.has_range
            if closed.function == "histogram_quantile" and closed.commas:
                quantiles.append((text[closed.start : position], text[closed.commas[0] : token.start()].strip()))
    series = tuple(dict.fromkeys(selectors)), tuple(dict.fromkeys(counters))
    return Query(text, *series, tuple(quantiles), frozenset(functions - {""}))


def _check_range(written: str, window_ms: int, key: str) -> None:
    length = sum(int(count) * _UNIT_MS[unit] for count, unit in re.findall(_DURATION_PART, written))
    if not re.fullmatch(rf"\s*(?:{_DURATION_PART})+\s*", written):
        raise InputError(f"{key}: the range [{written}] is not a duration. Write [$window].")
    if length > window_ms:
        raise InputError(
            f"{key}: the range [{written}] is longer than the window of {duration(window_ms)}, so events would "
            "overlap, and mix configurations. Write [$window]."
        )
