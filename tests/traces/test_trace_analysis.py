import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptor.errors import InputError
from adaptor.stats.anova.table import anova
from adaptor.stats.summary import Summary
from adaptor.study.formulas import field_statistic
from adaptor.traces.cells import GroupedRows, group_rows
from adaptor.traces.reader import Trace
from systems import command


@pytest.fixture
def analyze(cli):
    def run(rows, *options):
        Path("t.csv").write_text(rows if isinstance(rows, str) else "\n".join(rows), encoding="utf-8")
        return cli("analyze", "t.csv", "--objective", "y", *options)

    return run


def column_of(*fields):
    return ["a,y", *(f"{field},{place}" for place, field in enumerate(fields))]


def test_textbook_table(cli, reference_data):
    arguments = "analyze", reference_data / "reference/ToothGrowth.csv", "--objective", "len", "--factors", "supp,dose"
    (model,) = cli(*arguments, "--goal", "maximize")["models"]

    assert [(effect["factors"], effect["df"], round(effect["F"], 2)) for effect in model["effects"]] == [
        (["dose"], 2, 92.0),
        (["supp"], 1, 15.57),
        (["supp", "dose"], 2, 4.11),
    ]
    assert model["defaults"] == {"supp": "OJ", "dose": 2}
    assert "supp x dose" in command(*arguments).stdout


def test_chunks_add_up_to_the_whole(analyze):
    noise = np.random.default_rng(1)
    frame = pd.DataFrame({"a": np.sort(noise.integers(0, 3, 50_000)), "b": noise.choice(["x", "z"], 50_000)})
    frame["y"] = 1e6 + 0.05 * frame["a"] + noise.normal(size=len(frame))
    expected = anova(["a", "b"], {key: Summary.of(part) for key, part in frame.groupby(["a", "b"])["y"]})

    for text in (frame.to_csv(), frame.to_csv(sep=";", decimal=",")):
        (model,) = analyze(text)["models"]
        assert [each["F"] for each in model["effects"]] == pytest.approx([each.F for each in expected.effects])


@given(st.lists(st.tuples(*[st.text("ab\0é", max_size=size) for size in (2, 9, 4)]), min_size=1))
def test_rows_share_a_cell_only_if_their_fields_are_the_same(rows):
    Path("t.json").write_text(json.dumps([{"a": a, "b": b, "c": c, "y": 1} for a, b, c in rows]))
    cells = group_rows(
        GroupedRows(Trace(Path("t.json")), ["a", "b", "c"], field_statistic("y", "mean"), log=False)
    ).summaries

    assert {key: cell.count for key, cell in cells.items()} == Counter(rows)


def test_situation_borrows_where_data_are_few(analyze):
    rows = [f"{load},{a},{sign * a + noise}" for load, sign in ((1, 1), (9, -1)) for a in (0, 1) for noise in (0, 0.1)]
    models = analyze(["load,a,y", *rows, "8,0,5"], "--by", "load")["models"]

    assert [(model["situation"]["load"], model["defaults"]["a"]) for model in models] == [(1, 0), (9, 1), (8, 1)]
    assert "borrows" in models[2]["notes"][0]


def test_one_of_many_situations_borrows_from_its_neighbours(analyze):
    rows = [f"{load},{a},{a if load < 100 else -a}" for load in range(1, 200) for a in (0, 1)[: 1 + load % 2]]
    models = analyze(["load,a,y", *rows], "--by", "load")["models"]

    assert [model["situation"]["load"] for model in models] == list(range(1, 200))
    assert (models[49]["defaults"], models[49]["borrowed"]) == ({"a": 0}, [{"load": 51}])
    assert (models[150]["defaults"], models[150]["borrowed"]) == ({"a": 1}, [])


@pytest.mark.parametrize(
    ("fields", "levels", "default"),
    [
        (["1", "1.0", "1.00E+00", "2"], 2, 1),
        (["0.6", "0.6000000000000001", "60%", "3", "2.9999999999999996"], 2, 0.6),
        (["Zu\u0308rich", "Zürich", "Bern"], 2, "Zürich"),
        (["NA", "EU", "None"], 3, "NA"),
        (["TRUE", "true", "yes", "False"], 2, True),
        (["9007199254740993", "9007199254740992"], 2, 9007199254740993),
    ],
)
def test_spellings_of_a_level(analyze, fields, levels, default):
    (model,) = analyze(column_of(*fields), "--factors", "a")["models"]

    assert (model["events"], model["effects"][0]["df"] + 1, model["defaults"]["a"]) == (len(fields), levels, default)


