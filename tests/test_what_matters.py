"""A result names only parameters that matter, divides the gain among the changes, and says what it cannot tell."""

import itertools
import math
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

import adaptor
from adaptor.search.gp.shapley import shapley_covariance, shapley_of_products
from adaptor.stats.anova.table import anova
from adaptor.stats.summary import Summary
from systems import System, X, audit, in_process, journal, study, write_study

QUICK = {"rollout": {"steps": [0.5]}, "sampling": {"samples": 30}, "promotion": {"enabled": False}}


def two_matter(c):
    return 10 + 4 * c["a"] + 2 * c["b"]


def run(names, search, mean=two_matter, seed=0, **tables):
    tuned = study(parameters=dict.fromkeys(names, X), search=search, seed=seed, **QUICK | tables)
    return adaptor.run(tuned, System(mean, noise=0.5, seed=seed))


def listed(*configurations):
    return {"strategy": "list", "configurations": list(configurations)}


def printed_and_page(names, search, mean):
    tables = {"name": "s", "parameters": dict.fromkeys(names, X), "objective": {"metric": "y"}, "search": search}
    tuned = write_study(tables | QUICK)
    result = adaptor.run(tuned, System(mean, noise=0.5))
    in_process("report", "study.toml")
    (page,) = Path().glob("*.html")
    assert audit(tuned).mismatch is None
    return result, [" ".join(text.split()) for text in (in_process("status", "study.toml"), page.read_text("utf-8"))]


def test_adaptive_search_has_no_p_values_and_names_no_inert_parameter():
    results = [run("cdaefbgh", {"budget": 16}, name=f"s{seed}", seed=seed) for seed in range(4)]

    assert {name for result in results for name in result.model.matters} in ({"a"}, {"a", "b"})
    for result in results:
        attribution = result.model.attribution
        assert attribution.total.mean == pytest.approx(two_matter(result.best) - 15.4, abs=0.4)
        assert sum(each.difference.mean for each in attribution.contributions) == pytest.approx(attribution.total.mean)
    models = [entry["model"] for entry in journal(study(name="s0")) if "model" in entry]
    assert len(models) > 1
    assert {effect["p"] for model in models for effect in model["effects"]} == {None}


def test_parameters_that_moved_together_are_not_told_apart():
    together = listed(*[dict.fromkeys("abc", 0.1)] * 3)
    result, texts = printed_and_page("abc", together, lambda c: c["b"] * 5)

    assert (result.model.matters, result.model.is_tested) == ((), False)
    assert result.model.attribution.rest.mean == pytest.approx(-4, abs=0.3)
    for text in texts:
        assert "These trials cannot tell which of" in text
        assert "y depends on" not in text


def test_shares_are_the_shapley_values_in_result_terminal_and_report():
    def mean(c):
        return 10 + 4 * c["a"] + 2 * c["b"] + 2 * c["a"] * c["b"]

    result, texts = printed_and_page("abc", {"strategy": "grid", "points": 3}, mean)
    a, b, c = (each.difference for each in result.model.attribution.contributions)

    assert result.model.matters == ("a", "b")
    assert [a.mean, b.mean, c.mean] == pytest.approx([-3.6 - 0.81, -1.8 - 0.81, 0], abs=0.2)
    assert (a.is_clear, b.is_clear, c.is_clear) == (True, True, False)
    for text in texts:
        assert "y depends on a and b." in text
        assert "a: 0.9 to 0" in text
        assert f"{a.mean / result.model.attribution.total.mean:.0%}" in text


def test_one_trial_is_compared_with_its_control_when_maximising():
    model = run("ab", listed({"a": 1.0}), lambda c: 20 * c["a"], objective={"metric": "y", "goal": "maximize"}).model
    (change,) = model.attribution.contributions

    assert (model.matters, change.parameter, change.baseline, change.best) == (("a",), "a", 0.9, 1.0)
    assert change.difference.mean == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize("noise", [0, 1])
def test_single_events_name_nothing_where_nothing_matters(noise):
    tables = QUICK | {"sampling": {"samples": 1}, "rollout": {"steps": [1.0]}, "search": {"budget": 8}}
    tuned = study(parameters=dict.fromkeys("abc", X), **tables)

    assert adaptor.run(tuned, System(lambda _: 5, noise)).model.matters == ()


def test_many_parameters_are_sampled():
    names = "abcdefghijkl"
    model = run(names, {"strategy": "factorial", "design": "fractional", "budget": 32, "effects": 1}).model

    assert {name for name, chance in model.attribution.probabilities.items() if chance > 0.5} == {"a", "b"}


@pytest.mark.parametrize(("earlier", "is_tested"), [("factorial", True), ("bayes", False)])
def test_knowledge_is_tested_only_if_it_was_planned(earlier, is_tested):
    run("abc", {"strategy": earlier, "budget": 8}, name="earlier")
    model = run("abc", {"budget": 3}, knowledge={"studies": ["earlier"]}).model

    assert model.is_tested == is_tested
    assert [effect.factors for effect in model.effects if effect.is_significant] == [("a",), ("b",)] * is_tested


def test_trials_that_drift_are_the_unit_of_error():
    noise, cells, runs, rows = random.Random(0), {}, [], []
    for a, b, _ in itertools.product((0, 1), (0, 1), range(3)):
        level = 3 * a + noise.gauss(0, 1)
        runs.append(Summary.of([noise.gauss(level, 0.5) for _ in range(50)]))
        cells[a, b] = cells.get((a, b), Summary()) + runs[-1]
        rows.append({"a": a, "b": b, "y": runs[-1].mean})
    expected = anova_lm(ols("y ~ a * b", pd.DataFrame(rows)).fit(), typ=2)["PR(>F)"].dropna()
    effects = {":".join(effect.factors): effect for effect in anova("ab", cells, runs).effects}

    assert [effects[name].p for name in expected.index] == pytest.approx(list(expected))
    assert [effects[name].adjusted_p for name in expected.index] == pytest.approx(
        multipletests(expected, method="holm")[1]
    )


def test_shapley_formulas_agree_with_the_definition():
    before, after = np.random.default_rng(0).uniform(0.5, 1, (2, 5, 1))
    corners = np.array(list(itertools.product((False, True), repeat=5)))
    # A corner's weight in a player's Shapley value depends on how many other players have joined.
    others = corners.sum(axis=1) - corners.T
    weights = np.where(corners.T, 1, -1) / (5 * np.vectorize(math.comb)(4, others))
    kernel = np.where(corners[:, None] == corners, 1, before[:, 0]).prod(axis=2)

    assert shapley_of_products(before, after)[:, 0] == pytest.approx(
        weights @ np.where(corners, after.T, before.T).prod(axis=1)
    )
    assert shapley_covariance(before[:, 0]) == pytest.approx(weights @ kernel @ weights.T)
