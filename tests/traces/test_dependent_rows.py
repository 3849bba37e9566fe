import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

from adaptor.stats.inference.recorded import recorded_t_test


def compare(cli, rows, header="arm,y"):
    Path("t.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return cli("compare", "t.csv", "--by", "arm", "--objective", "y", "--baseline", "a", "--candidate", "b")


def p_of(old, new, turns=False):
    values, candidate = np.concatenate([old, new]), np.arange(2 * len(old)) >= len(old)
    order = np.argsort(np.arange(len(values)) % len(old) if turns else candidate, kind="stable")
    return recorded_t_test(values[order], candidate[order], np.zeros(len(values), dtype=int), 1, 0.05).p


@pytest.mark.parametrize("turns", [True, False])
def test_independent_rows_get_welchs_test_and_a_warning_if_the_arms_did_not_take_turns(cli, turns):
    old, new = np.random.default_rng(0).normal([[1], [0.8]], 1, (2, 300))
    rows = [row for pair in zip(old, new, strict=True) for row in zip("ab", pair, strict=True)]
    verdict = compare(cli, rows if turns else sorted(rows, key=lambda row: row[0]))

    assert verdict["p"] == pytest.approx(stats.ttest_ind(new, old, equal_var=False, alternative="less").pvalue)
    assert ["one after the other" in warning for warning in verdict["warnings"]] == [True] * (not turns)


@pytest.mark.parametrize("turns", [True, False])
def test_autocorrelated_arms_hold_the_level(turns):
    pairs = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(2000, 2, 1200)))[:, :, 200:]

    assert np.mean(stats.ttest_ind(pairs[:, 1], pairs[:, 0], axis=1, alternative="less").pvalue <= 0.05) > 0.25
    assert np.mean([p_of(*pair, turns) <= 0.05 for pair in pairs]) <= 0.07


def test_repeated_users_count_once(cli):
    noise = np.random.default_rng(0)
    users = [("a", "u1", 0), ("a", "u2", 1), ("a", "u3", -0.5), ("b", "u4", 0), ("b", "u5", -1), ("b", "u6", 0.4)]
    rows = [(arm, user, noise.normal(level, 0.1)) for _ in range(100) for arm, user, level in users]

    assert compare(cli, rows, "arm,nickname,y")["better"]
    assert not compare(cli, rows, "arm,user_id,y")["better"]


def test_runs_recorded_one_after_the_other(reference_data):
    runs = np.log(np.loadtxt(reference_data / "crowdnav/same-configuration.csv", delimiter=",", skiprows=1)[:5000].T)
    pairs = list(permutations(runs, 2))

    assert sum(stats.ttest_ind(b, a, equal_var=False, alternative="less").pvalue <= 0.05 for a, b in pairs) == 24
    assert sum(p_of(a, b) <= 0.05 for a, b in pairs) == 17


def test_json_on_one_line_keeps_the_order_and_the_users_of_its_rows(cli):
    noise = np.random.default_rng(0)
    users = [("a", "u1", 0), ("b", "u4", 0), ("a", "u2", 1), ("b", "u5", -1), ("a", "u3", -0.5), ("b", "u6", 0.4)]
    rows = [(arm, user, noise.normal(level, 0.1)) for _ in range(100) for arm, user, level in users]
    Path("t.json").write_text(json.dumps([{"arm": arm, "user_id": user, "y": y} for arm, user, y in rows]))
    verdict = cli("compare", "t.json", "--by", "arm", "--objective", "y", "--baseline", "a", "--candidate", "b")

    assert not verdict["better"]
    assert verdict == compare(cli, rows, "arm,user_id,y")
