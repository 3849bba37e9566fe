"""Store format 1 has no reason codes. They are recovered from its sentences, so these patterns must never change."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TypeVar

from pydantic import BaseModel

from adaptor.core.reasons import Reason
from adaptor.stats.inference.verdict import Verdict

AnyEntry = TypeVar("AnyEntry", bound=BaseModel)

# Each pattern is matched at the start of a sentence, and the first that matches gives the code.
_RUNS = {"finished$": Reason.COMPLETED, "the experiments reached limits.harm": Reason.HARM_LIMIT, "": Reason.STOPPED}
_TRIALS = {
    "completed": {"": Reason.COMPLETED},
    "failed": {"the baseline failed: ": Reason.BASELINE_FAILED, "": Reason.CANDIDATE_FAILED},
    "aborted": {
        "the experiments reached limits.harm$": Reason.HARM_LIMIT,
        "it was clearly worse than its control$": Reason.INFERIOR,
        "an operator ": Reason.OPERATOR,
        "": Reason.GUARDRAIL,
    },
    "inconclusive": {
        "the search's deadline passed$": Reason.DEADLINE,
        "of the (control|candidate), ": Reason.INVALID_EVENTS,
        "the trace ": Reason.TRACE_EXHAUSTED,
        "no usable event ": Reason.NO_DATA,
        "": Reason.SUPERSEDED,
    },
}
_VERDICTS = {
    "No more trials: ": Reason.HARM_LIMIT,
    "The confirmation ended as ": Reason.CONFIRMATION_INCOMPLETE,
    "The confirmation stopped early": Reason.INFERIOR,
    "Promotion is switched off": Reason.PROMOTION_DISABLED,
    "The search's best is the baseline itself": Reason.BASELINE_IS_BEST,
    "A person's proposal was given up": Reason.SUPERSEDED,
    "Inconclusive: ": Reason.UNTESTABLE,
    "The candidate was no better": Reason.NOT_BETTER,
    "The candidate measured ": Reason.NOT_SIGNIFICANT,
    r"The candidate is \S+ better \(": Reason.BELOW_MIN_EFFECT,
    "The candidate is .* But an operator rejected it": Reason.OPERATOR,
    "The candidate is .* But the arms' sizes": Reason.SAMPLE_RATIO_MISMATCH,
    r"The candidate is .* But \S+ of its events could not be scored": Reason.DIFFERENTIAL_ATTRITION,
    "The candidate is ": Reason.GUARDRAIL,
    "": Reason.NO_CANDIDATE,
}


def with_codes(entry: AnyEntry) -> AnyEntry:
    """Returns the journal entry with any reason code that it was stored without."""
    fields, update = dict(entry), dict[str, object]()
    if "code" in fields and "code" not in entry.model_fields_set:
        update["code"] = _code(_TRIALS[fields["status"]] if "status" in fields else _RUNS, fields["reason"] or "")
    # A stored verdict is never pending, so that default means that it was stored without a code.
    if isinstance(verdict := fields.get("verdict"), Verdict) and verdict.code is Reason.PENDING:
        update["verdict"] = replace(verdict, code=Reason.BETTER if verdict.better else _code(_VERDICTS, verdict.reason))
    return entry.model_copy(update=update) if update else entry


def _code(patterns: dict[str, Reason], sentence: str) -> Reason:
    return next(code for pattern, code in patterns.items() if re.match(pattern, sentence, re.DOTALL))
