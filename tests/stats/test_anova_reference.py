"""The ANOVA on published data."""

import pandas as pd
import pytest

from adaptor.stats.anova.table import anova
from adaptor.stats.summary import Summary


def analyze(frame, factors, response):
    cells = {}
    for *key, value in frame[[*factors, response]].itertuples(index=False):
        cells.setdefault(tuple(key), []).append(value)
    return anova(factors, {key: Summary.of(values) for key, values in cells.items()})


# SmLs06's values share seven leading digits, and parsing them as doubles leaves nine or ten.
@pytest.mark.parametrize(("name", "tolerance"), [("SiRstv", 1e-12), ("SmLs03", 1e-14), ("SmLs06", 1e-9)])
def test_nist_certified_values(reference_data, name, tolerance):
    lines = [line.split() for line in (reference_data / f"reference/{name}.dat").read_text().splitlines()]
    between, within = (
        [float(word) for line in lines if line[:1] == [source] for word in line[2:]] for source in ("Between", "Within")
    )
    frame = pd.DataFrame([(group, float(y)) for group, y in filter(None, lines[60:])], columns=["group", "y"])
    result = analyze(frame, ["group"], "y")
    (effect,) = result.effects
    found = [effect.df, effect.sum_of_squares, effect.F, result.residual_df, result.residual_squares]
    assert found == pytest.approx([*between[:2], between[3], *within[:2]], rel=tolerance, abs=0)


def test_tooth_growth(reference_data):
    frame = pd.read_csv(reference_data / "reference/ToothGrowth.csv")
    result = analyze(frame, ["supp", "dose"], "len")
    assert [(each.factors, each.df, round(each.F, 3)) for each in result.effects] == [
        (("dose",), 2, 92.0),
        (("supp",), 1, 15.572),
        (("supp", "dose"), 2, 4.107),
    ]
    assert dict(result.level_means["dose"]) == pytest.approx(frame.groupby("dose")["len"].mean().to_dict())


@pytest.mark.parametrize("factors", [["block", "N", "P", "K"], ["N", "P", "K", "block"]])
def test_npk_confounds_blocks_with_the_three_factor_interaction(reference_data, factors):
    result = analyze(pd.read_csv(reference_data / "reference/npk.csv"), factors, "yield")
    assert {":".join(each.factors): round(each.F, 3) for each in result.effects} == {
        "block": 4.447, "N": 12.259, "P": 0.544, "K": 6.166, "N:P": 1.378, "N:K": 2.146, "P:K": 0.031,
    }  # fmt: skip
    aliased = {each.factors: each.aliases for each in result.effects if each.aliases}
    assert aliased == {("block",): (("N", "P", "K"),)}
    assert result.residual_df == 12


@pytest.mark.parametrize("name", ["gpu-convolution", "hsmgp", "storm-rs", "storm-wc3", "x264"])
def test_real_tables_get_every_main_effect_tested(reference_data, name):
    frame = pd.read_csv(reference_data / f"tables/{name}.csv").dropna()
    factors = [column for column in frame.columns[:-1] if column != "throughput"]
    result = analyze(frame, factors, frame.columns[-1])
    assert {(factor,) for factor in factors} < {effect.factors for effect in result.effects}
    assert all(0 <= effect.p <= 1 for effect in result.effects)
    assert result.count == 1 + result.residual_df + sum(effect.df for effect in result.effects)
    assert any("pooled" in note for note in result.notes)
