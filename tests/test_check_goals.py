"""`adaptor check` on percentiles, formulas, guardrails and recorded metrics."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from adaptor.queries.preflight import preflight_check
from systems import X, listing, study, write_study

P95 = {"metric": "y", "statistic": "p95"}


def checked(rows=8000, **tables):
    random = np.random.default_rng(0)
    y, cpu = random.normal(10, 2, rows), random.uniform(1, 3, rows)
    Path("trace.csv").write_text(
        "x,y,cpu,zero,memory\n" + "".join(f"0.9,{a},{b},0,\n" for a, b in zip(y, cpu, strict=True))
    )
    return preflight_check(study(target={"type": "replay", "path": "trace.csv"}, **tables)), y, cpu


def says(report, text):
    return any(text in finding for finding in report.findings)


def detectable(spread, samples):
    return (stats.norm.ppf(0.95) + stats.norm.ppf(0.8)) * spread * math.sqrt(2 / samples)


def test_the_detectable_gain_of_a_percentile_follows_from_the_density_at_it():
    report, *_ = checked(objective=P95, promotion={"samples": 1000})

    spread = math.sqrt(0.95 * 0.05) / stats.norm.pdf(stats.norm.ppf(0.95), scale=1) * 2
    assert report.detectable_effect == pytest.approx(detectable(spread, 1000), rel=0.25)
    assert says(
        report, "needs 200 events of each arm, so that 10 lie beyond the percentile. The confirmation has 1,000"
    )


def test_the_detectable_gain_of_a_ratio_is_the_delta_method_s():
    report, y, cpu = checked(objective={"formula": "sum(y) / sum(cpu)"})

    spread = np.std(y - y.sum() / cpu.sum() * cpu) / cpu.mean()
    assert report.detectable_effect == pytest.approx(detectable(spread, 200), rel=0.05)


def test_too_few_events_give_no_detectable_gain():
    small_sample, *_ = checked(150, objective=P95)
    small_confirmation, *_ = checked(objective=P95, promotion={"samples": 100})

    assert (small_sample.detectable_effect, small_confirmation.detectable_effect) == (None, None)
    assert says(small_sample, "that takes a sample of 200 events, and this check has 150")
    assert says(small_confirmation, "A confirmation of 100 will be inconclusive")


def test_each_guardrail_is_shown_with_its_measured_value():
    guardrails = [
        P95 | {"limit": 20, "worse_by": 0.1},
        {"metric": "cpu", "statistic": "mean", "at_least": 2.5},
        {"metric": "cpu", "above": 2, "limit": 0.9},
    ]
    report, y, cpu = checked(1000, guardrails=guardrails)
    p95 = np.quantile(y, 0.95)

    assert {
        f"The y p95 must be at most 20, and at most 10% above the control. In the sample it is {p95:.4g}.",
        f"The cpu mean must be at least 2.5. In the sample it is {cpu.mean():.4g}, which already breaks that.",
        f"The rate of cpu above 2 must be at most 90.0%. In the sample it is {np.mean(cpu > 2):.1%}.",
    } <= set(report.findings)


def test_an_undefined_formula_and_a_missing_recorded_field_are_reported():
    report, *_ = checked(100, objective={"formula": "sum(y) / sum(zero)"}, record=["cpu", "p50(memory)"])

    assert says(report, "Warning: sum(y) / sum(zero) is undefined on the sample")
    assert says(report, "no sampled event has a usable memory")
    assert not says(report, "usable cpu")
    assert report.detectable_effect is None


def test_the_estimate_allows_for_the_blocks_of_a_search_trial():
    plain, blocked = (preflight_check(listing(0.1, 0.2, rollout={"steps": [1.0], "blocks": n})) for n in (0, 5))

    assert blocked.events == plain.events + 2 * 60
    assert blocked.switches == plain.switches + 2 * 8


def test_an_argument_is_masked_only_if_it_may_be_a_secret(monkeypatch):
    values = {"PGDATABASE": "postgres", "TENANT": "tenant-17", "MYSQL_PWD": "swordfish", "DSN": "x://a:hunter22@b"}
    for name, value in values.items():
        monkeypatch.setenv(name, value)
    run = ["true", "postgres", "${TENANT}", "swordfish", "x://a:hunter22@b", "{x}"]
    tables = {"name": "test", "parameters": {"x": X}, "objective": {"metric": "seconds"}}
    apply = {"type": "command", "run": run, "environment": {"PGDATABASE": "postgres"}}
    report = preflight_check(write_study(tables | {"measure": {"type": "command", "run": run}, "apply": apply}))

    shown = "true postgres '<TENANT>' '<MYSQL_PWD>' 'x://a:<DSN>@b' 0.9"
    assert {f"The baseline runs as: {shown}", f"The baseline is applied with: {shown}"} <= set(report.findings)
