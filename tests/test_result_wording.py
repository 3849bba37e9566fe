"""A result names the metric, and gives both values and a percentage."""

import pytest

import adaptor
from adaptor.core.formatting import describe_change, relative_to
from adaptor.queries.harm_text import harm_text
from adaptor.queries.result import Harm
from adaptor.study.sections import Limits
from running import listed
from systems import System, in_process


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
