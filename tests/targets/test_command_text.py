"""Metrics from a command's text, items of lists, and arguments with a condition."""

import json
from pathlib import Path

import pytest

import adaptor
from adaptor.core.events import field_of
from adaptor.queries.preflight import preflight_check
from adaptor.targets.command.patterns import value_of
from beds import shell, sweep
from systems import stored

PRINTED = """\
latency average = 0.412 ms
tps = 2427.184466 (without initial connection time)
  Thread Stats   Avg      Stdev     Max   +/- Stdev
    Req/Sec    56.20k     8.07k   62.00k    86.54%
     50%  250.00us
     99%    5.80ms
Transfer/sec:      1.50MB
GET: rps=10.0 (overall: 10.0)\rGET: 1.00 requests per second\rGET: 81300.81 requests per second, p50=0.303 msec
"""


def events():
    return [json.loads(body) for (body,) in stored("SELECT body FROM events")]


def test_patterns_read_the_output_of_load_generators():
    Path("printed").write_text(PRINTED)
    patterns = {
        "y": "^tps = ([0-9.]+)",
        "latency": "^latency average = ([0-9.]+ ms)",
        "rate": r"Req/Sec\s+(\S+)",
        "p99": r"^\s+99%\s+(\S+)",
        "bytes": r"^Transfer/sec:\s+(\S+)",
        "get": "^GET: ([0-9.]+) requests per second",
        "errors": {"pattern": r"Non-2xx or 3xx responses: (\d+)", "default": 0},
        "state": r"^state (\w+)$",
    }
    adaptor.run(sweep(0.5, target=shell("cat printed; echo state warm >&2", patterns=patterns)))

    (event,) = events()
    assert event.pop("seconds") > 0
    assert event == {
        **{"y": 2427.184466, "latency": 0.000412, "rate": 56200, "p99": 0.0058, "bytes": 1.5 * 2**20},
        **{"get": 81300.81, "errors": 0, "state": "warm"},
    }


@pytest.mark.parametrize(
    ("text", "value"),
    [("250.00us", 0.00025), ("1.50m", 90), ("2M", 2e6), ("-1e3", -1000), ("5%", 0.05)]
    + [(text, text) for text in ("-nanus", "inf", "1e999", "1,5", "3 apples")],
)
def test_a_unit_is_converted_and_other_text_is_no_number(text, value):
    assert value_of(text) == value


def test_no_match_fails_the_trial_and_names_the_pattern():
    script = "if [ $1 = 0.1 ]; then echo connection refused; else echo y=$1; fi"
    failed, completed = adaptor.run(sweep(0.1, 0.2, target=shell(script, patterns={"y": "y=(.+)"}))).trials

    assert (failed.status, failed.reason) == ("failed", "sh printed nothing that matches the pattern of y, 'y=(.+)'")
    assert failed.stderr == "connection refused\n"
    assert completed.mean == 0.2


def test_a_metric_may_be_an_item_of_a_list():
    target = shell("""echo '{"results": [{"mean": 3}, {"mean": 4}]}'""", output="json")

    assert adaptor.run(sweep(0.5, metric="results[1].mean", target=target)).trials[0].mean == 4


def test_paths_into_lists_leave_the_keys_of_objects_as_they_were():
    records = [{"a": [[1, 2], [3]]}, {"a": {"0": {"1": 5}}}, {"a": []}, {"a": "text"}, {"a[0][1]": 6, "b": {"c[0]": 7}}]

    assert field_of(records, "a.0.1") == [2, 5, None, None, None]
    assert field_of(records, "a[0][1]") == [2, 5, None, None, 6]
    assert field_of(records, "a[-1].0", ...) == [3, ..., ..., ..., ...]
    assert field_of(records, "b.c[0]")[-1] == 7


def test_an_argument_is_present_only_under_its_condition():
    target = shell('shift; echo "y=1 got=[$*]"', patterns={"y": r"y=(\d)", "got": "got=(.*)"})
    target["run"] += [{"arguments": ["-x", "{x}"], "when": {"x": [0.1, 0.9]}}, {"arguments": "-b", "when": {"x": 0.2}}]
    tuned = sweep(0.1, 0.2, 0.3, target=target)
    adaptor.run(tuned)

    assert [event["got"] for event in events()] == ["[-x 0.1]", "[-b]", "[]"]
    assert any(finding.endswith("sh 0.9 -x 0.9") for finding in preflight_check(tuned).findings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"patterns": {"y": "tps"}}, "target.patterns.y: has 0 groups"),
        ({"patterns": {"y": "("}}, "target.patterns.y: is not a regular expression"),
        ({"patterns": {"y": {"pattern": "(.)", "default": "0"}}}, "target.patterns.y: should be a regular expression"),
        ({"patterns": {"yy": "(.)"}}, "the study reads 'y', which has no pattern"),
        ({"run": ["echo", 1]}, "item 1 should be text"),
        ({"run": [{"arguments": ["echo"], "when": {"x": 1}}]}, "is the program"),
        ({"run": ["echo", {"arguments": ["-n"]}]}, r"target.run\[1\]: should be text, or a table"),
        ({"run": ["echo", {"arguments": ["-n"], "when": {"xx": 1}}]}, "'xx' is not a parameter. Did you mean 'x'"),
        ({"run": ["echo", {"arguments": ["-n"], "when": {"x": 2}}]}, "2 is not among the values of parameters.x"),
    ],
)
def test_a_wrong_pattern_or_condition_is_refused(keys, message):
    with pytest.raises(adaptor.InputError, match=message):
        adaptor.run(sweep(0.5, target={"type": "command", "run": ["echo"], "patterns": {"y": "(.)"}} | keys))
