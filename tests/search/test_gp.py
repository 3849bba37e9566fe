"""The Gaussian process against finite differences, scikit-learn and scikit-optimize."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from skopt.acquisition import gaussian_ei

from adaptor.search.gp import fit as fitting
from adaptor.search.gp.acquisition import expected_improvement
from adaptor.search.gp.fit import GaussianProcess, fit
from adaptor.search.gp.kernel import Kernel
from adaptor.search.gp.settings import GP
from adaptor.search.gp.surrogate import Kriging, Surrogate
from adaptor.search.space import Space
from adaptor.search.training_data import TrainingData
from adaptor.study import Study

WIDTH = 3
ORDERED = (True,) * WIDTH
NEW = np.random.default_rng(1).random((7, WIDTH))
PARAMETERS = {name: {"type": "float", "low": 0, "high": 1, "baseline": 0.5} for name in "abc"}
SPACE = Space(Study.model_validate({"name": "s", "parameters": PARAMETERS, "objective": {"metric": "y"}}).parameters)


def sample(count=25):
    random = np.random.default_rng(0)
    rows, noise = random.random((count, WIDTH)), random.uniform(0.005, 0.05, count)
    values = np.sin(5 * rows[:, 0]) + rows[:, 1] * rows[:, 2] + random.normal(0, np.sqrt(noise))
    return TrainingData(rows, values, noise)


def reference(kernel, data, level, nugget=0.0):
    """The same model from scikit-learn's kernels. A main effect has a huge length scale in the other columns."""
    weights = kernel.inverse_squared_lengths
    total = ConstantKernel(level) + kernel.interaction_variance * Matern(weights**-0.5, nu=2.5)
    for column, share in enumerate(weights / weights.sum()):
        lengths = np.where(np.arange(WIDTH) == column, GP.main_length_scale, 1e9)
        total += kernel.main_variance * share * Matern(lengths, nu=2.5)
    total += WhiteKernel(nugget or 1e-300)
    return GaussianProcessRegressor(total, alpha=data.noise, optimizer=None).fit(data.rows, data.values)


@pytest.fixture
def objectives(monkeypatch):
    """The functions that `fit` has minimised, each with its starting point."""
    seen = []

    def spy(function, start, **options):
        seen.append((function, start))
        return minimize(function, start, **options)

    monkeypatch.setattr(fitting, "minimize", spy)
    return seen


@pytest.mark.parametrize("situations", [False, True])
@pytest.mark.parametrize("prior", [Kernel.prior(ORDERED), Kernel.prior((True, True, False), 0.5, fine_columns=(1, 2))])
def test_gradient_matches_finite_differences(objectives, prior, situations):
    data, group = sample(), np.arange(25) % 2
    data.rows[:, 2] = data.rows[:, 2].round()
    data.rows[1] = data.rows[0]
    fit(prior, data, 0.3, np.where(group[:, None] == group, 1, 0.4) if situations else None, persistence=0.9)
    ((function, start),) = objectives

    for z in (start, *np.random.default_rng(2).normal(size=(3, len(start)))):
        differences = [(function(z + step)[0] - function(z - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(z))]
        assert function(z)[1] == pytest.approx(differences, rel=1e-4, abs=1e-5)


def test_likelihood_matches_scikit_learn_and_the_fit_raises_it(objectives):
    data, prior = sample(), Kernel.prior(ORDERED)
    found = fit(prior, data, 0.3)
    ((function, start),) = objectives

    expected = reference(prior, data, 0.3, GP.nugget).log_marginal_likelihood_value_ + 25 / 2 * np.log(2 * np.pi)
    assert -function(start)[0] == pytest.approx(expected, abs=1e-4)
    assert found.log_posterior > expected + 1


def test_posterior_matches_scikit_learn():
    data, kernel = sample(), Kernel(ORDERED, np.array([9.0, 1.0, 0.3]), 0.4, 0.8)
    process = GaussianProcess(kernel(data.rows, data.rows) + 0.3, data.values, data.noise)
    posterior = process.posterior(kernel(NEW, np.vstack([data.rows, NEW[:2]])) + 0.3, kernel.variance + 0.3)

    mean, covariance = reference(kernel, data, 0.3).predict(NEW, return_cov=True)
    assert posterior.mean == pytest.approx(mean, abs=1e-5)
    assert posterior.variance == pytest.approx(covariance.diagonal(), abs=1e-6)
    assert posterior.covariance == pytest.approx(covariance[:, :2], abs=1e-6)
    gap, sd = posterior.difference_from(1)
    assert gap == pytest.approx(mean - mean[1], abs=1e-5)
    assert sd**2 == pytest.approx(covariance.diagonal() + covariance[1, 1] - 2 * covariance[1], abs=1e-6)


def test_surrogate_and_kriging_match_scikit_learn_in_the_units_of_the_data():
    # Without measured noise, the fitted factor on it does not matter.
    data = TrainingData(sample().rows, 100 + 20 * sample().values, np.zeros(25))
    centre, scale = data.values.mean(), data.values.std()
    standard = TrainingData(data.rows, (data.values - centre) / scale, data.noise)

    def expected(level):
        found = fit(Kernel.prior(ORDERED), standard, level)
        mean, sd = reference(found.kernel, standard, level, found.nugget).predict(NEW, return_std=True)
        return centre + scale * mean, scale**2 * (sd**2 - found.nugget)

    posterior = Surrogate(SPACE, data, smooth=True).posterior(NEW)
    assert np.array(posterior[:2]) == pytest.approx(np.array(expected(GP.cold_level_variance)), rel=1e-4)
    predicted = Kriging(SPACE, data).predict([dict(zip("abc", row, strict=True)) for row in NEW.tolist()])[0]
    assert predicted == pytest.approx(expected(GP.kriging_level_variance)[0], rel=1e-4)


def test_a_surrogate_without_data_is_its_prior():
    posterior = Surrogate(SPACE, sample(0)).posterior(NEW)

    assert posterior.mean == pytest.approx(0)
    assert posterior.variance == pytest.approx(1 + GP.cold_level_variance)


def test_expected_improvement_matches_scikit_optimize():
    model = reference(Kernel.prior(ORDERED), sample(), 0.3)
    mean, sd = model.predict(NEW, return_std=True)

    assert expected_improvement(0.5 - mean, sd) == pytest.approx(gaussian_ei(NEW, model, y_opt=0.5, xi=0))
