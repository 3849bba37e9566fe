"""What a script or a notebook sees of a run: its progress, its result and its report."""

import os
import pty
import random
import re
import subprocess
import sys
from contextlib import suppress
from html.parser import HTMLParser
from pathlib import Path
from uuid import uuid4

import pytest

import adaptor
from surface import ROOT
from systems import COMPLAINTS, System, X, in_process, listing, study, write_study

MARKUP = "<img src=x onerror=alert(1)>"
RUN = f"""
import sys
sys.path[:0] = [{str(ROOT)!r}, {str(ROOT / "tests")!r}]
import adaptor, systems
result = adaptor.run(systems.listing(0.5, 0.1, store={{"type": "memory"}}), systems.System())
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_the_dataframe_has_a_row_for_each_trial():
    system = System(complaints=lambda c: 0.0)

    def measure(configuration):
        assert configuration["x"] != 0.5, "too large"
        return system(configuration) | {"mean": "high"}

    result = adaptor.run(listing(0.5, 0.1, guardrails=COMPLAINTS, situation={"mean": {}}), measure)
    frame = result.to_dataframe()

    assert list(frame.index) == [1, 2, 3]
    assert list(frame["parameter.x"]) == [0.5, 0.1, 0.1]
    assert list(frame["code"]) == ["candidate_failed", "completed", "completed"]
    assert list(frame["situation.mean"]) == ["high"] * 3
    assert list(frame["mean"].isna()) == list(frame["guardrail.complaint rate"].isna()) == [True, False, False]
    assert (frame.loc[2, "mean"], frame.loc[3, "control_samples"] >= 200) == (result.trials[1].mean, True)
    assert adaptor.Result.model_validate_json(result.model_dump_json()).to_dataframe().equals(frame)


def test_a_result_without_trials_has_its_views():
    with adaptor.Tuner(study()) as tuner:
        frame, html = tuner.result.to_dataframe(), tuner.result._repr_html_()
    assert frame.empty
    assert {"status", "mean", "parameter.x"} <= set(frame)
    assert "Verdict: none yet." in Page(html).text


def test_the_html_view_shows_users_text_as_text():
    def measure(configuration):
        if configuration[MARKUP] == "<b>":
            raise ValueError("<script>alert(1)</script>")
        return {f"y{MARKUP}": random.gauss(configuration[MARKUP] == "<i>", 0.01), f"s{MARKUP}": "<u>"}

    tuned = study(
        name=MARKUP,
        parameters={MARKUP: {"type": "choice", "values": ["<i>", "<b>", "<a>"], "baseline": "<i>"}},
        objective={"metric": f"y{MARKUP}"},
        situation={f"s{MARKUP}": {}},
        search={"strategy": "grid"},
        rollout={"steps": [1.0]},
    )
    page = Page(adaptor.run(tuned, measure)._repr_html_())

    assert not page.tags & {"img", "script", "i", "b", "a", "u"}
    for shown in (f"Study {MARKUP}", "<script>alert(1)</script>", f"{MARKUP} = <a>", "= <u>: promoted."):
        assert shown in page.text


def test_the_html_view_of_a_long_study_is_cut():
    tables = {"sampling": {"samples": 1}, "promotion": {"enabled": False}, "rollout": {"steps": [1.0]}}
    html = adaptor.run(study(search={"strategy": "grid", "points": 80}, **tables), System())._repr_html_()
    assert html.count("<td>search</td>") == 50
    assert "to_dataframe() has all" in html


def test_a_report_needs_no_study_file():
    tuned = listing(0.5, 0.1, name=uuid4().hex, store={"type": "memory"})
    with pytest.raises(adaptor.InputError, match="has not run"):
        adaptor.report(tuned)
    result = adaptor.run(tuned, System())
    with pytest.raises(adaptor.InputError, match="needs the Study"):
        adaptor.report(result)
    Path("tune.py").write_text("kept")
    with pytest.raises(adaptor.InputError, match="not an HTML file"):
        adaptor.report(tuned, "tune.py")

    assert result.verdict.reason in Page(adaptor.report(tuned).read_text("utf-8")).text
    assert sorted(path.name for path in Path().iterdir()) == ["report.html", "tune.py"]


def test_commands_say_why_they_cannot_read_a_study_in_memory():
    tables = {"name": uuid4().hex, "parameters": {"x": X}, "objective": {"metric": "y"}, "store": {"type": "memory"}}
    write_study(tables)
    with pytest.raises(adaptor.InputError, match="a worker would lose its events"):
        in_process("worker", "study.toml")
    with pytest.raises(adaptor.InputError, match="only in the process that runs it"):
        in_process("status", "study.toml")


def test_a_system_that_keeps_its_configuration_needs_a_store_that_lasts():
    tuned = listing(0.5, store={"type": "memory"}, apply={"type": "command", "run": ["touch", "applied-{x}"]})
    with pytest.raises(adaptor.InputError, match="nothing could restore or roll back"):
        adaptor.run(tuned, System())
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("progress", "is_shown"), [(None, False), (False, False), (True, True)])
def test_progress_is_off_in_a_pipe_unless_it_is_forced(progress, is_shown, capsys):
    adaptor.run(listing(0.5, 0.1), System(), progress=progress)
    output = capsys.readouterr()
    assert output.out == ""
    assert "Trial 3 (confirmation) completed" in output.err if is_shown else output.err == ""


def test_progress_shows_in_a_terminal():
    controller, terminal = pty.openpty()
    environment, shown = os.environ | {"TERM": "xterm", "COLUMNS": "120"}, b""
    with subprocess.Popen([sys.executable, "-c", RUN], stdout=terminal, stderr=terminal, env=environment) as process:
        os.close(terminal)
        with suppress(OSError):  # Linux reports the end of a terminal's output as an error.
            while chunk := os.read(controller, 65536):
                shown += chunk
    os.close(controller)
    assert process.returncode == 0, shown
    assert b"planning the next trial" in shown
    assert b"Trial 3 (confirmation) completed" in shown


def test_a_jupyter_kernel_updates_one_output_and_shows_the_result_as_html(monkeypatch):
    manager = pytest.importorskip("jupyter_client.manager", reason="ipykernel is not installed")
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(Path("jupyter").absolute()))
    messages = []
    with manager.run_kernel(startup_timeout=300) as kernel:
        reply = kernel.execute_interactive(RUN + "result", output_hook=messages.append, timeout=300)
    assert reply["content"]["status"] == "ok", reply

    def outputs(kind):
        return [each["content"] for each in messages if each["msg_type"] == kind]

    (first,), (result,) = outputs("display_data"), outputs("execute_result")
    last = outputs("update_display_data")[-1]
    assert "planning the next trial" in first["data"]["text/plain"]
    assert last["transient"] == first["transient"]
    assert "Trial 3 (confirmation) completed" in last["data"]["text/plain"]
    assert "Verdict: promoted." in result["data"]["text/html"]
    assert not outputs("stream")


def test_the_manual_s_examples_run():
    names = {}
    random.seed(0)
    for block in re.findall(r"^```python\n(.*?)^```$", (ROOT / "docs/python.md").read_text("utf-8"), re.S | re.M):
        exec(block, names)  # noqa: S102 - the project's own manual
    assert names["result"].promoted
    assert names["tuner"].result.promoted
    assert Path("report.html").exists()
