"""A result names the metric, and gives both values and a percentage."""

import re

import pytest

import adaptor
from adaptor.core.formatting import describe_change, relative_to
from adaptor.core.reasons import Reason
from adaptor.queries.harm_text import WITHOUT_CONTROL, harm_text
from adaptor.queries.result import Harm
from adaptor.stats.inference.verdict import with_objections
from adaptor.study.sections import Limits
from running import listed
from sized_trials import Stream, run_stream, sized
from systems import COMPLAINTS, System, X, in_process, write_study


@pytest.mark.parametrize(
    ("before", "after", "text"),
    [
        (12.4, 10.1, "y fell from 12.4 to 10.1 (18.5%)"),
        (-2, -1, "y rose from -2 to -1 (50.0%)"),
        (50_000, 50_001, "y rose from 50,000 to 50,001 (0.002%)"),
        (0, 3, "y rose from 0 to 3"),
        (3, 3, "y stayed at 3"),
    ],
)
def test_change(before, after, text):
    assert describe_change("y", before, after) == text


def test_value_beside_a_reference():
    assert relative_to(9, 10, "the control") == "10.0% below the control's 10"
    assert relative_to(9, 0, "the control") == "against the control's 0"


@pytest.mark.parametrize(
    ("cost", "relative", "sign", "text"),
    [
        (45.9, 0.021, -1, "tps averaged 2.1% below the baseline"),
        (45.9, None, 1, "tps added up to 45.9 above the baseline"),
        (0, 0, 1, "tps was no worse than under the baseline."),
    ],
)
def test_harm(cost, relative, sign, text):
    harm = Harm(cost=cost, gain=None, repaid_after=None, metric="tps", relative=relative)
    assert harm_text(harm, sign).startswith(f"During the trials, {text}")


def test_status_gives_the_gain_and_the_harm_in_percent():
    result = adaptor.run(listed(1.0, 0.1), System(lambda configuration: 1 + configuration["x"]))
    printed = in_process("status", "study.toml")
    before, after = result.verdict.means
    assert f"y fell from {before:.4g} to {after:.4g} ({1 - after / before:.1%})" in printed
    assert f"During the trials, y averaged {result.harm.relative:.1%} above the baseline" in printed


def test_status_in_the_first_trial_claims_no_verdict_and_no_harm():
    stopped = listed(1.0).model_copy(update={"limits": Limits(events=20)})
    adaptor.run(stopped, System(lambda configuration: 100 * configuration["x"]))
    printed = in_process("status", "study.toml")
    assert "The baseline stays for now. The run ended before a verdict" in printed
    assert "During the" not in printed


def test_status_marks_a_group_and_totals_a_guardrail():
    system = System(complaints=lambda c: 0.6 if c["x"] == 0 else 0.02)
    tables = {"rollout": {"steps": [0.5], "candidates": 3}, "promotion": {"enabled": False}}
    result = adaptor.run(listed(0.0, 0.2, 0.3, 0.4, guardrails=COMPLAINTS, **tables), system)
    assert [trial.beside for trial in result.trials] == [[2, 3], [1, 3], [1, 2], []]
    own, theirs = (
        [event["complaint"] for event, x in zip(system.events, system.xs(), strict=True) if (x == 0.9) == is_baseline]
        for is_baseline in (False, True)
    )
    printed = in_process("status", "study.toml")
    assert "Trial 2 (search, beside trials 1 and 3) completed" in printed
    assert f"({sum(own)} of {len(own)} events) under the candidates" in printed
    assert f"({sum(theirs)} of {len(theirs)} events) under the baseline" in printed
    assert WITHOUT_CONTROL not in printed


@pytest.mark.parametrize(("bound", "rate"), [({"limit": 0.9}, 0.3), ({"at_least": 0.1}, 0.7)])
def test_a_guardrails_total_includes_late_events(bound, rate):
    search = {"strategy": "list", "configurations": [{"x": 0.1}, {"x": 0.2}], "events": 600}
    tuned = sized(search=search, guardrails=[{"metric": "complaint", **bound}], promotion={"samples": 50})
    stream = Stream(System(complaints=lambda c: rate), lag=30)
    (total,) = run_stream(tuned, stream).guardrail_totals
    own = [event["complaint"] for arm, event in stream.arrived if re.match(r"t[12]\..*candidate", arm.tag)]
    assert (total.cases, total.events) == (sum(own), len(own))


def test_status_marks_the_smallest_change():
    tables = {"parameters": dict.fromkeys("xabc", X), "objective": {"metric": "y"}, "search": {"events": 1500}}
    tuned = write_study({"name": "test", "promotion": {"enabled": False}, **tables})
    result = adaptor.run(tuned, System(lambda c: 10 * (c["x"] - 0.3137) ** 2))
    trial = next(each for each in result.trials if each.simplifies and each.configuration == result.best)
    assert trial.simplifies < trial.number
    line = f"Trial {trial.number} (search, the smallest change: a simpler form of trial {trial.simplifies}"
    assert line in in_process("status", "study.toml")


@pytest.mark.parametrize("blocks", [0, 4])
def test_harm_without_a_control_says_what_it_was_compared_with(blocks):
    result = adaptor.run(listed(1.0, 0.1, rollout={"steps": [1.0], "blocks": blocks}), System())
    assert result.harm.lacks_control == (WITHOUT_CONTROL in in_process("status", "study.toml")) == (not blocks)


def test_an_overruled_verdict_does_not_claim_that_the_candidate_is_better():
    better = adaptor.run(listed(0.1), System()).verdict
    overruled = with_objections(better, [(Reason.GUARDRAIL, "it broke a guardrail")])
    assert better.reason.startswith("The candidate is better")
    assert overruled.reason.startswith("The candidate measured better")
    assert overruled.reason.endswith(" But it broke a guardrail.")
