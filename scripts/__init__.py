"""The commands that a contributor needs. The package `benchmarks` makes the figures of the docs."""
