from pathlib import Path

import pytest

import adaptor
from systems import System, command, stored

VALID = """name = "router"
[objective]
metric = "y"
[parameters]
x = { type = "float", low = 0.0, high = 1.0, baseline = 0.9 }
"""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VALID + "[serch]", "unknown key 'serch'. Did you mean 'search'?"),
        (VALID + "[search]\nbudgit = 3", "search: unknown key 'budgit'. Did you mean 'budget'?"),
        (VALID + "[search]\nstrategy = 'bayse'", "search.strategy: unknown value 'bayse'. Did you mean 'bayes'?"),
        (VALID + "[search]\nbudget = 0", "search.budget: should be greater than or equal to 1"),
        (VALID + "[search]\nstrategy = 'list'", "needs configurations"),
        (VALID + "[search]\nstrategy = 'list'\nconfigurations = [{x = 3}]", "search.configurations[0]: x = 3"),
        (VALID + "[search]\npoints = 3", 'points belongs to strategy = "grid"'),
        (VALID + "[rollout]\nsteps = [0.5, 0.1]", "rollout: steps must grow, as in [0.1, 0.5]"),
        (VALID + "[rollout]\nsteps = [10, 50]", "rollout.steps[0]: should be less than or equal to 1"),
        (VALID + "[[guardrails]]\nmetric = 'c'\nlimit = 12", "guardrails[0]: limit (12.0) is a rate"),
        (VALID + "[guardrails]\nmetric = 'c'\nlimit = 0.1", "guardrails: should be a list"),
        (VALID + "[situation]\nload = { edges = [5, 2] }", "situation.load: edges must rise"),
        (VALID.replace("0.9", "2"), "parameters.x: baseline (2.0) must lie between low (0.0) and high (1.0)"),
        (VALID.replace(", baseline = 0.9", ""), "parameters.x.baseline: is missing"),
        (VALID.replace("float", "flaot"), "parameters.x: unknown type 'flaot'. Did you mean 'float'?"),
        (VALID.replace("low", "log = true, low"), "log = true needs low above 0"),
        (VALID.replace("1.0", "inf"), "parameters.x.high: should be a finite number"),
        (VALID.replace('name = "router"', ""), 'name: is missing. Add name = "my-study"'),
        (VALID.replace("router", "${NOT_SET_ANYWHERE}"), "name needs the environment variable NOT_SET_ANYWHERE"),
        (VALID + "[search", "not valid TOML"),
    ],
)
def test_mistake_gets_the_key_and_the_fix(text, message):
    Path("study.toml").write_text(text)

    with pytest.raises(adaptor.InputError) as raised:
        adaptor.load("study.toml")
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VALID + "[serch]", "Did you mean 'search'?"),
        (VALID, "target: is missing"),
        (VALID + "[target]\ntype = 'crowdnab'", "Did you mean 'crowdnav'?"),
    ],
)
def test_wrong_study_exits_with_2_and_stores_nothing(text, message):
    Path("study.toml").write_text(text)
    done = command("run", "study.toml", "--json", status=2)

    assert message in done.stderr
    assert done.stdout == ""
    assert not Path(".adaptor").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_file_saved_by_notepad_loads(encoding):
    Path("study.toml").write_text(VALID.replace("router", "Eichstätt"), encoding=encoding, newline="\r\n")

    assert adaptor.load("study.toml").name == "Eichstätt"


def test_paths_are_relative_to_the_file_and_secrets_stay_out_of_the_journal(monkeypatch):
    monkeypatch.setenv("SECRET", 'hunter2"\n[oops]')
    Path("sub").mkdir()
    Path("sub/known.csv").write_text("x,y\n0,1\n1,2\n")
    Path("sub/study.toml").write_text(
        VALID + "[knowledge]\ntraces = ['known.csv']\n[store]\npath = 'own.db'\n[limits]\nevents = 10\n"
        "[target]\ntype = 'kafka'\npassword = '${SECRET}'"
    )
    study = adaptor.load("sub/study.toml")
    adaptor.run(study, System())

    assert study.target.password == 'hunter2"\n[oops]'
    assert "hunter2" not in repr(study) + str(stored("SELECT entry FROM journal", "sub/own.db"))
