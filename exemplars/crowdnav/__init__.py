"""CrowdNav: a SUMO traffic simulation with a tunable router."""
