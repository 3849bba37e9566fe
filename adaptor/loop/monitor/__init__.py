"""Monitor: parses events, and tracks invalid ones, the situation and missing data."""
