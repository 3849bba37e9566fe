"""Drafting a replay study from a trace."""
