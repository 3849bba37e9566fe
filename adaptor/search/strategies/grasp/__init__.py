"""`grasp`: a guided sweep, after Copper (Silva, Netto and Cunha)."""

from adaptor.search.strategies.grasp.strategy import Grasp

__all__ = ["Grasp"]
