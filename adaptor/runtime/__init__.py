"""Running a study: the only place where the loop meets a target, a store, the clock and signals."""
