"""adaptor tunes a running system whose outputs are noisy and whose bad configurations hurt."""
