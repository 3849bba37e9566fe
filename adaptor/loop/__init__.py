"""MAPE-K as a state machine. It does no I/O: inputs go in, journal entries and a directive come out."""
