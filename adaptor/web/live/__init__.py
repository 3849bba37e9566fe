"""The dashboard: following a store, and serving it. Only this part needs the extra `web`."""
