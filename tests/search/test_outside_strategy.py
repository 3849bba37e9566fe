"""A strategy that another package adds through an entry point."""

import shutil
import sys
from pathlib import Path

import pytest

import adaptor
from systems import command

MODULE = """
from adaptor.search.base import Proposal, Strategy

class RandomSearch(Strategy):
    def propose(self, history):
        return [Proposal({"x": history.random(self.study.seed).random()})]
"""
ENTRY_POINTS = (
    "[adaptor.strategies]\nrandom = outside:RandomSearch\nbayes2 = outside:RandomSearch\nwrong = outside:Proposal\n"
)
UNKNOWN = r"search\.strategy: unknown value 'random'\. Use one of: staged, bayes,"
STUDY = """
name = "s"
parameters.x = { type = "float", low = 0, high = 1, baseline = 0.9 }
objective.metric = "y"
sampling.samples = 5
rollout.steps = [1.0]
search = { strategy = "%s", budget = 4 }
"""


@pytest.fixture(autouse=True)
def package(tmp_path, monkeypatch):
    metadata = tmp_path / "site" / "outside-1.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: outside\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(ENTRY_POINTS)
    (metadata.parent / "outside.py").write_text(MODULE)
    monkeypatch.syspath_prepend(metadata.parent)
    yield metadata.parent
    sys.modules.pop("outside", None)


def study(strategy):
    Path("study.toml").write_text(STUDY % strategy)
    return adaptor.load("study.toml")


def system(configuration):
    return {"y": 1 + configuration["x"]}


def test_it_runs_and_its_journal_opens_after_it_is_uninstalled(package):
    result = adaptor.run(study("random"), system)
    searched = [trial.configuration["x"] for trial in result.trials if trial.phase == "search"]
    assert (len(searched), result.best) == (4, {"x": min(searched)})

    shutil.rmtree(package)
    with pytest.raises(adaptor.InputError, match=UNKNOWN):
        study("random")
    study("staged")
    for name, *arguments in (["status"], ["audit"], ["predict", "x=0.5"]):
        command(name, "study.toml", *arguments)


@pytest.mark.parametrize("name", ["run", "check"])
def test_an_unknown_name_is_rejected(name):
    Path("study.toml").write_text(STUDY % "nonsense" + 'target = { type = "command", run = ["true"], output = "json" }')
    done = command(name, "study.toml", status=2)

    assert "search.strategy: unknown value 'nonsense'. Use one of: staged, bayes," in " ".join(done.stderr.split())


def test_a_misspelt_name_is_corrected():
    with pytest.raises(adaptor.InputError, match=r"search\.strategy: unknown value 'randon'\. Did you mean 'random'"):
        study("randon")


def test_it_must_extend_the_base_class():
    with pytest.raises(adaptor.InputError, match="'wrong' must extend"):
        adaptor.run(study("wrong"), system)
