"""The work behind `Adaptive` and `Median`: which points to run, and how to fit one output."""
