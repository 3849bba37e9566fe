"""Decides from the shape of a trial's values when there are enough of them."""

from adaptor.stats.stopping.rule import Stop, next_look, should_stop
from adaptor.stats.stopping.thresholds import PRESETS, Thresholds

__all__ = ["PRESETS", "Stop", "Thresholds", "next_look", "should_stop"]
