"""A study's raw events as a trace."""
