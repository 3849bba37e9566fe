from pathlib import Path

import pytest

import adaptor
from adaptor.targets import open_target
from systems import command, command_json


@pytest.mark.parametrize("template", ["kafka", "plain", "crowdnav"])
def test_template_is_a_valid_study(template):
    command("init", "--template", template)
    study = adaptor.load("study.toml")

    open_target(study).close()
    assert study.rollout.splits_traffic == (template != "plain")


def test_init_overwrites_nothing():
    Path("study.toml").write_text("mine")

    assert "exists already" in command("init", status=2).stderr
    assert Path("study.toml").read_text() == "mine"


def test_check_estimates_the_events_and_changes_nothing():
    command("init", "--template", "function")
    estimate = command_json("check", "study.toml")["events"]
    assert not Path(".adaptor").exists()

    result = adaptor.run(adaptor.load("study.toml"), lambda c: {"latency_ms": c["timeout_ms"], "error": False})
    assert result.events.accepted == pytest.approx(estimate, rel=0.05)
