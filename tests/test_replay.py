import csv
import json
import random
from pathlib import Path

import pytest

import adaptor
from systems import COMPLAINTS, System, X, listing, stored, study

REPLAY = {"target": {"type": "replay", "path": "trace.csv"}}


def write_trace(counts, **situations):
    """Interleaved rows. The digits of `y` past the third say which row it is."""
    noise, rows = random.Random(0), []
    for load, sign in situations.items() or [(None, 1)]:
        rows += [
            (x, load, sign * x + round(noise.gauss(0, 0.05), 3)) for x, count in counts.items() for _ in range(count)
        ]
    noise.shuffle(rows)
    rows = [(x, load, y + place * 1e-9, x == 0) for place, (x, load, y) in enumerate(rows)]
    with Path("trace.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("x", "load", "y", "complaint"), *rows])
    return rows


def served(arm):
    return [json.loads(body)["y"] for (body,) in stored(f"SELECT body FROM events WHERE tag LIKE '{arm}'")]


@pytest.mark.parametrize("rollout", [{}, {"rollout": {"steps": [0.1, 0.5]}}])
def test_events_are_served_in_recorded_order_each_once(rollout):
    rows = write_trace({0: 100, 0.2: 400, 0.5: 400, 0.9: 400})
    result = adaptor.run(listing(0, 0.5, 0.2, guardrails=COMPLAINTS, **REPLAY, **rollout))

    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed", "completed"]
    assert result.configuration == {"x": 0.2}
    for x, events in ((0.2, served("t3%candidate") + served("t4%candidate")), (0.9, served("%control"))):
        assert events == [y for at, _, y, _ in rows if at == x][: len(events)]


def test_too_few_events_for_a_verdict_are_counted_and_best_still_stands():
    write_trace({0.2: 230, 0.5: 20, 0.9: 150})
    result = adaptor.run(listing(0.5, 0.2, **REPLAY))

    assert [trial.samples for trial in result.trials[:2]] == [20, 60]
    assert (result.best, result.promoted, result.trials[-1].status) == ({"x": 0.2}, False, "inconclusive")
    assert "missing 30 events of the candidate and 50 events of the baseline" in result.verdict.reason


@pytest.mark.parametrize("strategy", ["staged", "bayes", "grid", "factorial"])
def test_sparse_table_with_failed_runs(reference_data, strategy):
    path = reference_data / "tables/gpu-convolution.csv"
    with path.open() as file:
        names, *rows = csv.reader(file)
    table = {tuple(map(int, row[:-1])): row[-1] for row in rows}
    first = next(iter(table))
    parameters = {
        name: {"type": "choice", "values": sorted({key[place] for key in table}), "baseline": first[place]}
        for place, name in enumerate(names[:-1])
    }
    tuned = study(
        parameters=parameters,
        objective={"metric": "milliseconds", "transform": "log"},
        search={"strategy": strategy, "budget": 40},
        target={"type": "replay", "path": str(path)},
    )
    result = adaptor.run(tuned)

    for trial in result.trials[:-1]:
        recorded = table[tuple(trial.configuration.values())]
        assert (trial.status, trial.mean) == (("completed", float(recorded)) if recorded else ("failed", None))
    assert float(table[tuple(result.best.values())]) < 0.5 * float(table[first])


def test_each_situation_is_tuned_in_turn_or_one_is_chosen():
    write_trace({0.2: 300, 0.9: 300, 1.0: 300}, low=1, high=-1)
    both = adaptor.run(listing(0.2, 1.0, situation={"load": {}}, **REPLAY))
    one = adaptor.run(listing(0.2, 1.0, name="one", target=REPLAY["target"] | {"where": {"load": "high"}}))

    assert {each.situation["load"]: each.configuration["x"] for each in both.situations} == {"low": 0.2, "high": 1.0}
    assert one.configuration == {"x": 1.0}


def test_changed_study_replays_from_the_start_and_knows_nothing():
    write_trace({0.2: 300, 0.5: 300, 0.9: 300})
    adaptor.run(listing(0.2, **REPLAY))
    second, fresh = (adaptor.run(listing(0.5, name=name, **REPLAY)) for name in ("test", "fresh"))

    assert second.configuration == {"x": 0.5}
    assert second.trials[0].mean == fresh.trials[0].mean


def test_resumed_replay_serves_nothing_twice_and_notices_a_changed_trace():
    write_trace({0.2: 300, 0.9: 300})
    while not adaptor.run(listing(0.2, limits={"events": 70}, **REPLAY)).finished:
        pass
    assert len(set(served("%"))) == len(served("%")) == 460

    write_trace({0.2: 301, 0.9: 300})
    with pytest.raises(adaptor.InputError, match="--again"):
        adaptor.run(listing(0.2, **REPLAY))


def test_another_study_as_the_source():
    adaptor.run(listing(0.2, 0.5, name="live", sampling={"samples": 300}), System())
    result = adaptor.run(study(search={"strategy": "grid"}, target={"type": "replay", "study": "live"}))

    assert sorted(trial.configuration["x"] for trial in result.trials[:-1]) == [0.2, 0.5, 0.9]
    assert result.configuration == {"x": 0.2}


def test_rows_outside_the_parameters_are_counted():
    write_trace({0.2: 7, 0.5: 70, 0.9: 70})

    assert "left out 7 rows" in adaptor.run(study(parameters={"x": X | {"low": 0.3}}, **REPLAY)).notes[0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"search": {"strategy": "list", "configurations": [{"x": 0.3}]}}, "no row with x = 0.3"),
        ({"objective": {"metric": "why"}}, "no column 'why'"),
        ({"target": {"type": "replay"}}, "either path"),
        ({"target": {"type": "replay", "study": "nobody"}}, "no study 'nobody'"),
        ({"target": REPLAY["target"] | {"where": {"x": 5}}}, "no row to replay"),
    ],
)
def test_wrong_replay(tables, message):
    write_trace({0.2: 5, 0.9: 5})

    with pytest.raises(adaptor.InputError, match=message):
        adaptor.run(study(**REPLAY | tables))


