"""From a dataset to candidates for its surrogate."""
