"""`compare` with a percentile, a formula and guardrails."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from adaptor.errors import InputError
from systems import in_process

ARMS = ("compare", "t.csv", "--by", "arm", "--baseline", "old", "--candidate", "new")
MS = (*ARMS, "--objective", "ms")


def recording(rows=6000, seed=0):
    """Returns a table of randomly assigned arms, the mask of the candidate's rows and a source of noise."""
    noise = np.random.default_rng(seed)
    new = noise.random(rows) < 0.5
    return pd.DataFrame({"arm": np.where(new, "new", "old")}), new, noise


@pytest.fixture
def slow_tail():
    """The candidate's typical request is 30% faster, and 3% of its requests take four times as long."""
    table, new, noise = recording()
    table["ms"] = noise.lognormal(3, 0.3, len(new)) * np.where(new, np.where(noise.random(len(new)) < 0.03, 3, 0.7), 1)
    table["tps"] = noise.normal(np.where(new, 495, 500), 40)
    table["error"] = noise.random(len(new)) < 0.01
    table["status"] = np.where(table["error"], "timeout", "")
    table.to_csv("t.csv", index=False)
    return table[~new], table[new]


@pytest.mark.parametrize("log", [(), ("--log",)])
def test_a_faster_median_is_not_a_faster_tail(cli, slow_tail, log):
    median, tail = (cli(*MS, "--statistic", name, *log) for name in ("p50", "p99"))

    assert (median["better"], tail["better"], tail["code"]) == (True, False, "not_better")
    assert tail["statistic"] == "the p99 of ms"
    assert "the p99 of ms rose" in tail["reason"]
    assert tail["estimates"] == pytest.approx([np.quantile(arm["ms"], 0.99) for arm in slow_tail])
    assert (tail["cohens_d"], tail["means"]) == (None, None)


def test_too_few_rows_in_the_tail_are_inconclusive(cli, slow_tail):
    verdict = cli(*MS, "--statistic", "p99.9", "--goal", "maximize")

    assert (verdict["better"], verdict["code"]) == (False, "too_few_in_tail")
    assert "needs 10,000 events of each arm" in verdict["reason"]


def test_two_columns_take_a_percentile_and_a_guardrail(cli, slow_tail):
    pd.DataFrame({name: arm["ms"].reset_index(drop=True) for name, arm in zip("ab", slow_tail, strict=True)}).to_csv(
        "w.csv", index=False
    )
    wide = ("compare", "w.csv", "--baseline", "a", "--candidate", "b", "--statistic", "p50")

    assert cli(*wide)["better"]
    assert cli(*wide, "--guardrail", "statistic=p99,worse_by=0.1")["code"] == "guardrail"
    with pytest.raises(InputError, match="without --by, no row says whose error"):
        cli(*wide, "--guardrail", "metric=error,limit=0.1")


def test_a_ratio_of_sums_is_not_a_mean_of_ratios(cli):
    table, new, noise = recording(3000)
    large = noise.random(len(new)) < 0.2
    table["cpu"] = np.where(large, 20, 1) * noise.uniform(0.8, 1.2, len(new))
    table["requests"] = table["cpu"] * noise.normal(np.where(new, np.where(large, 110, 80), 100), 5)
    table["each"] = table["requests"] / table["cpu"]
    table.to_csv("t.csv", index=False)
    verdict = cli(*ARMS, "--formula", "sum(requests) / sum(cpu)", "--goal", "maximize", "--test", "welch")

    def gain(old, new):
        requests, cpu = table["requests"].to_numpy(), table["cpu"].to_numpy()
        return requests[new].sum() / cpu[new].sum() - requests[old].sum() / cpu[old].sum()

    rows = np.flatnonzero(~new), np.flatnonzero(new)
    resampled = stats.bootstrap(rows, gain, n_resamples=1000, confidence_level=0.9, method="percentile", rng=0)
    assert verdict["better"]
    assert verdict["difference"] == pytest.approx(gain(*rows))
    assert verdict["interval"] == pytest.approx(tuple(resampled.confidence_interval), abs=0.1)
    assert not cli(*ARMS, "--objective", "each", "--goal", "maximize")["better"]


def test_a_formula_reads_parameters_and_seconds_from_columns(cli):
    table, new, noise = recording(400)
    table = table.assign(Heap=np.where(new, 512, 2048), adaptor_seconds=noise.uniform(0.1, 0.3, 400))
    table.to_csv("t.csv", index=False)
    verdict = cli(*ARMS, "--formula", 'count() / seconds / heap * (1 + (arm == "new"))', "--goal", "maximize")

    old, new = (1 / table["adaptor_seconds"][side].mean() for side in (~new, new))
    assert verdict["better"]
    assert verdict["estimates"] == pytest.approx([old / 2048, 2 * new / 512])


