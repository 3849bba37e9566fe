"""The `--json` documents that only the command line produces."""

from dataclasses import dataclass

from adaptor.queries.prediction import Prediction


@dataclass(frozen=True, slots=True)
class Predictions:
    study: str
    metric: str
    confidence: float
    predictions: list[Prediction]
    notes: list[str]
    statistic: str
    """What is predicted of `metric`: "mean", a percentile such as "p99", or "formula" if `metric` is a formula."""