@pytest.mark.parametrize("fields", [("1.10", "1.1"), ("7", "007"), ("eu", "EU"), ("2", "auto"), ("2", "#REF!")])
def test_doubtful_levels_are_refused_until_called_labels(analyze, fields):
    with pytest.raises(InputError, match=f"t.csv, line 3: a is '{fields[1]}'"):
        analyze(column_of(*fields))

    assert analyze(column_of(*fields), "--labels", "a")["models"][0]["defaults"] == {"a": fields[0]}


def test_numbers_are_one_level_however_spelled(analyze):
    assert analyze(column_of("0.5", "0.50", "2"), "--numbers", "a")["models"][0]["effects"][0]["df"] == 1


def test_rows_left_out_are_counted_by_reason(analyze):
    rows = ["a,y", "1,1", "2,2", "1,", "1,NA", "NA,3", "1,inf", "1,1e200", "1,0", "Total,9"]
    result = analyze(rows, "--log")

    assert result["models"][0]["events"] == 2
    assert sorted(note.removeprefix("Left out ").replace(" of t.csv", "") for note in result["notes"]) == [
        "1 row: 'Total' in the last row marks it as a summary.",
        "1 row: a is missing.",
        "1 row: y is beyond 1e+100, too large for the statistics.",
        "1 row: y is not above 0, as the log transform needs.",
        "1 row: y is not finite.",
        "2 rows: y is missing.",
    ]


def test_export_is_a_trace(analyze):
    rows = ["a,y,junk,adaptor.arm,adaptor.rejection", "1,1,,control,", "2,2,,candidate,", "#REF!,text,x,,it is late"]
    result = analyze(rows)

    assert result["models"][0]["defaults"] == {"a": 1}
    assert "Left out 1 row of t.csv: the study rejected the event." in result["notes"]
    assert analyze(rows, "--factors", "adaptor.arm")["models"][0]["defaults"] == {"adaptor.arm": "control"}


def test_ids_and_timestamps_are_not_factors(analyze):
    rows = ["user,when,a,y", *(f"u{n},2024-03-01 10:00:{n // 100:02},{n % 2},{n % 7}" for n in range(3000))]
    result = analyze(rows)

    assert list(result["models"][0]["defaults"]) == ["a"]
    assert [note.split(":")[0] for note in result["notes"]] == ["'user' is not a factor", "'when' is not a factor"]
    with pytest.raises(InputError, match=r"'user' in t\.csv has over 1,000 levels.*likely an id"):
        analyze(rows, "--factors", "user,a")


def test_too_many_cells_are_refused(analyze):
    with pytest.raises(InputError, match="over 300,000 cells"):
        analyze(["a,b,y", *(f"{a},{b},1" for a in range(600) for b in range(600))], "--factors", "a,b")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,y1\n1,2\n", [], "Did you mean 'y1'?"),
        ("a,y\n1,2\n2,fast\n", [], "line 3: y is 'fast', which is not a number"),
        ("a,y\n", [], "no rows"),
        ("a,y\n1,2\n", ["--factors", "a,A"], "named twice"),
        ("a,y\n1,2\n", ["--encoding", "ansi-ish"], "--encoding: unknown encoding"),
    ],
)
def test_wrong_input_is_explained(analyze, content, options, message):
    with pytest.raises(InputError, match=message):
        analyze(content, *options)


def test_wrong_trace_exits_with_2():
    assert "Cannot read absent.csv" in command("analyze", "absent.csv", "--objective", "y", status=2).stderr


def test_labels_silence_the_note_on_a_decimal_comma_in_any_letter_case(cli):
    Path("t.csv").write_text('cores,y\n"0,1",1\n"0,1",2\n"2,3",5\n"2,3",7\n')
    arguments = "analyze", "t.csv", "--objective", "y", "--factors", "Cores"

    assert "decimal comma" in str(cli(*arguments))
    assert "decimal comma" not in str(cli(*arguments, "--labels", "Cores"))
