"""A result as a pandas DataFrame, and as HTML for a notebook. Both read what `Result.model_dump()` returns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from adaptor.core.formatting import counted, describe, in_situation, number, spelled

if TYPE_CHECKING:
    import pandas as pd

MAX_HTML_ROWS = 50
MAX_HTML_CHARACTERS = 1000

_COLUMNS = {
    "phase": str,
    "status": str,
    "code": str,
    "reason": object,
    "samples": int,
    "mean": float,
    "unscored": int,
    "control_samples": int,
    "control_mean": float,
    "by_hand": bool,
}
_PREFIXES = {"configuration": "parameter", "situation": "situation", "guardrails": "guardrail", "recorded": "recorded"}


def trials_dataframe(result: Mapping[str, Any]) -> pd.DataFrame:
    import pandas as pd

    trials = [trial | {"code": trial["code"].value} for trial in result["trials"]]
    columns = {name: pd.Series([trial[name] for trial in trials], dtype=kind) for name, kind in _COLUMNS.items()}
    # The prefixes keep a user's names apart from the fixed columns, and from each other.
    for field, prefix in _PREFIXES.items():
        for name in dict.fromkeys(name for each in (result, *trials) for name in each.get(field, ())):
            columns[f"{prefix}.{name}"] = pd.Series([trial[field].get(name) for trial in trials])
    return pd.DataFrame(columns).set_axis(pd.Index([trial["number"] for trial in trials], dtype=int, name="trial"))


def result_html(result: Mapping[str, Any]) -> str:
    trials, events = result["trials"], result["events"]
    size = f"{counted(len(trials), 'trial')}, {counted(events['accepted'], 'event')} accepted"
    parts = [_element("h4", f"Study {result['study']}: {size}, {events['rejected']:,} rejected")]
    if result["failure"]:
        parts.append(_element("p", result["failure"]))
    others = [each for each in result["situations"] if each["situation"] != result["situation"]]
    for situation in (result, *others[:MAX_HTML_ROWS]):
        parts += _situation(situation, is_finished=situation["verdict"]["code"] != "pending")
    if others[MAX_HTML_ROWS:]:
        parts.append(_element("p", f"result.situations has {len(others) - MAX_HTML_ROWS:,} more."))
    parts += [_element("p", f"Note: {note}") for note in result["notes"][-MAX_HTML_ROWS:]]
    if trials:
        some = f"The last {MAX_HTML_ROWS} trials; to_dataframe() has all" if trials[MAX_HTML_ROWS:] else "Trials"
        headings = "trial", "phase", "configuration", "status", "events", result["objective"], "reason"
        table = _table(headings, map(_trial_row, trials[-MAX_HTML_ROWS:]))
        parts.append(f"<details>{_element('summary', some)}{table}</details>")
    # These classes stop Jupyter from typesetting the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def marked_inactive(configuration: Mapping[str, object], inactive: Collection[str]) -> dict[str, str]:
    """Each parameter's value for a table. An inactive parameter's value has no effect, so it is not shown."""
    return {name: "(inactive)" if name in inactive else spelled(value) for name, value in configuration.items()}


def _situation(result: Mapping[str, Any], is_finished: bool) -> list[str]:
    verdict, best = result["verdict"], result["best"]
    outcome = "promoted" if result["promoted"] else "the baseline stays" if is_finished else "none yet"
    headline = _element("strong", f"Verdict{in_situation(result['situation'])}: {outcome}.")
    shown = marked_inactive(result["configuration"], result["inactive"])
    of_best = marked_inactive(best or {}, result["best_inactive"])
    rows = ([name, value, of_best.get(name, "-")] for name, value in shown.items())
    return [
        f"<p>{headline} {_element('span', verdict['reason'])}</p>",
        *(_element("p", f"Warning: {warning}") for warning in verdict["warnings"]),
        _table(("parameter", "current baseline", "search's best"), rows),
    ]


def _trial_row(trial: Mapping[str, Any]) -> list[object]:
    active = {name: value for name, value in trial["configuration"].items() if name not in trial["inactive"]}
    tried = describe(active) + in_situation(trial["situation"])
    status = "open" if trial["code"] == "pending" else trial["status"]
    measured = f"{trial['samples']:,}", number(trial["mean"])
    return [trial["number"], trial["phase"], tried, status, *measured, trial["reason"] or ""]


def _table(headings: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head = "".join(_element("th", heading) for heading in headings)
    body = "".join(f"<tr>{''.join(_element('td', cell) for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _element(tag: str, content: object) -> str:
    """All text passes through here, so that nothing of a user's is read as markup."""
    text = str(content)
    return f"<{tag}>{escape(text[:MAX_HTML_CHARACTERS])}{'…' if text[MAX_HTML_CHARACTERS:] else ''}</{tag}>"
