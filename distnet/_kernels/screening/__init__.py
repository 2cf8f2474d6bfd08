"""Walking a candidate set, and choosing its best members."""
