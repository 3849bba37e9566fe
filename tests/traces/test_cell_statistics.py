"""A percentile or a formula in each cell of a trace, as prior knowledge and in `analyze`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adaptor
from adaptor.errors import InputError
from adaptor.traces import cell_statistics
from adaptor.traces.knowledge import read_knowledge
from systems import System, listing, study


@pytest.fixture
def table():
    """With a lower x the typical row is faster, and the tail slower. Each level has two spellings."""
    noise = np.random.default_rng(0)
    x = noise.choice([0.2, 0.5, 0.9], 9000, p=[0.6, 0.2, 0.2])
    table = pd.DataFrame({"x": x, "y": noise.lognormal(x, 1.2 - x), "cpu": noise.lognormal(size=9000)})
    table.assign(x=[f"{each:.{1 + row % 2}f}" for row, each in enumerate(x)]).to_csv("t.csv", index=False)
    return table


def cells_of(**objective):
    cells, notes = read_knowledge(Path("t.csv"), study(objective=objective))
    return {cell.configuration["x"]: cell.summary for cell in cells}, notes


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ({"metric": "y", "statistic": "p99"}, lambda x, rows: np.quantile(rows["y"], 0.99)),
        ({"metric": "y", "statistic": "p50", "transform": "log"}, lambda x, rows: np.log(np.median(rows["y"]))),
        ({"formula": "sum(y) / sum(cpu) + 10 * x"}, lambda x, rows: rows["y"].sum() / rows["cpu"].sum() + 10 * x),
    ],
)
def test_each_cell_is_the_statistic_of_its_rows(table, objective, expected):
    cells, notes = cells_of(**objective)

    assert {x: (cell.count, cell.mean) for x, cell in cells.items()} == {
        x: (len(rows), pytest.approx(expected(x, rows))) for x, rows in table.groupby("x")
    }
    assert not notes


def test_a_cells_standard_error_is_the_ratios(table):
    cell, rows = cells_of(formula="sum(y) / sum(cpu)")[0][0.5], table[table["x"] == 0.5]
    resampled = stats.bootstrap(
        (rows["y"], rows["cpu"]),
        lambda y, cpu: y.sum() / cpu.sum(),
        paired=True,
        method="basic",
        n_resamples=999,
        rng=0,
    )

    assert (cell.variance / cell.count) ** 0.5 == pytest.approx(resampled.standard_error, rel=0.1)


def test_cells_that_do_not_fit_in_memory_are_read_in_several_passes(table, monkeypatch):
    at_once = cells_of(metric="y", statistic="p90")[0]
    monkeypatch.setattr(cell_statistics, "MAX_VALUES", 5000)
    in_passes = cells_of(metric="y", statistic="p90")[0]

    assert (in_passes[0.5], in_passes[0.9]) == (at_once[0.5], at_once[0.9])
    assert (in_passes[0.2].count, in_passes[0.2].mean) == (at_once[0.2].count, pytest.approx(at_once[0.2].mean))
    assert in_passes[0.2].squares ** 0.5 == pytest.approx(at_once[0.2].squares ** 0.5, rel=0.3)


def test_notes_name_short_and_undefined_cells(table):
    (short,) = cells_of(metric="y", statistic="p99.5")[1]
    cells, (undefined,) = cells_of(formula="mean(y) / (x - 0.5)")

    assert "In 2 of the 3 cells" in short
    assert "needs 2,000 events of each cell" in short
    assert cells.keys() == {0.2, 0.9}
    assert f"{(table['x'] == 0.5).sum():,} rows" in undefined


def test_analyze_ranks_by_the_statistic(cli, table):
    def model(*goal):
        return cli("analyze", "t.csv", "--factors", "x", "--numbers", "x", *goal)["models"][0]

    assert model("--objective", "y", "--statistic", "p50")["defaults"] == {"x": 0.2}
    assert model("--objective", "mean(y) / X")["defaults"] == {"x": 0.9}
    tail = model("--objective", "y", "--statistic", "p99")
    assert tail["defaults"] == {"x": 0.9}
    assert tail["effects"][0]["p"] < 0.001
    assert model("--objective", "y", "--statistic", "p99.9")["effects"][0]["p"] is None
    with pytest.raises(InputError, match="'cpu' is not a factor"):
        model("--objective", "mean(y) / cpu")


@pytest.mark.parametrize("objective", [{"metric": "y", "statistic": "p50"}, {"formula": "mean(y) * x"}])
def test_a_study_of_another_statistic_is_no_knowledge(objective):
    adaptor.run(listing(0.2, name="mean"), system=System())
    with pytest.raises(InputError, match=r"'mean' measured y with .* They must agree"):
        adaptor.run(listing(0.2, objective=objective, knowledge={"studies": ["mean"]}), system=System())
