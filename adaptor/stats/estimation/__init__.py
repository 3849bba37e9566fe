"""Estimating a statistic of events, such as a percentile or a ratio of sums, and its sampling error."""
