"""Recordings on which a plain t-test calls a candidate better that is not, through `compare` and through a replay."""

import csv
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import adaptor
from adaptor.errors import InputError
from systems import study

BY_ARM = "--by", "arm", "--objective", "ms", "--baseline", "old", "--candidate", "new"


def write(header, rows):
    with Path("t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])


def replay(samples=60, confirmation=100, **tables):
    tuned = study(
        parameters={"arm": {"type": "choice", "values": ["old", "new"], "baseline": "old"}},
        objective={"metric": "ms"},
        search={"strategy": "list", "configurations": [{"arm": "new"}]},
        sampling={"samples": samples},
        promotion={"samples": confirmation},
        target={"type": "replay", "path": "t.csv"},
        **tables,
    )
    return adaptor.run(tuned)


def growing_share(gain, days=("1", "2"), rows=400):
    """The level halves while the candidate's share grows from 5% to 50%."""
    noise = np.random.default_rng(0)
    return [
        (day, "new" if new else "old", noise.normal(level - gain * new, 5))
        for day, level, share in zip(days, (200, 100), (0.05, 0.5), strict=True)
        for new in noise.random(rows) < share
    ]


@pytest.mark.parametrize(("errors", "rows"), [(0, 20), (0, 400), (1, 700)])
def test_rare_errors_get_fishers_exact_test(cli, errors, rows):
    table = [("old", int(n < 10)) for n in range(1000)] + [("new", int(n < errors)) for n in range(rows)]
    write("arm,ms", np.random.default_rng(0).permutation(table))
    verdict = cli("compare", "t.csv", *BY_ARM)

    exact = stats.fisher_exact([[errors, rows - errors], [10, 990]], alternative="less").pvalue
    assert (verdict["p"], verdict["better"]) == (pytest.approx(exact), exact <= 0.05)


@pytest.mark.parametrize("test", ["auto", "welch", "pooled"])
@pytest.mark.parametrize(("rows", "p"), [(2, 1 / 6), (4, 1 / 70)])
def test_no_variance_gives_the_permutation_p(cli, test, rows, p):
    write("old,new", [(5, 4)] * rows)
    verdict = cli("compare", "t.csv", "--baseline", "old", "--candidate", "new", "--test", test)

    assert (verdict["p"], verdict["better"]) == (pytest.approx(p), p <= 0.05)


@pytest.mark.parametrize(("old", "new"), [([5.0, 5.1], [4.0, 4.1]), ([9.5, 9.6, 9.7, 5.0], [5.1, 4.1, 4.0])])
def test_tiny_samples_get_no_smaller_p_than_the_exact_permutation_test(cli, old, new):
    write("arm,ms", [("old", value) for value in old] + [("new", value) for value in new])
    exact = stats.permutation_test((new, old), lambda a, b: np.mean(a) - np.mean(b), alternative="less").pvalue

    assert cli("compare", "t.csv", *BY_ARM)["p"] == pytest.approx(exact)


def test_small_skewed_arm_that_missed_the_tail_gets_the_permutation_p(cli):
    noise = np.random.default_rng(4)
    old = noise.lognormal(0, 2, 2000)
    new = noise.choice(old[old < np.quantile(old, 0.96)], 40)
    write("arm,ms", noise.permutation([("old", value) for value in old] + [("new", value) for value in new]))
    sampled = stats.permutation_test(
        (new, old), lambda a, b, axis: a.mean(axis) - b.mean(axis), alternative="less", n_resamples=3000, rng=1
    )

    assert stats.ttest_ind(new, old, equal_var=False, alternative="less").pvalue < 0.01
    assert cli("compare", "t.csv", *BY_ARM)["p"] == pytest.approx(sampled.pvalue, abs=0.03)


@pytest.mark.parametrize("gain", [-10, 10])
@pytest.mark.parametrize(
    ("days", "column", "order"),
    [
        (("1", "2"), "day", "time"),
        (("1", "2"), "unnamed", "time"),
        (("2026-01-09", "2026-01-10"), "Date", "arm"),
        (("9.1.2026", "10.1.2026"), "date", "random"),
    ],
)
def test_growing_share_is_compared_within_periods(cli, gain, days, column, order):
    rows = growing_share(gain, days)
    rows = {
        "time": rows,
        "arm": sorted(rows, key=lambda row: row[1]),
        "random": np.random.default_rng(0).permutation(rows),
    }
    write(f"{column},arm,ms", rows[order])
    verdict = cli("compare", "t.csv", *BY_ARM)

    by_day = smf.ols(f"ms ~ C({column}) + arm", pd.read_csv("t.csv")).fit()
    assert verdict["difference"] == pytest.approx(-by_day.params["arm[T.old]"], abs=0.5)
    assert verdict["better"] == (gain > 0)
    assert any("within periods" in warning for warning in verdict["warnings"])


@pytest.mark.parametrize(
    "layout", ["%d/%b/%Y:%H:%M:%S %z", "%m/%d/%Y %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z"]
)
def test_shuffled_rows_are_sorted_by_a_date_in_any_notation_and_of_any_name(cli, layout):
    start = datetime(2026, 1, 31, tzinfo=UTC)
    rows = [((start + timedelta(minutes=5 * n)).strftime(layout), *row[1:]) for n, row in enumerate(growing_share(-10))]
    write("created,arm,ms", np.random.default_rng(0).permutation(rows))

    assert cli("compare", "t.csv", *BY_ARM)["difference"] == pytest.approx(10, abs=1)


def test_column_that_may_be_the_user_is_named(cli):
    noise = np.random.default_rng(0)
    write("tenant_id,arm,ms", [(n % 10, ["old", "new"][n % 2], noise.normal()) for n in range(200)])

    assert "pass --user 'tenant_id'" in cli("compare", "t.csv", *BY_ARM)["warnings"][0]


def test_zeros_of_one_arm_do_not_balance_the_others_time_outs(cli):
    noise = np.random.default_rng(0)
    rows = [(arm, noise.normal(17 + 3 * (arm == "old"))) for arm in ["old", "new"] * 300]
    write("arm,ms", [(arm, {"old": 0, "new": ""}[arm] if n % 6 < 2 else ms) for n, (arm, ms) in enumerate(rows)])

    assert cli("compare", "t.csv", *BY_ARM, "--log")["code"] == "differential_attrition"


def test_time_column_of_any_name_can_be_stated(cli):
    write("wave,arm,ms", sorted(growing_share(-10), key=lambda row: row[1]))

    assert cli("compare", "t.csv", *BY_ARM, "--time", "wave")["difference"] == pytest.approx(10, abs=1)


def test_duration_named_time_does_not_sort_the_rows(cli):
    noise = np.random.default_rng(0)
    write(
        "time,arm,ms",
        [(ms / 1000, arm, ms) for arm in ["old", "new"] * 200 for ms in [noise.normal(9 + (arm == "old"))]],
    )

    assert cli("compare", "t.csv", *BY_ARM)["difference"] == pytest.approx(-1, abs=0.3)


@pytest.mark.parametrize("gain", [-10, 10])
def test_replay_confirms_on_rows_of_the_same_periods(gain):
    write("day,arm,ms", growing_share(gain, rows=800))
    result = replay(samples=20, rollout={"stop_worse": False})

    assert result.verdict.difference == pytest.approx(-gain, abs=2)
    assert result.promoted == (gain > 0)
    assert any("from each period" in note for note in result.notes)


def test_replay_resumes_between_paired_rows():
    write("day,arm,ms", growing_share(10, rows=800))
    whole = replay(name="whole")
    while not (resumed := replay(limits={"events": 70})).finished:
        pass

    assert resumed.verdict == whole.verdict


def test_replay_says_when_its_arms_share_no_period():
    noise = np.random.default_rng(0)
    write("arm,ms", [(arm, noise.normal(9 + (arm == "old"))) for arm in ["old"] * 300 + ["new"] * 300])

    assert any("compares rows from different periods" in note for note in replay().notes)


@pytest.mark.parametrize("column", ["userId", "User ID", "USER-ID", "context.user.id", "uid", "visitor_id", "nickname"])
def test_user_column_is_recognised_or_stated(cli, column):
    noise = np.random.default_rng(0)
    users = [("old", "a", 0), ("new", "d", 0), ("old", "b", 1), ("new", "e", -1), ("old", "c", -0.5), ("new", "f", 0.4)]
    rows = [(arm, user, noise.normal(level, 0.1)) for _ in range(200) for arm, user, level in users]
    write("arm,user_id,ms", rows)
    expected = cli("compare", "t.csv", *BY_ARM)
    write(f"arm,{column},ms", rows)

    assert expected["p"] > 0.2
    assert cli("compare", "t.csv", *BY_ARM, *(["--user", column] if column == "nickname" else [])) == expected
    assert replay(confirmation=500).promoted == (column == "nickname")


def test_unknown_user_column_is_an_error(cli):
    write("arm,ms", [("old", 1), ("new", 2)])
    with pytest.raises(InputError, match="no column 'who'"):
        cli("compare", "t.csv", *BY_ARM, "--user", "who")


@pytest.mark.parametrize(
    ("column", "key"), [("request_id", "r{}"), ("id", "{}"), ("timestamp", "17000000{:02}"), ("host", "a")]
)
@pytest.mark.parametrize("adjacent", [True, False])
def test_row_that_was_delivered_four_times_counts_once(cli, column, key, adjacent):
    noise = np.random.default_rng(1)
    rows = [(key.format(n), arm, noise.normal(10 - 0.3 * (arm == "new"))) for n, arm in enumerate(["old", "new"] * 20)]
    write(f"{column},arm,ms", [row for row in rows for _ in range(4)] if adjacent else rows * 4)
    verdict = cli("compare", "t.csv", *BY_ARM)

    old, new = ([ms for _, arm, ms in rows if arm == name] for name in ("old", "new"))
    assert verdict["p"] == pytest.approx(stats.ttest_ind(new, old, equal_var=False, alternative="less").pvalue)
    assert "Left out 120 rows" in verdict["warnings"][0]
    assert replay(samples=200).trials[0].samples == 20


def test_equal_rows_of_different_requests_all_count(cli):
    noise = np.random.default_rng(0)
    rows = [(1700000000 + n // 50, arm, noise.poisson(3)) for n, arm in enumerate(["old", "new"] * 500)]
    write("timestamp,arm,ms", rows)

    assert cli("compare", "t.csv", *BY_ARM)["warnings"] == []


def test_gauge_counts_once_for_each_reading(cli):
    readings = np.random.default_rng(3).normal([[100], [96]], 10, (2, 6)).repeat(100, axis=1)
    write("arm,ms", [row for pair in readings.T for row in zip(("old", "new"), pair, strict=True)])
    verdict = cli("compare", "t.csv", *BY_ARM, "--goal", "minimize" if np.diff(readings.mean(1)) < 0 else "maximize")

    assert verdict["p"] > 0.1
    assert "1,188 rows repeat an earlier reading" in verdict["warnings"][-1]


def test_one_reading_of_each_arm_is_not_better(cli):
    write("old,new", [(103.27, 98.41)] * 50)

    assert cli("compare", "t.csv", "--baseline", "old", "--candidate", "new")["code"] == "repeated_readings"


@pytest.mark.parametrize(("lossy", "lost", "flags"), [("old", 0, ["--log"]), ("old", "", []), ("new", "", [])])
def test_differential_attrition_overrules_the_test(cli, lossy, lost, flags):
    noise = np.random.default_rng(0)
    rows = [(arm, noise.normal(17 + 3 * (arm == "old"))) for arm in ["old", "new"] * 300]
    write("arm,ms", [(arm, lost if arm == lossy and noise.random() < 0.5 else ms) for arm, ms in rows])
    verdict = cli("compare", "t.csv", *BY_ARM, *flags)

    assert (verdict["better"], verdict["code"]) == (False, "differential_attrition")


@pytest.mark.parametrize(("gain", "better"), [(0.3, False), (3, True)])
def test_few_lost_rows_must_not_be_able_to_explain_the_gain(cli, gain, better):
    old = stats.norm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 80) / 80))
    new = [value - gain if value < 1.5 else "" for value in np.random.default_rng(1).permutation(old)]
    write("arm,ms", [row for pair in zip(old, new, strict=True) for row in zip(("old", "new"), pair, strict=True)])
    verdict = cli("compare", "t.csv", *BY_ARM, "--min-effect", "0.35")

    assert (verdict["p"] < 0.01, verdict["better"]) == (True, better)


def test_arm_without_values_is_named(cli):
    write("arm,ms", [("old", 11), ("old", 12), ("new", ""), ("new", "")])
    with pytest.raises(InputError, match="has 2 rows where arm is 'new', but no value of ms"):
        cli("compare", "t.csv", *BY_ARM)
