"""`active`: batch active learning with dynamic trees (ab-dynaTree)."""

from adaptor.search.strategies.active.strategy import Active

__all__ = ["Active"]
