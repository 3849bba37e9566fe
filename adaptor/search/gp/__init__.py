"""The Gaussian process (GP) behind Bayesian optimisation and behind predictions.

`kernel` is the covariance function, and `fit` has the inference and estimates the hyperparameters. `transfer` turns
the knowledge into a prior, and `surrogate` has the models of the objective. `feasibility` models the guardrails,
`acquisition` scores the candidates, and `settings` has the tuned constants.
"""
