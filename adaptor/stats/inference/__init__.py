"""Hypothesis tests, confidence bounds and the verdict that follows from them."""
