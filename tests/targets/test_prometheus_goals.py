"""Percentiles, floors and formulas through Prometheus. On a busy machine a scrape may fail, and spoil any window."""

import json
import random
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlencode

import pytest

import adaptor
from adaptor.client import Client
from adaptor.queries.preflight import preflight_check
from adaptor.targets import open_target
from adaptor.targets.prometheus.events import event_of
from adaptor.targets.prometheus.reader import Reading, Window
from prometheus_server import Service, fetch, scraped_service
from systems import audit, listing, stored

BUCKETS = "sum by (le) (increase(seconds_bucket[$window]))"
P90 = {"metric": "y", "statistic": "p90"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with scraped_service(tmp_path_factory.mktemp("prometheus")) as service:
        service.prometheus.wait_for("rate(seconds_count[600ms]) > 0")
        yield service


def measured(queries, x=0.1, url="http://127.0.0.1:9", to="http://127.0.0.1:9", measure=None, **tables):
    defaults = {
        "apply": {"type": "http", "configuration_url": to, "settle": 0.25},
        "measure": {"type": "prometheus", "url": url, "window": 0.6, "queries": queries, "max_invalid_windows": 30}
        | (measure or {}),
        "objective": P90,
        "sampling": {"samples": 3},
        "promotion": {"enabled": False},
        "limits": {"seconds": 120},
    }
    return listing(x, **defaults | tables)


def on(service, queries, **options):
    return measured(queries, url=service.prometheus.url, to=service.url, **options)


def scored_windows():
    rows = stored("SELECT body FROM events WHERE tag LIKE '%candidate' AND rejection IS NULL ORDER BY position")
    return [json.loads(body) for (body,) in rows]


def test_a_percentile_is_that_of_all_requests_as_prometheus_computes_it(service):
    tuned = on(service, {"y": BUCKETS}, x=0.49, record=["p50(y)", "count() / seconds"], rollout={"steps": [1.0]})
    (trial,) = adaptor.run(tuned).trials

    windows = scored_windows()[: trial.samples]
    spans = (f"sum by (le) (increase(seconds_bucket[600ms] @ {each['window_end']:.3f}))" for each in windows)
    query = urlencode({"query": f"histogram_quantile(0.9, {' + '.join(spans)})"})
    (expected,) = json.loads(fetch(f"{service.prometheus.url}/api/v1/query?{query}"))["data"]["result"]
    assert trial.mean == pytest.approx(float(expected["value"][1]), rel=1e-9)
    assert 0.5 < trial.mean < 2
    assert {(*each["y"], each["adaptor_seconds"]) for each in windows} == {("0.5", "2", "+Inf", 0.6)}
    assert audit(tuned).ok


def test_histograms_without_requests_fail_the_trial(service):
    tuned = on(service, {"y": BUCKETS}, x=Service.IDLE, measure={"max_invalid_windows": 2})
    (trial,) = adaptor.run(tuned).trials

    assert trial.status == "failed"
    assert stored("SELECT 1 FROM events WHERE rejection = 'y is a histogram without observations'")


def test_buckets_that_differ_between_instances_are_not_added_up(service):
    with service.lock:
        service.counts |= {f'mixed_bucket{{pod="{pod}",le="{le}"}}': 0 for pod in "12" for le in (pod, "+Inf")}
    service.prometheus.wait_for("count_over_time(mixed_bucket[600ms]) > 1")
    findings = preflight_check(on(service, {"y": BUCKETS.replace("seconds", "mixed")})).findings

    assert any("y adds up histograms whose buckets differ: mixed_bucket" in each for each in findings)


def test_check_says_when_a_percentile_is_one_of_windows(service):
    service.prometheus.wait_for("rate(seconds_count[600ms]) > 0")
    guardrails = [{"metric": "mean", "statistic": "p95", "limit": 3}]
    tuned = on(service, {"y": BUCKETS, "mean": "vector(2)"}, guardrails=guardrails, promotion={"samples": 30})
    findings = preflight_check(tuned).findings

    (warning,) = (each for each in findings if "percentile of windows" in each)
    assert warning.startswith("Warning: mean has one number for each window, so its p95")
    assert any("p90 of y needs 100 observations in each arm's 30 histograms" in each for each in findings)


@pytest.mark.parametrize(
    ("query", "is_histogram"),
    [
        (BUCKETS, True),
        ('sum(increase(x_bucket{path="/le=1"}[$window])) BY (arm, le)  # not histogram_quantile(', True),
        ("sum without (instance) (increase(x_bucket[$window]))", True),
        ("increase(x_bucket[$window])", True),
        (f"histogram_quantile(0.9, {BUCKETS})", False),
        (f"max({BUCKETS})", False),
        ("sum without (le) (increase(x_bucket[$window]))", False),
        ('sum by (le) (rate(x_bucket{le="0.5"}[$window]))', False),
        ("avg_over_time(token_bucket[$window])", False),
        ("sum by (level) (increase(x[$window]))", False),
    ],
)
def test_a_query_that_keeps_le_is_a_histogram(query, is_histogram):
    tuned = measured({"y": query})

    assert tuned.sampling.histograms == ("y",) * is_histogram
    open_target(tuned).close()


@pytest.mark.parametrize(
    ("query", "fault"),
    [
        (BUCKETS.replace("increase", "rate"), "has rate"),
        (BUCKETS.replace("sum", "avg"), "has avg"),
        (f"{BUCKETS} / 60", "has /"),
        ("sum by (le) (seconds_bucket)", "does not take the increase"),
    ],
)
def test_buckets_that_are_not_counts_of_the_window_are_refused(query, fault):
    with pytest.raises(adaptor.InputError, match=rf"measure.queries.y: is a histogram.* {fault}.*Write it as"):
        open_target(measured({"y": query}))


def test_a_native_histogram_is_refused_with_the_fix():
    """The test's service cannot expose one, since that takes protobuf."""

    class Native(BaseHTTPRequestHandler):
        def do_GET(self):
            vector = {"resultType": "vector", "result": [{"metric": {}, "histogram": [1, {"count": "2", "sum": "1"}]}]}
            data = {"resultType": "scalar", "result": [1, "1000"]} if "time%28" in self.path else vector
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"status": "success", "data": data}).encode())

    with HTTPServer(("127.0.0.1", 0), Native) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        with pytest.raises(adaptor.InputError, match=r"queries\.y: returns a native histogram.*classic buckets"):
            preflight_check(measured({"y": "sum(increase(seconds[$window]))"}, url=url, to=url))
        server.shutdown()