def test_an_undefined_formula_is_inconclusive(cli):
    table, new, noise = recording(100)
    table.assign(ms=noise.random(100), done=1 * ~new).to_csv("t.csv", index=False)
    verdict = cli(*ARMS, "--formula", "sum(ms) / sum(done)")

    assert (verdict["code"], verdict["estimates"]) == ("untestable", None)
    assert "is undefined" in verdict["reason"]


@pytest.mark.parametrize(
    ("guardrail", "clause"),
    [
        ("statistic=p90,worse_by=0.1", None),
        ("statistic=p99,worse_by=0.1", "more than 10% worse"),
        ("statistic=p99.9,worse_by=0.1", "needs 10,000 events"),
        ("statistic=p99,limit=120", None),
        ("statistic=p99,limit=45", "must be at most 45"),
        ("statistic=p99,limit=120,worse_by=0.1", "more than 10% worse"),
        ("above=45,limit=0.05", None),
        ("metric=tps,statistic=mean,worse_by=0.05", None),
        ("metric=tps,statistic=mean,worse_by=0.005", "more than 0.5% worse"),
        ("metric=tps,statistic=mean,worse_by=0.005,goal=minimize", None),
        ("metric=tps,statistic=mean,at_least=490", None),
        ("metric=tps,statistic=p5,at_least=450", "must be at least 450"),
        ("metric=tps,below=450,limit=0.05", "must be at most 5.0%"),
        ("metric=error,limit=0.02", None),
        ("metric=error,worse_by=2", None),
        ("above=45,worse_by=0.5", "more than 50% worse"),
        ("metric=error, equals=false, at_least=0.98", None),
        ("metric=status,equals=timeout,limit=0.002", "must be at most 0.2%"),
    ],
)
def test_better_needs_every_guardrail_shown_to_hold(cli, slow_tail, guardrail, clause):
    verdict = cli(*MS, "--guardrail", "metric=error,limit=0.5", "--guardrail", guardrail)

    assert [each["holds"] for each in verdict["guardrails"]] == [True, clause is None]
    assert verdict["better"] == (clause is None)
    assert (clause or "is better") in verdict["reason"]


def test_a_limit_needs_its_exact_confidence_bound(cli, slow_tail):
    errors = slow_tail[1]["error"]
    bound = stats.binomtest(errors.sum(), len(errors), alternative="less").proportion_ci().high
    within, beyond = (cli(*MS, "--guardrail", f"metric=error,limit={bound * factor}") for factor in (1.001, 0.999))

    assert within["better"]
    assert "rows are too few" in beyond["reason"]
    assert not beyond["better"]


def test_a_few_users_show_less_of_a_limit_than_as_many_rows(cli):
    table, new, noise = recording()
    users = 2 * noise.integers(30, size=len(new)) + new
    table = table.assign(ms=noise.normal(100 - 10 * new), error=users == 1, who=users)
    table.to_csv("t.csv", index=False)
    guarded = (*MS, "--guardrail", "metric=error,limit=0.06")

    assert cli(*guarded)["better"]
    assert not cli(*guarded, "--user", "who")["better"]


def test_a_guardrail_counts_rows_without_the_objective_and_objects_to_lost_rows(cli):
    table, new, noise = recording(2000)
    failed = noise.random(2000) < 0.1
    table = table.assign(ms=np.where(failed, np.nan, noise.normal(100 - 10 * new)), error=failed & new)
    table.assign(rss=np.where(failed & new, np.nan, noise.normal(50, 1, 2000))).to_csv("t.csv", index=False)

    assert cli(*MS)["better"]
    assert cli(*MS, "--guardrail", "metric=error,limit=0.05")["code"] == "guardrail"
    assert cli(*MS, "--guardrail", "metric=rss,statistic=mean,limit=60")["code"] == "differential_attrition"


@pytest.mark.parametrize("goal", [("--objective", "ms", "--statistic", "p90"), ("--formula", "sum(ms) / sum(n)")])
@pytest.mark.parametrize(("factor", "better"), [(1.0, False), (0.9, True)])
def test_a_share_that_grows_while_the_level_falls(cli, goal, factor, better):
    noise, late = np.random.default_rng(1), np.arange(6000) >= 3000
    new = noise.random(6000) < np.where(late, 0.95, 0.05)
    ms = noise.normal(np.where(late, 96, 100), 3) * np.where(new, factor, 1)
    pd.DataFrame({"arm": np.where(new, "new", "old"), "ms": ms, "n": 1}).to_csv("t.csv", index=False)
    verdict = cli(*ARMS, *goal)

    assert (verdict["better"], verdict["test"] in ("stratified", "permutation", "fisher")) == (better, True)
    assert cli(*ARMS, *goal, "--test", "welch")["better"]


