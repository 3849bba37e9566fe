"""Reason codes: why a trial or a run ended, and what a verdict rests on.

Decisions and the audit read these codes. The sentence stored beside a code is for people, and may be reworded.
The values are part of the stored format and of the JSON output.
"""

from enum import StrEnum


class Reason(StrEnum):
    # A trial or a run
    COMPLETED = "completed"
    PENDING = "pending"
    HARM_LIMIT = "harm_limit"
    BASELINE_FAILED = "baseline_failed"

    # A trial
    GUARDRAIL = "guardrail"
    INFERIOR = "inferior"
    CANDIDATE_FAILED = "candidate_failed"
    INVALID_EVENTS = "invalid_events"
    NO_DATA = "no_data"
    UNSERVED = "unserved"
    """The system served only the first candidate of a group. The trial says nothing about its configuration."""
    TRACE_EXHAUSTED = "trace_exhausted"
    DEADLINE = "deadline"
    SEARCH_EVENTS = "search_events"
    OPERATOR = "operator"
    SUPERSEDED = "superseded"
    """A new search or a rollback made the trial's baseline obsolete."""

    # Watching
    HOLDBACK_ENDED = "holdback_ended"

    # A run
    STOPPED = "stopped"
    """By a signal, an error or a limit on events, time or situations."""

    # A verdict
    BETTER = "better"
    NOT_BETTER = "not_better"
    NOT_SIGNIFICANT = "not_significant"
    BELOW_MIN_EFFECT = "below_min_effect"
    UNTESTABLE = "untestable"
    TOO_FEW_IN_TAIL = "too_few_in_tail"
    """A percentile has too few events beyond it, or lies beyond a histogram's last bucket."""
    DIFFERENTIAL_ATTRITION = "differential_attrition"
    SAMPLE_RATIO_MISMATCH = "sample_ratio_mismatch"
    MIXED_SITUATIONS = "mixed_situations"
    ZEROS_UNDER_LOG = "zeros_under_log"
    REPEATED_READINGS = "repeated_readings"
    CONFIRMATION_INCOMPLETE = "confirmation_incomplete"
    NO_CANDIDATE = "no_candidate"
    BASELINE_IS_BEST = "baseline_is_best"
    PROMOTION_DISABLED = "promotion_disabled"
    ROLLED_BACK = "rolled_back"
