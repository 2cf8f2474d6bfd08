"""What to sample, and how samples become a series."""
