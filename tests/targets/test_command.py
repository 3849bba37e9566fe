import json
import sys
from pathlib import Path

import pytest

import adaptor
from adaptor.cli.init import StudyTemplate, init
from adaptor.queries.preflight import preflight_check
from adaptor.targets import open_target
from adaptor.targets.command.output import last_object
from beds import shell, sweep
from systems import audit, stored, study


def events():
    return [json.loads(body) for (body,) in stored("SELECT body FROM events")]


def test_each_value_stays_one_argument_and_no_shell_reads_it():
    texts = ["two words", 'it\'s "quoted"', "$(touch hacked); `touch hacked`", "{x} *", ""]
    Path("folder").mkdir()
    Path("folder/echo.py").write_text(
        "import json, os, sys\n"
        "print(json.dumps({'y': 1, 'got': sys.argv[1:], 'variable': os.environ['V'], 'input': sys.stdin.read()}))"
    )
    Path("folder/study.toml").write_text(f"""
        name = "echo"
        objective.metric = "y"
        sampling.samples = 1
        promotion.enabled = false
        parameters.text = {{ type = "choice", values = {json.dumps(texts)}, baseline = "" }}
        parameters.on = {{ type = "choice", values = [true, false], baseline = true }}
        parameters.rate = {{ type = "float", low = 0, high = 1, baseline = 0.000012345678 }}
        search = {{ strategy = "list", configurations = [{", ".join(f"{{text = {json.dumps(t)}}}" for t in texts)}] }}
        [target]
        type = "command"
        run = ["{sys.executable}", "-S", "echo.py", "{{text}}", "--on={{on}}", "{{{{{{rate}}}}}}"]
        environment = {{ V = "<{{text}}>" }}
        output = "json"
    """)
    adaptor.run(adaptor.load("folder/study.toml"))

    assert [each["got"] for each in events()] == [[text, "--on=true", "{1.2345678e-05}"] for text in texts]
    assert [(each["variable"], each["input"]) for each in events()] == [(f"<{text}>", "") for text in texts]
    assert not list(Path().rglob("hacked"))


def test_wall_time_covers_the_run_unless_the_program_gives_its_own():
    timed = adaptor.run(sweep(0.05, 0.1, metric="seconds", target={"type": "command", "run": ["sleep", "{x}"]}))
    own = adaptor.run(sweep(0.5, name="own", metric="seconds", target=shell("echo '{\"seconds\": 7}'", output="json")))

    assert all(trial.mean >= trial.configuration["x"] for trial in timed.trials)
    assert own.trials[0].mean == 7


def test_a_crash_fails_its_trial_alone_and_keeps_the_end_of_standard_error():
    script = """case $1 in
        0.1) head -c 20000000 /dev/urandom >&2; echo the cause >&2; exit 3;;
        0.2) kill -SEGV $$;;
        0.3) echo no event;;
        0.4) kill 0;;
        *) head -c 20000000 /dev/zero; echo '{"y": 1}';;
    esac"""
    tuned = sweep(0.1, 0.2, 0.3, 0.4, 0.5, target=shell(script, output="json"), parallel={"workers": 2})
    trials = adaptor.run(tuned).trials

    assert [(trial.status, trial.reason) for trial in trials] == [
        ("failed", "sh exited with status 3"),
        ("failed", "sh was ended by SIGSEGV"),
        ("failed", "sh printed no JSON object, or its last one was broken"),
        ("failed", "sh was ended by SIGTERM"),
        ("completed", None),
    ]
    assert trials[0].stderr.endswith("the cause\n")
    assert 16_000 < len(trials[0].stderr.encode()) <= 16 * 1024
    assert audit(tuned).mismatch is None


@pytest.mark.parametrize(
    ("printed", "event"),
    [
        ('{"y": 1}\n{"y": 2}\ndone {ok}\n', {"y": 2}),
        ('result: {\n "y": {"z": "}{\\""}\n}', {"y": {"z": '}{"'}}),
        ('{"y": 1}\n{"inner": {"y": 2}, "y', None),
        ('{"a":' * 5000, None),
        ("[1, 2]", None),
    ],
    ids=["last", "nested", "cut off", "deep", "no object"],
)
def test_the_event_is_the_last_whole_object(printed, event):
    assert last_object(printed) == event


def test_secrets_that_a_program_echoes_are_hidden(monkeypatch):
    monkeypatch.setenv("DB", "hun{ter}}2-open")
    monkeypatch.setenv("ARGUMENT", "sesame-street")
    monkeypatch.setenv("CLOUD_TOKEN", "inherited-value")
    # The first is across the start of what is kept.
    script = 'echo $URL >&2; printf %16320s >&2; echo "$URL $2 $CLOUD_TOKEN $KEY $N" >&2; exit 1'
    target = shell(script, environment={"URL": "db://me:hun{ter}}2-open@h/{x}", "KEY": "k3y", "N": "4"})
    target["run"].append("sesame-street")
    tuned = sweep(0.5, metric="seconds", target=target)

    stderr = adaptor.run(tuned).trials[0].stderr
    said = str([stored("SELECT * FROM journal"), preflight_check(tuned).findings])
    assert stderr.endswith("<URL>0.5 <ARGUMENT> <CLOUD_TOKEN> <KEY> 4\n")
    assert not [secret for secret in ("2-open", "sesame", "inherited", "k3y") if secret in said]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"run": ["no-such-program"]}, "there is no program 'no-such-program' on the PATH"),
        ({"run": ["sleep 1"]}, "No shell splits it"),
        ({"run": "sleep 1"}, "should be a list"),
        ({"run": ["./plain.sh"]}, "is not executable"),
        ({"run": ["sleep", "{xx}"]}, r"target.run\[1\]: {xx} is not a parameter. Did you mean 'x'"),
        ({"run": ["true"], "environment": {"A": "{"}}, "target.environment.A: has a brace"),
        ({"run": ["true"], "timout": 1}, "Did you mean 'timeout'"),
    ],
)
def test_a_wrong_command_is_refused_before_anything_runs(keys, message):
    Path("plain.sh").touch()

    with pytest.raises(adaptor.InputError, match=message):
        adaptor.run(sweep(0.5, metric="seconds", target={"type": "command", **keys}))
    assert not Path(".adaptor").exists()


def test_a_metric_that_timing_cannot_give_is_refused():
    with pytest.raises(adaptor.InputError, match="the study reads 'y'"):
        adaptor.run(sweep(0.5, target=shell("true")))


def test_every_program_that_a_choice_names_must_exist():
    tools = {"tool": {"type": "choice", "values": ["true", "no-such-tool"], "baseline": "true"}}

    with pytest.raises(adaptor.InputError, match="no-such-tool"):
        open_target(
            study(parameters=tools, objective={"metric": "seconds"}, target={"type": "command", "run": ["{tool}"]})
        )


def test_check_shows_the_command_and_does_not_run_it():
    findings = preflight_check(
        sweep(0.5, metric="seconds", target={"type": "command", "run": ["touch", "a b"]})
    ).findings

    assert "The baseline runs as: touch 'a b'" in findings
    assert any("The parameter x does not reach the program" in finding for finding in findings)
    assert not Path("a b").exists()


@pytest.mark.parametrize("template", [StudyTemplate.command, StudyTemplate.http])
def test_template_is_a_valid_study(template):
    init(template=template)

    open_target(adaptor.load("study.toml")).close()
    assert adaptor.load("study.toml").target.type == template
