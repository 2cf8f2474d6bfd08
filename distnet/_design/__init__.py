"""Which points to run."""