def test_replay_cannot_take_over_a_live_study():
    write_trace({0.2: 5, 0.9: 5})
    adaptor.run(listing(0.2), System())

    with pytest.raises(adaptor.InputError, match="new name"):
        adaptor.run(listing(0.2, **REPLAY))


def test_replay_knows_a_traces_repeated_users():
    users = [(0.9, "a", 0), (0.9, "b", 1), (0.9, "c", -0.5), (0.1, "d", 0), (0.1, "e", -1), (0.1, "f", 0.4)] * 200
    for column in ("nickname", "user_id"):
        Path("trace.csv").write_text(f"x,{column},y\n" + "".join(f"{x},{user},{y}\n" for x, user, y in users))
        assert adaptor.run(listing(0.1, name=column, **REPLAY)).promoted == (column == "nickname")


def test_warm_up_and_earlier_replays_of_a_stored_study_are_not_served():
    system = System(lambda c: c["x"] + 50 * (system.xs()[-4:] != [c["x"]] * 4))
    adaptor.run(listing(0.2, name="live", rollout={"steps": [1.0]}, sampling={"samples": 60, "warmup": 3}), system)
    for again in (False, True):
        first = adaptor.run(listing(0.2, name="first", target={"type": "replay", "study": "live"}), again=again)
    second = adaptor.run(listing(0.2, target={"type": "replay", "study": "first"}, sampling={"samples": 1000}))

    assert first.verdict.difference == pytest.approx(-0.7, abs=0.05)
    assert second.trials[0].samples == 260


def test_mixed_choice_and_ambiguous_situations():
    Path("trace.csv").write_text("x;release;y\nauto;1.1;3\n4,0;1.1;1\nAUTO;1.10;2\n")
    tables = {"parameters": {"x": {"type": "choice", "values": ["auto", 4], "baseline": "auto"}}}
    with pytest.raises(adaptor.InputError, match=r'labels = \["release"\]'):
        adaptor.run(study(situation={"release": {}}, **tables, **REPLAY))

    result = adaptor.run(study(situation={"release": {}}, target=REPLAY["target"] | {"labels": ["release"]}, **tables))
    assert {each.situation["release"]: each.best["x"] for each in result.situations} == {"1.1": 4, "1.10": "auto"}
