import numpy as np
import pytest
from scipy import stats

from adaptor.stats.trees import BernoulliLeaves, Forest, NormalLeaves
from adaptor.stats.trees.leaves import Moments
from adaptor.stats.trees.splits import ALPHA, BETA

LEAVES = NormalLeaves(weight=0.3, freedom=4.0, noise=0.5)
VALUES = np.array([0.3, 1.4, -0.2, 0.9, 1.1])


def moments(values):
    return Moments(*np.array([len(values), np.mean(values), np.var(values) * len(values)]))


def evidence(values, leaves=LEAVES):
    shape = leaves.noise * (np.eye(len(values)) + 1 / leaves.weight)
    return stats.multivariate_t(np.zeros(len(values)), shape, df=leaves.freedom).logpdf(values)


def fitted(count=80, repetitions=2, particles=6):
    random = np.random.default_rng(0)
    rows = random.random((count, 2))
    forest = Forest(LEAVES, 2, repetitions, particles, random)
    forest.learn(rows, 3 * (rows[:, 0] > 0.5) + rows[:, 1] + random.normal(0, 0.3, count))
    return forest


def test_marginal_likelihood_is_a_multivariate_t():
    assert LEAVES.evidence(moments(VALUES)) == pytest.approx(evidence(VALUES))


def test_predictive_is_the_student_t_of_its_mean_and_variance():
    points, freedom = moments(VALUES), LEAVES.freedom + len(VALUES)
    mean, variance = LEAVES.predict(points)
    student = stats.t(freedom, mean, np.sqrt(variance * (freedom - 2) / freedom))
    for value in (-2.0, 0.5, 3.0):
        assert student.logpdf(value) == pytest.approx(evidence([*VALUES, value]) - evidence(VALUES))
        assert student.logpdf(value) == pytest.approx(LEAVES.evidence(points.adding(value)) - LEAVES.evidence(points))


def test_bernoulli_leaves_are_beta_binomial():
    leaves, points = BernoulliLeaves(0.5, 2.0), moments([1, 0, 0, 1, 0])
    assert np.exp(leaves.evidence(points)) * 10 == pytest.approx(stats.betabinom(5, 0.5, 2.0).pmf(2))
    assert leaves.predict(points)[0] == pytest.approx(stats.beta(2.5, 5.0).mean())
    chance, before = leaves.predict(points)
    after = chance * leaves.predict(points.adding(1))[1] + (1 - chance) * leaves.predict(points.adding(0))[1]
    assert leaves.gain(points) == pytest.approx(before - after)


def test_alc_is_the_expected_fall_in_variance():
    forest, random = fitted(30, 1, 3), np.random.default_rng(1)
    rows, weights = random.random((6, 2)), random.random(6)
    falls = np.zeros((3, 6))
    for tree, (homes, leaves) in enumerate(zip(*map(forest.trees.leaves, (forest.rows, rows)), strict=True)):
        for at, leaf in enumerate(leaves):
            values = forest.values[homes == leaf]
            outcomes = np.linspace(-60, 60, 6001)
            joint = np.column_stack([np.tile(values, (len(outcomes), 1)), outcomes])
            count = joint.shape[1]
            density = stats.multivariate_t(
                np.zeros(count), LEAVES.noise * (np.eye(count) + 1 / LEAVES.weight), df=LEAVES.freedom
            ).pdf(joint)
            after = LEAVES.predict(Moments(count, joint.mean(axis=1), joint.var(axis=1) * count))[1]
            fall = LEAVES.predict(moments(values))[1] - np.average(after, weights=density)
            falls[tree, at] = fall * weights[leaves == leaf].sum()
    assert forest.alc(rows, weights) == pytest.approx(falls.mean(axis=0), rel=1e-3)


def test_every_tree_agrees_with_its_points_after_all_three_moves():
    forest = fitted()
    trees = forest.trees

    def score(tree, node, inside, depth):
        values, chance = forest.values[inside], ALPHA * (1 + depth) ** -BETA
        assert np.array(trees.moments(tree, node)) == pytest.approx(np.array(moments(values)))
        left = trees.child[tree, node]
        if left == node:
            assert np.array_equal(trees.leaf_of[tree] == node, inside)
            return np.log(1 - chance) + evidence(values)
        right = forest.rows[:, trees.column[tree, node]] > trees.threshold[tree, node]
        below = score(tree, left, inside & ~right, depth + 1) + score(tree, left + 1, inside & right, depth + 1)
        return np.log(chance) + below

    assert all(forest.moves[move] > 10 for move in ("stay", "grow", "prune"))
    for tree in trees.all:
        assert trees.score[tree, 0] == pytest.approx(score(tree, 0, np.ones(80, dtype=bool), 0))
        assert trees.used[tree].sum() == 2 * len(set(trees.leaf_of[tree]))


def test_moves_and_resampling_follow_the_posterior():
    """Two places allow two trees, a stump and a split, so the share of each can be worked out."""
    forest = Forest(LEAVES, 1, 1, 20_000, np.random.default_rng(0))
    forest.learn(np.array([[0.0]]), np.array([0.0]))
    forest.learn(np.array([[1.0]]), np.array([0.2]))
    stump, split = 1 - ALPHA, ALPHA * (1 - ALPHA * 2**-BETA) ** 2
    odds = split / stump * np.exp(evidence([0.0]) + evidence([0.2]) - evidence([0.0, 0.2]))
    grown = forest.trees.child[:, 0] > 0
    assert grown.mean() == pytest.approx(odds / (1 + odds), abs=0.01)

    ratio = np.exp(evidence([0.2, 4.0]) - evidence([0.2]) - evidence([0.0, 0.2, 4.0]) + evidence([0.0, 0.2]))
    forest._resample(forest.trees.leaves(np.array([[1.0]]))[:, 0], np.full(20_000, 4.0))
    odds = ratio * grown.mean() / (1 - grown.mean())
    assert (forest.trees.child[:, 0] > 0).mean() == pytest.approx(odds / (1 + odds), abs=0.01)


def test_a_step_is_learnt_with_honest_uncertainty():
    random = np.random.default_rng(1)
    rows = random.random((500, 2))
    truth = 3 * (rows[:, 0] > 0.5) + rows[:, 1]
    mean, variance = fitted(200, 10, 10).predict(rows)
    assert np.median(np.abs(mean - truth)) < 0.15
    assert np.mean(np.abs(mean - truth - random.normal(0, 0.3, 500)) < 2 * np.sqrt(variance)) > 0.9
