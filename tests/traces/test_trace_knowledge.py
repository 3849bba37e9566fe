from pathlib import Path

import pytest

import adaptor
from adaptor.errors import InputError
from adaptor.traces.knowledge import read_knowledge
from systems import System, listing, study


def known(rows, **tables):
    Path("t.csv").write_text("\n".join(rows), encoding="utf-8")
    return read_knowledge(Path("t.csv"), study(**tables))


@pytest.mark.parametrize(
    ("values", "fields", "counts"),
    [
        (["1.1", "1.10"], ["1.1", "1.10", "1.10"], {"1.1": 1, "1.10": 2}),
        (["1.1", "1.2"], ["1.1", "1.10"], {"1.1": 1}),
        (["true", "false"], ["true", "TRUE", "False"], {"true": 2, "false": 1}),
        ([True, False], ["yes", "on", "FALSE", "0"], {True: 2, False: 2}),
        (["NA", "Zürich"], ["NA", "zu\u0308rich", ""], {"NA": 1, "Zürich": 1}),
        (["auto", 4, 0.6], ["auto", "4.0", "0.6000000000000001", "#REF!"], {"auto": 1, 4: 1, 0.6: 1}),
    ],
)
def test_fields_match_the_choices(values, fields, counts):
    parameters = {"mode": {"type": "choice", "values": values, "baseline": values[0]}}
    cells, notes = known([" Mode ,Y", *(f"{field},1" for field in fields)], parameters=parameters)

    assert {cell.configuration["mode"]: cell.summary.count for cell in cells} == counts
    assert len(notes) == (sum(counts.values()) < len(fields))


def test_situations_are_cut_into_their_ranges():
    rows = ["x,load,y", *(f"0.5,{load / 7},1" for load in range(1400)), "0.5,,1", "7,1,1"]
    cells, notes = known(rows, situation={"load": {"edges": [50]}})

    assert {cell.situation["load"]: cell.summary.count for cell in cells} == {"below 50": 350, "50 and above": 1050}
    assert notes == [
        "Left out 1 row of t.csv: load is missing.",
        "Left out 1 row of t.csv: x is outside the study's values.",
    ]


def test_options_go_beside_the_path():
    Path("t.csv").write_text("x;y;état\n0,2;1;a\n0,4;;b\n", encoding="cp1252")
    with pytest.raises(InputError, match=r'knowledge\.traces: t\.csv, line 1.*encoding = "cp1252"'):
        adaptor.run(listing(0.2, knowledge={"traces": ["t.csv"]}), System())

    tuned = listing(0.2, name="second", knowledge={"traces": [{"path": "t.csv", "encoding": "cp1252"}]})
    assert "Left out 1 row of t.csv: y is missing." in adaptor.run(tuned, System()).notes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_study_file_from_notepad(encoding):
    lines = [
        'name = "Zürich"',
        'parameters.x = { type = "float", low = 0, high = 1, baseline = 0.5 }',
        'objective.metric = "y"',
        'knowledge.traces = ["a.csv", { path = "b.csv", decimal = "," }]',
    ]
    Path("study.toml").write_bytes("\r\n".join(lines).encode(encoding))
    loaded = adaptor.load("study.toml")

    assert loaded.name == "Zürich"
    assert [(each.path, each.decimal) for each in loaded.knowledge.traces] == [("a.csv", None), ("b.csv", ",")]
