"""Dynamic trees (Taddy, Gramacy and Polson, 2011): Bayesian regression trees, learnt one point at a time."""

from adaptor.stats.trees.forest import Forest
from adaptor.stats.trees.leaves import BernoulliLeaves, NormalLeaves

__all__ = ["BernoulliLeaves", "Forest", "NormalLeaves"]
