"""Knowledge: the journal's entries, and the state of a study that is folded from them."""