SLOW, FAST = {"1": 50, "+Inf": 100}, {"1": 99, "+Inf": 100}


@pytest.mark.parametrize(
    ("guardrail", "bad", "good"),
    [
        ({"statistic": "mean", "at_least": 5}, 4.0, 6.0),
        ({"statistic": "p95", "limit": 5}, 6.0, 4.0),
        ({"below": 5, "limit": 0.1}, 4.0, 6.0),
        ({"above": 5, "at_least": 0.9}, 4.0, 6.0),
        ({"at_least": 0.9}, 0.0, 1.0),
        ({"above": 5, "worse_by": 0.1}, 6.0, 4.0),
        ({"statistic": "mean", "worse_by": 0.1}, None, 1e9),
        ({"statistic": "p95", "limit": 1}, SLOW, FAST),
        ({"statistic": "p25", "at_least": 0.3}, FAST, SLOW),
    ],
)
def test_an_unusable_window_can_only_count_against_its_arm(guardrail, bad, good):
    queries = {"a": "a", "b": "b", "cost": BUCKETS if isinstance(good, dict) else "cost"}
    tuned = measured(queries, objective={"formula": "sum(a) / sum(b)"}, guardrails=[{"metric": "cost", **guardrail}])

    def kept(value, is_candidate=True):
        readings = {"a": Reading(1.0), "b": Reading(None, "returned nothing"), "cost": Reading(value)}
        event = json.loads(event_of(tuned, Window(0, 600), readings, is_candidate))
        assert event["adaptor_invalid"] == "b returned nothing"
        assert "a" not in event
        return event.get("cost")

    assert (kept(bad), kept(good)) == (bad, None)
    assert kept(bad, is_candidate=False) == (None if "worse_by" in guardrail else bad)


def test_a_holdback_is_measured_by_label_and_its_bad_windows_fail_nothing(service, kafka_servers):
    topic = f"test-{uuid.uuid4().hex[:8]}"
    tuned = on(
        service,
        {"y": BUCKETS.replace("(le)", "(arm, le)")},
        apply={"type": "kafka", "servers": kafka_servers, "commands": topic, "settle": 0.25},
        measure={"arm_label": "arm", "max_invalid_windows": 1},
        rollout={"steps": [0.5], "holdback": 0.3},
        promotion={"samples": 30},
    )
    noise = random.Random(0)

    def offline(configuration):
        return {"y": {"0.5": noise.randint(45, 49) * (configuration["x"] < 0.5), "2": 50, "+Inf": 50}}

    assert adaptor.run(tuned.model_copy(update={"apply": None}), offline).promoted

    def watch(events):
        limits = tuned.limits.model_copy(update={"events": events})
        return adaptor.run(tuned.model_copy(update={"watch": True, "limits": limits}))

    try:
        with Client(kafka_servers, topic, "test", {"x": 0.9}) as service.client:
            service.x = Service.IDLE
            watch(8)
            service.x = 0.9
            result = watch(12)
    finally:
        service.client = None

    rows = stored("SELECT tag, body FROM events WHERE tag LIKE '%.h0.%' AND rejection IS NULL")
    assert {(tag, json.loads(body)["y"]["0.5"] > 0) for tag, body in rows} == {
        ("b1.h0.candidate", True),
        ("b1.h0.control", False),
    }
    assert (result.promoted, result.rollbacks) == (True, 0)
    assert audit(tuned).ok
