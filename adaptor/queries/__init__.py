"""Read-only views of a study: its result, status, predictions, audit, preflight check and export."""
