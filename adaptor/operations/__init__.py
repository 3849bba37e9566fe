"""Observability of a run: metrics, health checks, a JSON log and a webhook."""
