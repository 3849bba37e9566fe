"""An operator's action in words, for the command line, the dashboard and the journal's timeline."""

from __future__ import annotations

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import CANNOT_APPLY, describe, in_situation
from adaptor.loop.knowledge import actions
from adaptor.loop.knowledge.study_state import StudyState


def request_text(action: actions.Action | None) -> str:
    """Completes "An operator asked to ...". None stands for an action that could not be parsed."""
    match action:
        case actions.Abort():
            return f"abort trial {action.trial}"
        case actions.Approve() | actions.Reject():
            return f"{action.action} the winner of trial {action.trial}"
        case actions.RollBack():
            return f"roll back to baseline {action.to}{in_situation(action.situation)}"
        case actions.Propose():
            return f"try {describe(action.configuration) or 'the baseline'}"
        case actions.Drop():
            return f"drop job {action.job}"
        case actions.Move():
            return f"move job {action.job} to place {action.place}"
        case actions.Resend():
            return "send the baseline again"
        case actions.AcceptPlan():
            return "accept the plan"
    return action.action if action else "do something unknown"


def outcome_text(action: actions.Action, state: StudyState, running: bool, can_apply: bool | None) -> str:
    """What an action that was carried out has changed. `running` tells whether a run is active.

    `can_apply` tells whether the study reaches a system that keeps a configuration, and is None without its file.
    """
    delivery = " The active run is applying it now." if can_apply and running else ""
    delivery = f" {CANNOT_APPLY}" if can_apply is False else delivery
    start_one = "" if running else " No run is active: start one with adaptor run."

    def settings(configuration: Configuration) -> str:
        return describe(state.study.conditions.without_inactive(configuration))

    match action:
        case actions.Pause():
            return "Paused. No trial runs until the study is resumed, not even after a restart."
        case actions.Resume():
            return f"Resumed.{start_one}"
        case actions.Resend() if can_apply is False:
            return f"Nothing was sent. The baseline is {settings(state.baseline)}.{delivery}"
        case actions.Resend() if running:
            return "A run is active, and will send the baseline itself."
        case actions.Resend():
            return f"The system has {settings(state.baseline)}."
        case actions.Abort():
            return f"Aborted trial {action.trial}: {settings(state.trials[action.trial - 1].started.configuration)}."
        case actions.Approve():
            return f"Promoted {settings(state.trials[action.trial - 1].started.configuration)}.{delivery}"
        case actions.Reject():
            return "Rejected. The baseline stays."
        case actions.RollBack():
            # By its index, because `state` lacks the rollback if the store became unreachable right after it.
            baseline = state.baselines_in(action.situation)[: action.to + 1][-1]
            extent = "" if can_apply else " in the journal"
            return f"Rolled back{in_situation(action.situation)} to {settings(baseline)}{extent}.{delivery}"
        case actions.Propose():
            place = "next in" if action.place == 1 else "in"
            return f"It is {place} the queue: {settings(state.baseline | action.configuration)}.{start_one}"
        case actions.Drop():
            return f"Dropped job {action.job}."
        case actions.Move():
            return f"Moved job {action.job}."
        case actions.AcceptPlan():
            return f"The plan is in force.{start_one}"
