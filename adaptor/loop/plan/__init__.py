"""Plan: chooses the next trial, its rollout schedule, and what follows from an operator's action."""
