"""Analyze: trial statistics, guardrails, early stopping, the confirmation and drift."""
