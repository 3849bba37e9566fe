"""Running a study: connects the loop to a target, a store, the clock and signals."""
