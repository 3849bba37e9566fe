"""Execute: moves a trial through its rollout, and builds the directive that the system is sent."""
