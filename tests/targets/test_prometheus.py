"""The prometheus source against a real server. On a busy machine a scrape may fail, and spoil any window."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import pytest

import adaptor
from adaptor.client import Client
from adaptor.errors import AdaptorError
from adaptor.queries.preflight import preflight_check
from adaptor.targets import open_target
from adaptor.targets.prometheus.promql import parse
from prometheus_server import Prometheus, Service, scraped_service
from stores.proxy import certificate
from systems import audit, eventually, journal, listing, stored

WINDOW = 0.6
REQUESTS = "sum(increase(seconds_count[$window]))"
QUERIES = {
    "y": f"sum(increase(seconds_sum[$window])) / {REQUESTS}",
    "errors": "sum(rate(errors_total[$window])) or vector(0)",
    "p99": "histogram_quantile(0.99, sum by (le) (rate(seconds_bucket[$window])))",
    "memory": "memory",
}


@pytest.fixture(scope="module")
def scraped(tmp_path_factory):
    with scraped_service(tmp_path_factory.mktemp("prometheus")) as service:
        yield service


@pytest.fixture
def service(scraped):
    scraped.x, scraped.changes, scraped.client = 0.9, [], None
    scraped.prometheus.wait_for("rate(seconds_count[600ms]) > 0")
    return scraped


def watched(url, *xs, to, measure=None, **tables):
    defaults = {
        "apply": {"type": "http", "configuration_url": to, "settle": 0.25},
        "measure": {"type": "prometheus", "url": url, "window": WINDOW, "queries": QUERIES, "max_invalid_windows": 30}
        | (measure or {}),
        "sampling": {"samples": 2},
        "promotion": {"enabled": False},
        "limits": {"seconds": 120},
    }
    return listing(*xs or [0.1], **defaults | tables)


def tuning(service, *xs, **tables):
    return watched(service.prometheus.url, *xs, to=service.url, **tables)


def windows():
    rows = stored("SELECT tag, rejection, body FROM events ORDER BY position")
    return [{"tag": tag, "rejection": rejection, **json.loads(body)} for tag, rejection, body in rows]


def mean_of(**limits):
    return [{"metric": metric, "statistic": "mean", "limit": limit} for metric, limit in limits.items()]


@pytest.mark.parametrize("seconds", [WINDOW / 2, 2.1 * WINDOW])
def test_no_window_that_overlaps_the_warm_up_is_scored(service, seconds):
    tuned = tuning(service, sampling={"samples": 2, "warmup_seconds": seconds, "min_seconds": 3 * WINDOW})
    (trial,) = adaptor.run(tuned).trials
    own = [each for each in windows() if each["tag"] == "t1.s0.candidate"]
    scored = [each for each in own if not each["rejection"]][-trial.samples :]
    assert trial.status == "completed"
    assert scored[0]["window_start"] >= own[0]["window_start"] + seconds
    assert audit(tuned).ok


def test_windows_follow_the_change_and_never_overlap_across_runs_and_are_replayed(service):
    adaptor.run(tuning(service, 0.1, 0.5, limits={"events": 1}))
    tuned = tuning(service, 0.1, 0.5)
    result = adaptor.run(tuned)

    assert [trial.mean for trial in result.trials] == pytest.approx([0.1, 0.5], rel=0.05)
    assert all(before["window_end"] < after["window_start"] for before, after in pairwise(windows()))
    for window in windows():
        assert window["window_end"] - window["window_start"] == pytest.approx(WINDOW, abs=1e-4)
        changed, x = max(change for change in service.changes if change[0] < window["window_end"])
        assert window["window_start"] >= changed + 0.25
        assert x == {"t1": 0.1, "t2": 0.5}[window["tag"][:2]]
    assert service.x == 0.9
    assert audit(tuned).mismatch is None
    once = {"sampling": {"samples": 2}, "promotion": {"enabled": False}}
    replayed = adaptor.run(listing(0.1, 0.5, name="again", target={"type": "replay", "study": "test"}, **once))
    assert [trial.mean for trial in replayed.trials] == pytest.approx([trial.mean for trial in result.trials])


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        (Service.IDLE, "y is NaN"),
        (Service.SLOW, "p99 is a quantile beyond the histogram's last bucket"),
        (Service.FROZEN, "memory reads a stale series: memory has no recent sample"),
        (Service.RESET, "y reads a counter that was reset: seconds_sum"),
        (Service.GONE, "y returned nothing"),
    ],
    ids=["NaN", "beyond the last bucket", "stale", "reset", "empty"],
)
def test_a_doubtful_window_is_stored_with_its_reason_and_passes_no_guardrail(service, x, reason):
    measure = {"max_invalid_windows": 2, "max_delay": 0.5}
    tuned = tuning(
        service, x, measure=measure, sampling={"samples": 1}, guardrails=mean_of(errors=1, p99=10, memory=10)
    )
    (trial,) = adaptor.run(tuned).trials

    own = [window for window in windows() if window["tag"].endswith("candidate")]
    assert trial.status == "failed"
    assert "2 windows could not be scored" in trial.reason
    assert any(reason in window["rejection"] for window in own)
    assert not [field for window in own for field in ("y", "errors", "p99", "memory") if field in window]
    assert [reading["candidate"]["count"] for reading in journal(tuned, "trial_ended")[0]["readings"]] == [0, 0, 0]
    assert service.x == 0.9
    assert audit(tuned).mismatch is None


def test_a_quantile_that_is_capped_over_the_limit_still_counts_against_the_candidate(service):
    measure, tables = {"max_invalid_windows": 2}, {"guardrails": mean_of(p99=1.99), "sampling": {"samples": 1}}
    (trial,) = adaptor.run(tuning(service, Service.SLOW, measure=measure, **tables)).trials

    assert trial.status in ("aborted", "failed")
    assert {window.get("p99") for window in windows() if window["tag"].endswith("candidate")} - {None} == {2}


def test_errors_whose_series_appears_with_the_candidate_break_its_guardrail(service):
    tuned = tuning(service, Service.FAILING, guardrails=mean_of(errors=1), sampling={"samples": 4})
    (trial,) = adaptor.run(tuned).trials

    scored = [window for window in windows() if not window["rejection"]]
    assert (trial.status, trial.reason[:19]) == ("aborted", "the errors mean was")
    assert {(window["tag"].endswith("candidate"), window["errors"] > 0) for window in scored} == {
        (False,) * 2,
        (True,) * 2,
    }


def test_a_canary_is_measured_beside_its_control(service, kafka_servers):
    topic = f"test-{uuid.uuid4().hex[:8]}"
    queries = {"y": QUERIES["y"], "errors": QUERIES["errors"].replace("vector(0)", f"0 * {REQUESTS}")}
    queries = {name: text.replace("sum(", "sum by (arm) (") for name, text in queries.items()}
    queries["p99"] = QUERIES["p99"].replace("(le)", "(le, arm)")
    tuned = tuning(
        service,
        0.1,
        apply={"type": "kafka", "servers": kafka_servers, "commands": topic, "settle": 0.25},
        measure={"arm_label": "arm", "queries": queries},
        rollout={"steps": [0.2, 0.5]},
        promotion={"samples": 6},
        guardrails=mean_of(errors=0.01, p99=3),
    )
    with Client(kafka_servers, topic, "test", {"x": 0.9}) as service.client:
        result = adaptor.run(tuned)

    assert result.promoted, result.verdict
    scored = [window for window in windows() if not window["rejection"]]
    for arm, x in (("control", 0.9), ("candidate", 0.1)):
        own = [window["y"] for window in scored if window["tag"].endswith(arm)]
        assert own == pytest.approx([x] * len(own), rel=0.1)
    assert [window["window_start"] for window in windows()[::2]] == [each["window_start"] for each in windows()[1::2]]
    assert audit(tuned).mismatch is None


def test_check_runs_each_query_and_estimates_the_duration(service):
    queries = {"y": "vector(3)", "errors": "sum(rate(misspelt[$window])) or vector(0)", "nan": "0 / 0"}
    report = preflight_check(tuning(service, measure={"queries": queries}))

    assert "In the last 0.6 s, y was 3." in report.findings
    assert any("measure.queries.errors: No series misspelt has a sample" in each for each in report.findings)
    assert any("nan is NaN" in each for each in report.findings)
    assert report.seconds >= 2 * WINDOW
    assert service.changes == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"queries": {"y": "sum(rate(never_total[$window]))"}}, r"queries.y: returns nothing.*`or vector\(0\)`"),
        ({"queries": {"y": "sum("}}, "measure.queries.y: Prometheus refuses it: .*unclosed"),
        ({"queries": {"y": "last_over_time(seconds_bucket[$window])"}, "window": 600}, "series, and an event needs"),
        ({"queries": {"y": "memory[$window]"}}, "does not return a number"),
        ({"queries": {"y": "vector(1)"}, "arm_label": "arm"}, "its result has no label arm"),
    ],
)
def test_check_fails_on_a_query_that_gives_no_single_number(service, keys, message):
    with pytest.raises(adaptor.InputError, match=message):
        preflight_check(tuning(service, measure=keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"queries": {"yy": "up"}}, "the study reads 'y', which has no query"),
        ({"queries": {"y": "rate(a[5m])"}}, r"measure.queries.y: the range \[5m\] is longer than the window"),
        ({"queries": {"y": "rate(a[$__interval])"}}, r"Write \[\$window\]"),
        ({"queries": {"y": "a - a offset 1h"}}, "outside the window"),
        ({"queries": {"y": "max_over_time(rate(a[$window])[$window:])"}}, "begins before the window"),
        ({"queries": {"y": "up", "window_end": "up"}}, "adaptor writes the field window_end itself"),
        ({"arm_label": "a) or (b"}, "should be the name of a label"),
        ({"username": "me"}, "give both"),
        ({"username": "me", "password": "word", "bearer_token": "token"}, "give only one"),
        ({"bearer_token": "Bearer x"}, "the token alone"),
        ({"ca_file": "ca.pem"}, "needs a URL that starts with https"),
    ],
)
def test_a_wrong_table_is_refused_before_anything_is_asked(scraped, keys, message):
    with pytest.raises(adaptor.InputError, match=message):
        open_target(tuning(scraped, measure=keys))


def test_the_series_of_a_query_are_found_among_its_keywords_labels_and_strings():
    buckets = 'sum without (pod) (rate(h_bucket{path=~"a}[5m]#$window"}[$window]))'
    rest = 'or on (a) group_left (b) job:x:mean > bool 1e3 unless {__name__="order"} and(orders) # offset 5m'
    query = parse(f"histogram_quantile(0.9, {buckets}) {rest}", 1500, "key")

    assert query.counters == ('h_bucket{path=~"a}[5m]#$window"}',)
    assert query.selectors == (*query.counters, "job:x:mean", '{__name__="order"}', "orders")
    assert query.quantiles[0][1] == buckets.replace("[$window]", "[1500ms]")


def test_a_bearer_token_is_sent_and_never_shown(service):
    def check(token):
        measure = {"bearer_token": token, "queries": {"y": "vector(3)"}}
        return preflight_check(watched(f"{service.url}/proxy/", to=service.url, measure=measure))

    assert "In the last 0.6 s, y was 3." in check("open-sesame").findings
    with pytest.raises(AdaptorError, match=r"401 Unauthorized. Check measure.bearer_token") as refusal:
        check("close-sesame")
    assert "sesame" not in str(refusal.value)


def test_basic_authentication_over_tls(service):
    certificate("server")
    users = {"me": "$2b$04$T2JYp5wU8CD2jRz5oxk.IeA8VtBrl6HOtVNO3XP96Qp9JPCM6PrD."}
    tls = {"cert_file": "server.pem", "key_file": "server.key"}
    Path("web.yml").write_text(json.dumps({"tls_server_config": tls, "basic_auth_users": users}))

    with Prometheus(Path.cwd(), "{}", "--web.config.file=web.yml") as secured:

        def said(**keys):
            measure = {"queries": {"y": "vector(3)"}, "username": "me", **keys}
            try:
                tuned = watched(secured.url.replace("http", "https"), to=service.url, measure=measure)
                return str(preflight_check(tuned).findings)
            except AdaptorError as error:
                return str(error)

        eventually(lambda: "y was 3" in said(password="open sesame", ca_file="server.pem"))
        assert "401 Unauthorized" in said(password="wrong", ca_file="server.pem")
        assert "is not trusted" in said(password="open sesame")


def test_an_outage_holds_the_run_on_the_baseline(service):
    tuned = tuning(service, 0.1, sampling={"samples": 3})
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(adaptor.run, tuned)
        eventually(lambda: service.x == 0.1)
        service.prometheus.__exit__()
        try:
            eventually(lambda: journal(tuned, "held") and service.x == 0.9)
        finally:
            service.prometheus.__enter__()
        result = run.result()

    assert "does not answer" in journal(tuned, "held")[0]["reason"]
    assert (result.trials[0].status, result.trials[0].mean) == ("completed", pytest.approx(0.1, rel=0.05))
    assert audit(tuned).mismatch is None
