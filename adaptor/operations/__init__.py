"""What a run shows to the outside: metrics, health checks, a JSON log and a webhook."""
