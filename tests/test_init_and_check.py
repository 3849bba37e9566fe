import random
from pathlib import Path

import pytest
from statsmodels.stats.power import TTestIndPower

import adaptor
from adaptor.queries.preflight import preflight_check
from adaptor.targets import open_target
from systems import command, command_json, study


@pytest.mark.parametrize("template", ["kafka", "plain", "crowdnav"])
def test_template_is_a_valid_study(template):
    command("init", "--template", template)
    loaded = adaptor.load("study.toml")

    open_target(loaded).close()
    assert loaded.rollout.splits_traffic == (template != "plain")


def test_init_overwrites_nothing():
    Path("study.toml").write_text("mine")

    assert "exists already" in command("init", status=2).stderr
    assert Path("study.toml").read_text() == "mine"


def test_check_estimates_the_events_and_changes_nothing():
    command("init", "--template", "function")
    Path("study.toml").write_text(Path("study.toml").read_text().replace("[sampling]", "[sampling]\nsamples = 2000"))
    estimate = command_json("check", "study.toml")["events"]
    assert not Path(".adaptor").exists()

    result = adaptor.run(
        adaptor.load("study.toml"), lambda c: {"latency_ms": 2 if c["timeout_ms"] == 500 else 1, "error": False}
    )
    assert result.events.accepted == pytest.approx(estimate, rel=0.05)


def test_check_says_how_many_events_min_effect_takes():
    noise = random.Random(0)
    Path("trace.csv").write_text("x,y\n" + "".join(f"0.9,{noise.gauss(5, 2)}\n" for _ in range(4000)) + "0.9,\n")
    found = preflight_check(study(promotion={"min_effect": 0.2}, target={"type": "replay", "path": "trace.csv"}))

    needed = TTestIndPower().solve_power(0.2 / found.spread, alpha=0.05, power=0.8, alternative="larger")
    assert found.spread == pytest.approx(2, rel=0.05)
    assert found.samples_for_min_effect == pytest.approx(needed, abs=2)
    assert "Of 4,001 sampled events, 1 would be rejected: y is missing." in found.findings
