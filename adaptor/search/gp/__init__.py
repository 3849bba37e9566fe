"""The Gaussian process behind Bayesian optimisation, and its acquisition function."""
