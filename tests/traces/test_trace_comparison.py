import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from adaptor.errors import InputError

SCIPY = {
    "welch": lambda old, new, side: stats.ttest_ind(new, old, equal_var=False, alternative=side),
    "pooled": lambda old, new, side: stats.ttest_ind(new, old, alternative=side),
    "mannwhitney": lambda old, new, side: stats.mannwhitneyu(new, old, alternative=side),
}


@pytest.fixture
def arms():
    noise = np.random.default_rng(3)
    old, new = noise.lognormal(1, 0.5, 80), noise.lognormal(0.6, 0.3, 50)
    with Path("wide.csv").open("w") as wide, Path("long.csv").open("w") as long:
        csv.writer(wide).writerows([("old", "new"), *zip(old, [*new, *[""] * 30], strict=True)])
        csv.writer(long).writerows([("arm", "ms"), *((1, value) for value in old), *((2, value) for value in new)])
    return old, new


@pytest.mark.parametrize("test", SCIPY)
def test_columns(cli, arms, test):
    verdict = cli("compare", "wide.csv", "--baseline", "old", "--candidate", "new", "--log", "--test", test)

    assert verdict["p"] == pytest.approx(SCIPY[test](*map(np.log, arms), "less").pvalue)
    assert verdict["better"]


def test_groups(cli, arms):
    columns = ["--by", "arm", "--objective", "ms"]
    arguments = ["compare", "long.csv", *columns, "--goal", "maximize", "--baseline", "1", "--candidate"]
    verdict = cli(*arguments, "2.0")

    assert verdict["difference"] == pytest.approx(arms[1].mean() - arms[0].mean())
    assert not verdict["better"]
    with pytest.raises(InputError, match="no row where arm is '3'"):
        cli(*arguments, "3")


def test_versions_that_are_the_same_number(cli):
    Path("t.csv").write_text("v,y\n1.1,1\n1.1,3\n1.10,5\n1.10,7\n2,10\n2.0,12\n")
    arguments = ["compare", "t.csv", "--by", "v", "--objective", "y", "--candidate"]

    assert cli(*arguments, "1.10", "--baseline", "1.1")["difference"] == 4
    with pytest.raises(InputError, match=r"line 4: v is '1\.10', and '1\.1' at t\.csv, line 2"):
        cli(*arguments, "2", "--baseline", "1.1")
    assert cli(*arguments, "2", "--baseline", "1.1", "--numbers", "v")["difference"] == 7


@pytest.mark.parametrize("test", SCIPY)
@pytest.mark.parametrize("candidate", ["overhead2", "overhead3", "overhead4"])
def test_four_sigmas(cli, reference_data, candidate, test):
    path = reference_data / "crowdnav/four-sigmas.csv"
    old, new = (pd.read_csv(path)[name].dropna() for name in ("overhead1", candidate))
    verdict = cli("compare", path, "--baseline", "overhead1", "--candidate", candidate, "--test", test)

    assert verdict["p"] == pytest.approx(SCIPY[test](old, new, "less").pvalue, rel=1e-9, abs=0)


@pytest.mark.parametrize("test", SCIPY)
@pytest.mark.parametrize("metric", ["sum_game_rounds", "retention_1", "retention_7"])
def test_cookie_cats(cli, reference_data, metric, test):
    path = reference_data / "reference/cookie_cats.csv"
    new, old = (part.astype(float) for _, part in pd.read_csv(path).groupby("version")[metric])
    arms = "--by", "version", "--baseline", "gate_40", "--candidate", "gate_30"
    verdict = cli("compare", path, *arms, "--objective", metric, "--goal", "maximize", "--test", test)

    assert verdict["p"] == pytest.approx(SCIPY[test](old, new, "greater").pvalue, rel=1e-9, abs=0)