def test_a_changing_share_does_not_hide_a_broken_margin(cli):
    noise, late = np.random.default_rng(1), np.arange(4000) >= 2000
    new = noise.random(4000) < np.where(late, 0.9, 0.1)
    rss = noise.normal(np.where(late, 50, 100), 3) * np.where(new, 1.2, 1)
    table = pd.DataFrame({"arm": np.where(new, "new", "old"), "ms": noise.normal(100 - 10 * new), "rss": rss})
    table.to_csv("t.csv", index=False)
    (result,) = cli(*MS, "--guardrail", "metric=rss,statistic=p50,worse_by=0.1")["guardrails"]

    assert result["candidate"] < result["baseline"]
    assert not result["holds"]


def test_histograms_are_merged(cli):
    noise, bounds, rows = np.random.default_rng(0), ("10", "20", "40", "+Inf"), []
    for arm, shares in [("old", [0.6, 0.3, 0.1, 0]), ("new", [0.7, 0.28, 0.02, 0])] * 20:
        rows.append(
            {"arm": arm, "ms": dict(zip(bounds, noise.multinomial(500, shares).cumsum().tolist(), strict=True))}
        )
    Path("t.csv").write_text("\n".join(map(json.dumps, rows)))
    verdict = cli(*MS, "--statistic", "p95", "--guardrail", "statistic=p99,limit=35", "--output", "plots.html")

    assert verdict["better"]
    assert verdict["estimates"] == pytest.approx([30, 18.9], abs=0.6)
    with pytest.raises(InputError, match="is a histogram, which gives only percentiles"):
        cli(*MS)


@pytest.mark.parametrize(
    ("goal", "named"),
    [
        (("--objective", "ms", "--statistic", "p50"), "the p50 of ms"),
        (("--objective", "ms", "--statistic", "p99.9"), "the p99.9 of ms"),
        (("--formula", "p50(ms) / mean(tps)", "--log"), "p50(ms) / mean(tps)"),
    ],
)
def test_text_and_page_name_the_statistic_and_the_guardrails(slow_tail, goal, named):
    printed = in_process(*ARMS, *goal, "--guardrail", "metric=error,limit=0.5", "--output", "plots.html")

    for shown in (" ".join(printed.split()), Path("plots.html").read_text()):
        assert named in shown
        assert "is shown to be at most 50.0%" in shown


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--objective", "ms", "--statistic", "median"), '--statistic: should be "mean" or a percentile'),
        (("--objective", "ms", "--statistic", "p999"), "Write the 99.9th as p99.9"),
        (("--objective", "ms", "--statistic", "p99", "--test", "mannwhitney"), "compares ranks"),
        (("--objective", "ms", "--formula", "mean(ms)"), "--formula stands instead"),
        (("--formula", "sum(ms)"), "grows with the number of events"),
        (("--formula", "mean(mss)"), "no column 'mss'"),
        (("--formula", "mean(ms) * heap"), "unknown column 'heap'"),
        (("--formula", "mean(ms) / tps"), "needs one value in each arm"),
        (("--formula", "count() / seconds"), "no column 'adaptor_seconds'. .*sum.duration"),
        (("--formula", "mean(ms)", "--guardrail", "limit=0.1"), "metric is missing"),
        (("--objective", "ms", "--guardrail", "p99"), "is not key=value"),
        (("--objective", "ms", "--guardrail", "worseby=0.1"), "unknown key 'worseby'.*worse_by"),
        (("--objective", "ms", "--guardrail", "statistic=p99"), "add limit, at_least or worse_by"),
        (("--objective", "ms", "--guardrail", "statistic=p99,worse_by=10"), "write 10% as 0.1"),
        (("--objective", "ms", "--guardrail", "limit=0.1,limit=0.2"), "limit is given twice"),
        (("--objective", "ms", "--guardrail", "worse_by=0.1"), "line 2: ms is .* needs statistic=mean"),
    ],
)
def test_bad_goals_name_the_fix(cli, flags, message):
    Path("t.csv").write_text("arm,ms,tps\nold,1.5,7\nold,2,8\nnew,3,7\nnew,2,9\n")
    with pytest.raises(InputError, match=message):
        cli(*ARMS, *flags)


def test_a_weighted_gauge_counts_each_reading_once(cli):
    requests, readings = np.random.default_rng(0).integers(5, 20, 60), [101.372, 103.911] * 15 + [102.853, 99.118] * 15
    table = pd.DataFrame({"arm": ["old", "new"] * 30, "n": requests, "ms": requests * np.array(readings)})
    table.loc[table["arm"] == "new", "ms"] *= 0.96
    table.to_csv("t.csv", index=False)
    ratio = (*ARMS, "--formula", "sum(ms) / sum(n)")

    assert cli(*ratio, "--test", "welch")["better"]
    assert not cli(*ratio)["better"]
