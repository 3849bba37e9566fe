import signal
import time
from importlib import import_module
from multiprocessing import active_children
from pathlib import Path
from statistics import fmean

import pytest

from adaptor import AdaptorError


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module


def test_a_measurement_keeps_the_scored_trips_and_is_the_same_after_an_interruption(
    benchmark_module, village, tmp_path
):
    studies = benchmark_module("crowdnav_studies")

    def measure():
        return studies.Lab(tmp_path, village).measure("cell", (2, 10), 1, studies.DEFAULTS, 30)

    first = measure()
    [trial] = first["result"]["trials"]
    assert (len(first["overheads"]), fmean(first["overheads"])) == (30, pytest.approx(trial["mean"]))
    assert measure() == first
    (tmp_path / "cell" / "done.json").unlink()
    assert measure()["overheads"] == first["overheads"]


@pytest.mark.parametrize(
    ("staged", "verdict"),
    [([0.50, 0.61, 0.69], "staged is better"), ([0.70, 0.81, 0.89], "bayes is better"), ([0.5, 0.8, 0.75], "a tie")],
)
def test_the_comparison_can_go_either_way_or_be_a_tie(benchmark_module, staged, verdict):
    assert (
        benchmark_module("crowdnav_experiment").comparison("staged", staged, [0.6, 0.7, 0.8]).endswith(f": {verdict}.")
    )


def test_a_killed_worker_ends_the_experiment_with_a_message(benchmark_module):
    before = set(active_children())
    with pytest.raises(AdaptorError, match="worker process was killed"):  # noqa: PT012, SIM117
        with benchmark_module("crowdnav_experiment").workers(2) as in_order:
            assert list(in_order(abs, [-3, -1, -2])) == [3, 1, 2]
            in_order(time.sleep, [3600])
            list(in_order(signal.raise_signal, [signal.SIGKILL] * 3))
    assert set(active_children()) <= before


def test_ctrl_c_waits_for_no_job(benchmark_module):
    before = set(active_children())
    with pytest.raises(KeyboardInterrupt):  # noqa: PT012, SIM117
        with benchmark_module("crowdnav_experiment").workers(2) as in_order:
            next(in_order(time.sleep, [0, *[3600] * 10]))
            raise KeyboardInterrupt
    assert set(active_children()) <= before
